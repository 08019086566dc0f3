"""Which lanes to probe for a hard edge, and by which signs."""

from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.specification import Specification
from nhsurv.search.edges import EdgeProbe
from nhsurv.search.newton import Lanes
from nhsurv.search.quadratic import QuadraticModel

# Distances from the origin, on the link scale. No edge is nearer than the first. Beyond the second, a lane's way out is
# clear before it has arrived.
_NEAREST_EDGE, _FAR_OUT = 3.0, 40.0
_WILD = 1e3  # a lane that still promises this gain for each event is a wild start: steep too, but no edge


@dataclass(frozen=True, eq=False)
class Suspects:
    """Picks the lanes that may be edges, and probes them."""

    specification: Specification
    samples: Samples
    origin: Array
    margin: float  # a lane this far below a true peak is dropped, whatever it is
    events: float

    def mark_edges(self, lanes: Lanes, tolerance: float, final: bool) -> None:
        """Set `lanes.edge` in place. Until the `final` stage, a peak below a true one can wait: it drops no lane."""
        suspects = self._among(lanes, final)
        if not suspects.any() or not self.specification.has_edges:
            return
        model = lanes.quadratic(self.specification.free)
        model.pinned &= lanes.lower < lanes.upper  # what is held is not on its way out
        suspects &= model.promise < _WILD * self.events
        has_true_peak = set()
        for lane in suspects.nonzero()[0][np.argsort(-lanes.value[suspects])].tolist():
            if lanes.converged[lane] and lanes.owner[lane] in has_true_peak:
                continue
            lanes.edge[lane] = self._is_edge(lanes, model, lane, tolerance, arrived=final and lanes.converged[lane])
            if lanes.at_peak[lane] and not final:
                has_true_peak.add(lanes.owner[lane])

    def _away(self, lanes: Lanes, which: slice | int = slice(None)) -> Array:
        return (lanes.point[which] - self.origin[lanes.owner[which]])[..., self.specification.free]

    def _among(self, lanes: Lanes, final: bool) -> Array:
        is_far = np.abs(self._away(lanes)).max(axis=1) > _NEAREST_EDGE
        suspects = is_far & ~lanes.edge & np.isfinite(lanes.value)
        trusted = lanes.to_beat(lanes.at_peak & ~suspects)
        can_wait = lanes.converged & (not final)
        return suspects & (lanes.value >= np.where(can_wait, trusted, trusted - self.margin))

    def _is_edge(self, lanes: Lanes, model: QuadraticModel, lane: int, tolerance: float, arrived: bool) -> bool:
        probe = EdgeProbe(self.specification, self.samples[lanes.owner[lane]], lanes.point[lane])
        if probe.jumps():
            return True
        here, away = model[lane], self._away(lanes, lane)
        # If it stalled short of a peak, its way out is unknown.
        if arrived and here.stalled(tolerance) and probe.has_threshold():
            return True
        if not (arrived or np.abs(away).max() > _FAR_OUT) or not here.irregular(tolerance):
            return False
        outward = model.split(lane, lanes.hessian[lane], tolerance)[1]
        way_out = np.zeros(lanes.point.shape[1])
        way_out[self.specification.free] = outward @ (away @ outward) * (lanes.lower[lane] < lanes.upper[lane])
        return probe.is_steepening(way_out, arrived)
