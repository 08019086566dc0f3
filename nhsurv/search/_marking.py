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

    def mark_edges(self, lanes: Lanes, suspects: Array, tolerance: float, final: bool) -> bool:
        """Set `lanes.edge` in place at these indices, and say whether any is an edge."""
        if not len(suspects) or not self.specification.has_edges:
            return False
        some = lanes[suspects]
        model = some.quadratic(self.specification.layout.free)
        model.pinned &= some.lower < some.upper  # what is held is not on its way out
        is_tame = model.promise < _WILD * self.events
        for owner in np.unique(some.owner[is_tame]):
            own = np.flatnonzero(is_tame & (some.owner == owner))
            lanes.edge[suspects[own]] = self._are_edges(some[own], model[own], tolerance, final)
        return bool(lanes.edge[suspects].any())

    def _away(self, lanes: Lanes) -> Array:
        return (lanes.point - self.origin[lanes.owner])[:, self.specification.layout.free]

    def among(self, lanes: Lanes, final: bool) -> Array:
        """Which lanes to probe. Before the `final` stage, a peak below the best drops no lane, and so can wait."""
        is_far = np.abs(self._away(lanes)).max(axis=1) > _NEAREST_EDGE
        suspects = is_far & ~lanes.edge & np.isfinite(lanes.value)
        suspects &= lanes.value >= lanes.to_beat(lanes.at_peak & ~suspects) - self.margin
        return suspects & (final | ~lanes.converged | (lanes.value >= lanes.to_beat(lanes.at_peak)))

    def _are_edges(self, lanes: Lanes, model: QuadraticModel, tolerance: float, final: bool) -> Array:
        """For lanes of one sample."""
        probe = EdgeProbe(self.specification, self.samples[lanes.owner[0]], lanes.point)
        edges, arrived, away = probe.jumps(), lanes.converged & final, self._away(lanes)
        # A mixture's hazard has a corner wherever a narrow part dies out. Only an exact time can reward a spike there.
        if self.specification.family.parts and not probe.has_exact_events:
            edges &= ~lanes.converged | model.irregular(tolerance)
        stalled = ~edges & arrived & model.stalled(tolerance)  # short of a peak, so the way out is unknown
        if stalled.any():
            edges |= stalled & probe.has_threshold()
        leaving = ~edges & (arrived | (np.abs(away).max(axis=1) > _FAR_OUT)) & model.irregular(tolerance)
        if not leaving.any():
            return edges
        ways_out, moves = np.zeros(lanes.point.shape), lanes.lower < lanes.upper
        for lane in np.flatnonzero(leaving).tolist():
            outward = model.split(lane, lanes.hessian[lane], tolerance)[1]
            ways_out[lane, self.specification.layout.free] = outward @ (away[lane] @ outward) * moves[lane]
        return edges | (leaving & probe.is_steepening(ways_out, arrived))
