"""Which lanes to probe for a hard edge, and by which signs."""

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.specification import Specification
from nhsurv.search.edges import EdgeProbe
from nhsurv.search.newton import Lanes

# Distances from the origin, on the link scale. No edge is nearer than the first. Beyond the second, a lane's way out is
# clear before it has arrived.
_NEAREST_EDGE, _FAR_OUT = 3.0, 40.0
_WILD = 1e3  # a lane that still promises this gain for each subject is a wild start: steep too, but no edge


def mark_edges(
    lanes: Lanes,
    specification: Specification,
    samples: Samples,
    origin: Array,
    tolerance: float,
    margin: float,
    size: float,
    final: bool,
) -> None:
    """Set `lanes.edge` in place."""
    free = specification.free
    away = (lanes.point - origin[lanes.owner])[:, free]
    distance = np.abs(away).max(axis=1)
    suspects = (distance > _NEAREST_EDGE) & ~lanes.edge & np.isfinite(lanes.value)
    if not suspects.any():
        return
    model, movable = lanes.quadratic(free), lanes.lower < lanes.upper
    model.pinned &= movable  # what is held is not on its way out
    irregular = model.irregular(tolerance)
    # An edge well below a peak that is above suspicion will be dropped anyway.
    suspects &= lanes.value >= lanes.to_beat(lanes.at_peak & ~suspects) - margin
    suspects &= model.promise < _WILD * size
    for lane in np.flatnonzero(suspects).tolist():
        probe = EdgeProbe(specification, samples[lanes.owner[lane]], lanes.point[lane])
        lanes.edge[lane] = probe.jumps()
        arrived = final and lanes.converged[lane]
        if arrived and model[lane].stalled(tolerance):
            # It stalled short of a peak, so its way out is unknown.
            lanes.edge[lane] |= probe.has_threshold()
        if irregular[lane] and not lanes.edge[lane] and (arrived or distance[lane] > _FAR_OUT):
            outward = model.split(lane, lanes.hessian[lane], tolerance)[1]
            way_out = np.zeros(lanes.point.shape[1])
            way_out[free] = outward @ (away[lane] @ outward) * movable[lane]
            lanes.edge[lane] = probe.is_steepening(way_out, arrived)
