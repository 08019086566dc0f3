"""The number of failures of a unit that is replaced by a new one whenever it fails.

With F the law of a new unit, the expected number M solves the renewal equation M = F + M∗F. Here M is taken as linear
between the points of an even grid, and F is averaged over each step. That keeps the mean lifetime, and so the rate of
failures in the long run, however coarse the grid.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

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


def _cumulative(law: Law, times: Array) -> Array:
    """H since the first of the times on the last axis."""
    cumulative = law.cumulative(times)
    return cumulative - cumulative[..., :1]


@dataclass(frozen=True, eq=False)
class Renewals(Query):
    """For a unit of age `given`, the expected number of failures until it would have reached the age `at`.

    Any failure replaces the whole unit, but only those from `cause` are counted, if that is given.
    """

    steps: int = field(kw_only=True)  # of the grid

    def cost(self, laws: int) -> int:
        return _PADDING * self.steps * laws

    def _evaluate(self, laws: Sequence[Law], order: int) -> Jet:
        jet = Jet.join([self._log_expected(*cells, order) for cells in self._in_chunks(laws)])
        return jet.reshape(*self._shape(laws))

    def mean_and_variance(self, laws: Sequence[Law]) -> Array:
        """Of the number, 2 × rows × points. Each failure makes a pair with every later one, and it starts them anew."""
        moments = []
        for some, times in self._in_chunks(laws):
            cumulative = np.array([_cumulative(law, times) for law in some])
            of_new, of_aged = self._counts(cumulative.sum(axis=0), cumulative[self.cause or 0])
            later = (of_new[:, 1:] + of_new[:, :-1])[:, ::-1] / 2
            mean, pairs = of_aged[:, -1], np.vecdot(np.diff(of_aged), later)
            moments.append([mean, np.maximum(2 * pairs + mean - mean**2, 0.0)])
        return np.hstack(moments).reshape(2, *self.at.shape)

    @property
    def _places(self) -> Array:
        """Where the law is evaluated, in steps."""
        return np.r_[0.0, _WITHIN_FIRST_STEP, np.arange(1, self.steps + 0.5, 0.5)]

    def _in_chunks(self, laws: Sequence[Law]) -> Iterator[tuple[list[Law], Array]]:
        """For some cells, the laws; and the ages of a new unit and of the present one, as cells × 2 × places."""
        for query, some in self._by_cells(laws, chunks(math.prod(self._shape(laws)), self.cost(len(laws)))):
            step = np.maximum(query.at - query.given, 0.0) / self.steps
            yield [law[..., None] for law in some], (query.given * [0, 1])[..., None] + step[..., None] * self._places

    def _log_expected(self, laws: Sequence[Law], times: Array, order: int) -> Jet:
        """The second derivatives across causes are left at 0. They only steer an optimiser, and are very many."""
        cumulative = np.array([_cumulative(law, times) for law in laws])

        def with_moved(cause: int, links: Sequence[Array]) -> Array:
            own = _cumulative(Law(laws[cause].family, links), times)
            total = own + np.delete(cumulative, cause, axis=0).sum(axis=0)
            return np.log(self._counts(total, own if cause == self.cause else cumulative[self.cause or 0])[1][..., -1])

        ends = np.cumsum([0, *(len(law.links) for law in laws)])
        jet = Jet.zeros((len(times),), ends[-1], order)
        for cause, span in enumerate(map(slice, ends, ends[1:]) if order else ()):
            own = differenced(partial(with_moved, cause), laws[cause].links, order)
            jet.gradient[:, span] = own.gradient
            if order == 2:
                jet.hessian[:, span, span] = own.hessian
        return jet.with_value(with_moved(0, laws[0].links))

    def _counts(self, total: Array, of_cause: Array) -> tuple[Array, Array]:
        """The expected numbers along the grid, of a new unit and of the present one, from H at the `_places`."""
        ends = np.searchsorted(self._places, np.arange(self.steps + 1))
        failed = counted = -np.expm1(-total)
        if self.cause is not None:
            shares = np.nan_to_num(np.diff(of_cause, prepend=0.0) / np.diff(total, prepend=0.0))
            counted = np.cumsum(shares * np.diff(failed, prepend=0.0), axis=-1)
        new_counted, aged_counted = np.moveaxis(counted[..., ends[1:]], -2, 0)
        in_steps = np.diff(cumulative_trapezoid(failed, self._places, initial=0)[..., ends])
        new_failed, aged_failed = np.moveaxis(in_steps, -2, 0)
        rises = _convolved(new_counted, over=1 - new_failed)
        of_aged = aged_counted + np.maximum(_convolved(rises, times=aged_failed), 0.0)
        return np.insert(rises.cumsum(axis=-1), 0, 0.0, axis=-1), np.insert(of_aged, 0, 0.0, axis=-1)
