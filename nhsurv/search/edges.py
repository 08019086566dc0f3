"""Telling a hard edge from a true limit.

Some families gain likelihood by moving the end of their support onto an observation. On the way out the hazard next to
that observation grows ever steeper, while at a true limit the whole curve settles.
"""

from collections.abc import Sequence

import numpy as np

from nhsurv._types import Array
from nhsurv.data.sample import INTERVAL, RIGHT
from nhsurv.model.groups import Group
from nhsurv.model.specification import Specification

_PROBES = 400
_DEEP_FALL, _STEEP_FALL = 200.0, 5.0  # changes in log hazard
# Distances in log time are shares of its spread among the events.
_NEAR, _OUTSIDE = 0.001, 0.25
_JUMP = 0.3  # a change in log hazard over the near distance that no smooth model makes
_STEEP, _UNSETTLED = 1.0, 0.5  # a change over the outside distance, and its relative growth on the way out


class EdgeProbe:
    """The hazard of one point next to the events of one sample."""

    def __init__(self, specification: Specification, groups: Sequence[Group], point: Array) -> None:
        self.specification, self.family = specification, specification.slots
        events = [group for group in groups if group.kind != RIGHT]
        times = np.concatenate([group.times[group.kind == INTERVAL] for group in events])
        designs = [np.concatenate(each) for each in zip(*(group.designs for group in events), strict=True)]
        links = specification.links(point, designs)
        order_by = residual = times
        if designs:
            order_by = self.family.log_cumulative(times, links)
            if specification.effect == "scale" and specification.main_loading.any():
                rate = np.abs(specification.main_loading * np.isfinite(point[specification.n_coefficients :])).argmax()
                residual = times - links[rate] / specification.main_loading[rate]
        self.spread = float(residual.std()) if np.ptp(residual) > 1e-12 else 0.01
        rows = np.argsort(order_by)[np.linspace(0, len(times) - 1, min(len(times), _PROBES)).astype(int)]
        self.times, self.designs = times[rows], [design[rows] for design in designs]
        self.point = point

    def _changes(self, rows: Array | slice, offsets: Array, order: int) -> list[Array]:
        designs = [design[rows] for design in self.designs]
        times = self.times[rows] + self.spread * np.vstack([np.zeros(offsets.shape[1]), offsets])
        outputs = self.family.evaluate("log_hazard", times, self.specification.links(self.point, designs), order)
        return [each[1:] - each[0] for each in outputs]

    def jumps(self) -> bool:
        """Whether the hazard all but jumps next to an event."""
        change = self._changes(slice(None), np.array([[-_NEAR], [_NEAR]]), 0)[0]
        return not np.abs(change).max() < _JUMP

    def has_threshold(self) -> bool:
        """Whether the hazard sets in abruptly before the first event, far more so than a Fréchet law's does."""
        falls = -self._changes(np.array([0]), np.array([[-_OUTSIDE], [-1.0]]), 0)[0][:, 0]
        return not (falls < [_STEEP_FALL, _DEEP_FALL]).all()

    def is_steepening(self, way_out: Array, arrived: bool) -> bool:
        """Whether the hazard just outside the events would keep changing if the point went as far again.

        A point that has not `arrived` may still be crossing to its ridge, so it takes a larger change to condemn it.
        """
        ends = np.array([0, -1])
        change, *by_links, _ = self._changes(ends, np.array([[-_OUTSIDE, _OUTSIDE]]), 1)
        growth = self.specification.chain(by_links, [design[ends] for design in self.designs]) @ way_out
        # Where the hazard stops short and does not shoot up, the change grows only as the log of the distance.
        settled = growth * np.sign(change) < np.minimum(_UNSETTLED * np.abs(change), _UNSETTLED + np.abs(change) / 20)
        # A fall this deep before the first event needs no second look, which rounding would spoil anyway.
        return bool(
            change[0, 0] < -_DEEP_FALL or np.any(~settled & ~(np.abs(change) < (_STEEP if arrived else _STEEP_FALL)))
        )
