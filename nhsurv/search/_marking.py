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
    """Set `lanes.edge` in place. Until the `final` stage, a peak below a true one can wait: it drops no other lane."""
    free = specification.free
    away = (lanes.point - origin[lanes.owner])[:, free]
    distance = np.abs(away).max(axis=1)
    suspects = (distance > _NEAREST_EDGE) & ~lanes.edge & np.isfinite(lanes.value)
    # An edge well below a peak that is above suspicion will be dropped anyway.
    trusted = lanes.to_beat(lanes.at_peak & ~suspects)
    suspects &= lanes.value >= np.where(lanes.converged & (not final), trusted, trusted - margin)
    if not suspects.any():
        return
    model, movable = lanes.quadratic(free), lanes.lower < lanes.upper
    model.pinned &= movable  # what is held is not on its way out
    irregular = model.irregular(tolerance)
    suspects &= model.promise < _WILD * size
    settled = set()
    for lane in suspects.nonzero()[0][np.argsort(-lanes.value[suspects])].tolist():
        owner = lanes.owner[lane]
        if owner in settled and lanes.converged[lane]:
            continue
        probe = EdgeProbe(specification, samples[owner], lanes.point[lane])
        arrived = final and lanes.converged[lane]
        is_edge = probe.jumps()
        if not is_edge and arrived and model[lane].stalled(tolerance):
            is_edge = probe.has_threshold()  # it stalled short of a peak, so its way out is unknown
        if not is_edge and irregular[lane] and (arrived or distance[lane] > _FAR_OUT):
            outward = model.split(lane, lanes.hessian[lane], tolerance)[1]
            way_out = np.zeros(lanes.point.shape[1])
            way_out[free] = outward @ (away[lane] @ outward) * movable[lane]
            is_edge = probe.is_steepening(way_out, arrived)
        lanes.edge[lane] = is_edge
        if lanes.at_peak[lane] and not final:
            settled.add(owner)
