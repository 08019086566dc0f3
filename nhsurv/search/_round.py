"""One round of Newton's method, in which a lane stops early once its fate is clear.

Most starts lead to the same few peaks, and the last lane to arrive takes twice as long as the first.
"""

import numpy as np

from nhsurv._types import Array
from nhsurv.model.objective import Objective
from nhsurv.search.newton import Ascent, Lanes

_FIRST_LOOK, _LOOK_EVERY = 4, 2  # iterations; before the first, no start has settled

# A lane this close to where a settled lane has been, on the link scale, is bound for the same peak. Basins lie closer
# together the more parameters there are, and along the coefficients, which are per standard deviation.
_TRAIL_WIDTHS, _NARROWEST_TRAIL, _COEFFICIENT_TRAIL_WIDTH = {1: 3.0, 2: 3.0, 3: 3.0, 4: 1.5}, 0.3, 0.1
# A lane that is nearly as high as the best peak may be on a twin of it, so it must keep closer to a trail.
_CLOSE_BEHIND, _CLOSE_TRAIL_WIDTH = 0.05, 0.5

# A lane lags if its pace over the last few iterations, kept up for the horizon, would leave it below the best peak.
_RECENT, _HORIZON = 6, 50
_GRACE = 4  # iterations for each parameter, before which a start is not judged by its pace

# A lane this far from the origin, on a ridge that leads further out, is at a limit. What remains to be gained there is
# twice the promise of Newton's step if the slope fades exponentially, and four times if as a square.
_FAR, _MOST_LEFT = 10.0, 5.0
_SAME_WAY = 0.97  # the cosine from which two lanes lie in one direction from the origin


class Round:
    """Climbs the lanes in place. A lane that follows another is dropped, by a value of −inf."""

    def __init__(self, objective: Objective, lanes: Lanes, origin: Array, tolerance: float, shortcuts: bool) -> None:
        self._specification, self._lanes, self._shortcuts = objective.specification, lanes, shortcuts
        self._ascent, self._origin = Ascent(objective, lanes, tolerance), origin
        self._parameters = len(self._specification.layout.free) - len(self._specification.layout.coefficients)
        self._values, self._trail = [lanes.value.copy()], [lanes.point.copy()]  # after each iteration
        self.pace = np.full(len(lanes), np.inf)  # each lane's gain for each iteration; inf if it was stopped early
        self._within_reach = np.full(len(lanes), np.inf)  # the most that each may yet attain
        self._at_limit = np.zeros(len(lanes), bool)

    def climb(self, length: int, are_starts: bool) -> None:
        ascent, stopped = self._ascent, np.zeros(len(self._lanes), bool)
        grace = max(_GRACE * self._parameters, _RECENT) if are_starts else _RECENT
        first_look = _FIRST_LOOK if are_starts else 0
        while True:
            leaving = ascent.finished()
            is_last = ascent.spent >= length
            is_look = ascent.spent >= first_look and ascent.spent % _LOOK_EVERY == 0
            if self._shortcuts and (is_look or is_last) and not leaving.all():
                early = self._look(are_starts, ascent.spent >= grace) & ~leaving
                stopped[ascent.index] = early
                leaving |= early
            ascent.retire(leaving | is_last)
            if not ascent:
                break
            ascent.advance()
            self._record(are_starts)
        if length:
            np.copyto(self.pace, (self._lanes.value - self._values[0]) / length, where=~stopped)

    def out_of_the_running(self, lanes: Lanes) -> Array:
        """Which lanes cannot reach the best peak. Ask after the edges are marked, since the leader may be one."""
        return self._within_reach < lanes.to_beat(lanes.at_peak)

    def at_trailing_limit(self, lanes: Lanes) -> Array:
        """Which of those are at a limit. As rivals they are near enough to its end."""
        return self._at_limit & self.out_of_the_running(lanes)

    def _record(self, with_trail: bool) -> None:
        ascent = self._ascent
        self._values.append(self._values[-1].copy())
        self._values[-1][ascent.index] = ascent.best.value
        if with_trail:
            self._trail.append(self._trail[-1].copy())
            self._trail[-1][ascent.index] = ascent.best.point

    def _look(self, are_starts: bool, judge_pace: bool) -> Array:
        """Which of the climbing lanes to stop."""
        ascent, lanes, values = self._ascent, self._lanes, self._values[-1]
        lanes.converged[ascent.index], lanes.value[ascent.index] = ascent.best.converged, ascent.best.value
        standard = lanes.to_beat(lanes.at_peak)[ascent.index]
        behind = ascent.best.value < standard
        away = (ascent.best.point - self._origin[ascent.best.owner])[:, self._specification.layout.free]
        at_limit = self._on_outward_ridge(away)
        left = np.where(at_limit, _MOST_LEFT * ascent.model.promise, np.inf)
        followers = self._behind_on_a_ridge(away, at_limit, left)
        if are_starts and np.count_nonzero(behind):
            followers |= behind & self._on_a_trail(ascent.best.value > standard - _CLOSE_BEHIND)
        if judge_pace:
            left = np.minimum(left, (values - self._values[-1 - _RECENT])[ascent.index] * (_HORIZON / _RECENT))
        self._at_limit[ascent.index], self._within_reach[ascent.index] = at_limit, ascent.best.value + left
        stop = followers | (ascent.best.value + left < standard)
        ascent.best.value[followers & ~ascent.best.converged] = -np.inf
        return stop

    def _on_outward_ridge(self, away: Array) -> Array:
        model, is_far = self._ascent.model, np.abs(away).max(axis=1) > _FAR
        if not np.count_nonzero(is_far):
            return is_far
        return is_far & ~model.rising.any(axis=1) & (np.vecdot(away, model.move(model.newton)) > 0)

    def _behind_on_a_ridge(self, away: Array, at_limit: Array, left: Array) -> Array:
        """Whether another lane lies further out the same way, and higher by no more than this one has left to gain."""
        best, result = self._ascent.best, np.zeros(len(away), bool)
        walkers = at_limit.nonzero()[0]
        if len(walkers) < 2:
            return result
        behind, ahead = (walkers[each] for each in (best.owner[walkers, None] == best.owner[walkers]).nonzero())
        distance, lead = np.sqrt(np.vecdot(away, away)), best.value[ahead] - best.value[behind]
        same_way = np.vecdot(away[behind], away[ahead]) > _SAME_WAY * distance[behind] * distance[ahead]
        result[behind[same_way & (distance[ahead] > distance[behind]) & (lead > 0) & (lead < left[behind])]] = True
        return result

    def _on_a_trail(self, is_close_behind: Array) -> Array:
        """Whether each climbing lane is close to a point that a settled lane of its sample has passed."""
        best, lanes = self._ascent.best, self._lanes
        settled = lanes.at_peak.nonzero()[0]
        follower, leader = (best.owner[:, None] == lanes.owner[settled]).nonzero()
        width = np.full((best.point.shape[1], 1, 1), _TRAIL_WIDTHS.get(self._parameters, _NARROWEST_TRAIL))
        width[: self._specification.layout.first_slot] = _COEFFICIENT_TRAIL_WIDTH
        width = np.minimum(width, np.where(is_close_behind[follower], _CLOSE_TRAIL_WIDTH, np.inf))
        trails = np.array(self._trail).transpose(2, 0, 1).take(settled[leader], axis=2)  # positions × steps × pairs
        near = (np.abs(trails - best.point.T[:, None, follower]) < width).all(axis=0).any(axis=0)
        return np.bincount(follower[near], minlength=len(best)) > 0
