"""The number of failures of a unit that is replaced by a new one whenever it fails.

With F the law of a new unit, the expected number M solves the renewal equation M = F + M∗F. Here M is taken as linear
between the points of an even grid, and F is averaged over each step. That keeps the mean lifetime, and so the rate of
failures in the long run, however coarse the grid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from scipy.integrate import cumulative_trapezoid

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet, differenced
from nhsurv.distributions.law import Law
from nhsurv.inference.quantities.query import Query
from nhsurv.inference.quantities.question import chunks

_WITHIN_FIRST_STEP = np.geomspace(1e-5, 0.5, 32)  # further points, for lives far shorter than a step
_PADDING = 4  # a transform is this many times as long as its series
_DAMPING = 1e-3  # of a series' last term, so that what the transform wraps around is smaller by 1e-12


def _convolved(series: Array, times: Array | None = None, over: Array | None = None) -> Array:
    """A power series along the last axis, multiplied by another or divided by one, and cut to the same length."""
    steps = series.shape[-1]
    damping, length = _DAMPING ** (np.arange(steps) / steps), _PADDING * steps
    transform = fft.rfft(series * damping, length)
    if times is not None:
        transform = transform * fft.rfft(times * damping, length)
    if over is not None:
        transform = transform / fft.rfft(over * damping, length)
    return fft.irfft(transform, length)[..., :steps] / damping


@dataclass(frozen=True, eq=False)
class Renewals(Query):
    """For a unit of age `given`, the expected number of failures until it would have reached the age `at`.

    Any failure replaces the whole unit, but only those from `cause` are counted, if that is given.
    """

    steps: int = field(kw_only=True)  # of the grid

    def cost(self, laws: int) -> int:
        return _PADDING * self.steps * laws

    def _evaluate(self, laws: Sequence[Law], order: int) -> Jet:
        def log_expected(links: Sequence[Array]) -> Array:
            remaining = iter(links)
            moved = [Law(law.family, [next(remaining) for _ in law.links]) for law in laws]
            counts = [self._counts(*cells)[1][:, -1] for cells in self._in_chunks(moved)]
            return np.log(np.concatenate(counts)).reshape(np.broadcast(self.at, self.given, *links).shape)

        links = [link for law in laws for link in law.links]
        return differenced(log_expected, links, order) if order else Jet(log_expected(links))

    def mean_and_variance(self, laws: Sequence[Law]) -> Array:
        """Of the number, 2 × rows × points. Each failure makes a pair with every later one, and it starts them anew."""
        moments = []
        for cells in self._in_chunks(laws):
            of_new, of_aged = self._counts(*cells)
            later = (of_new[:, 1:] + of_new[:, :-1])[:, ::-1] / 2
            mean, pairs = of_aged[:, -1], np.vecdot(np.diff(of_aged), later)
            moments.append([mean, np.maximum(2 * pairs + mean - mean**2, 0.0)])
        return np.hstack(moments).reshape(2, *self.at.shape)

    def _in_chunks(self, laws: Sequence[Law]) -> Iterator[tuple[list[Law], Array, Array]]:
        """The laws, the age and the time ahead of some cells, as columns."""
        shape = np.broadcast(self.at, self.given, *(link for law in laws for link in law.links)).shape

        def column(values: Array) -> Array:
            return np.broadcast_to(values, shape).reshape(-1, 1)

        laws = [Law(law.family, [column(link) for link in law.links]) for law in laws]
        age, ahead = column(self.given), column(np.maximum(self.at - self.given, 0.0))
        for cells in chunks(len(age), self.cost(len(laws))):
            yield [law[cells] for law in laws], age[cells], ahead[cells]

    def _counts(self, laws: Sequence[Law], age: Array, ahead: Array) -> tuple[Array, Array]:
        """The expected numbers at each point of the grid, of a new unit and of one of that age."""
        counted, failed = self._first_failure(laws, 0 * age, ahead)
        rises = _convolved(counted, over=1 - failed)
        counted, failed = self._first_failure(laws, age, ahead)
        of_aged = counted + np.maximum(_convolved(rises, times=failed), 0.0)
        from_zero = (0, 0), (1, 0)
        return np.pad(rises.cumsum(axis=1), from_zero), np.pad(of_aged, from_zero)

    def _first_failure(self, laws: Sequence[Law], age: Array, ahead: Array) -> tuple[Array, Array]:
        """The chance of one that counts, by the end of each step; and the mean chance of any, over each step."""
        places = np.r_[0.0, _WITHIN_FIRST_STEP, np.arange(1, self.steps + 0.5, 0.5)]
        ends = np.searchsorted(places, np.arange(self.steps + 1))
        cumulative = np.array([np.exp(law.log_cumulative(age + ahead * places / self.steps)) for law in laws])
        cumulative -= cumulative[..., :1]
        failed = counted = -np.expm1(-cumulative.sum(axis=0))
        if self.cause is not None:
            rises = np.diff(cumulative, prepend=0.0)
            shares = np.nan_to_num(rises[self.cause] / rises.sum(axis=0))
            counted = np.cumsum(shares * np.diff(failed, prepend=0.0), axis=1)
        return counted[:, ends[1:]], np.diff(cumulative_trapezoid(failed, places, initial=0)[:, ends])
