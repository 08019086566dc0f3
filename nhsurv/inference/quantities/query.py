"""A quantity as it is asked for: at which times, given what, and of which law."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from nhsurv._errors import check_choice, is_number
from nhsurv._types import Array
from nhsurv.calculus.jets import Jet, differenced
from nhsurv.data.columns import numbers
from nhsurv.data.life_tables.population import Population
from nhsurv.distributions.law import Law
from nhsurv.inference.quantities._interpolation import over_rows
from nhsurv.inference.quantities.all_cause import AllCause, with_constant_hazard
from nhsurv.inference.quantities.family_lifetime import FamilyLifetime
from nhsurv.inference.quantities.first_failure import FirstFailure
from nhsurv.inference.quantities.lifetime import Lifetime
from nhsurv.inference.quantities.records import QUANTITIES, Quantity
from nhsurv.inference.quantities.scales import QuantityScale
from nhsurv.inference.quantities.schedule import Schedule
from nhsurv.inference.quantities.waning import Waned
from nhsurv.model.blocks import row_chunks

_INTEGRALS_AT_ONCE = 128  # keeps their nodes in the processor's cache
_NODES = 100  # an integral, or a law that is made of several, costs about as much as so many plain values


def _read_at(which: str, times: Any, q: Any) -> Array:
    quantity = QUANTITIES[which]
    at = np.array(quantity.at)
    for name, value in (("times", times), ("q", q)):
        is_needed = quantity.argument == name
        if (value is None) == is_needed:
            raise ValueError(f"which={which!r} {'needs' if is_needed else 'takes no'} {name}=.")
        if is_needed:
            at = numbers(np.atleast_1d(value), name).reshape(np.shape(value)).copy()
    if q is not None and ((at < 0) | (at > 1)).any():
        raise ValueError(f"q is the share that has failed, so it must lie between 0 and 1, not {q!r}.")
    return at


def _read_discount(which: str, discount: Any) -> float:
    """As a rate, so that the weight at t is e^(−rate·t)."""
    if discount is None:
        return 0.0
    if not QUANTITIES[which].is_integral:
        raise ValueError(f"discount= weights the time alive, so it applies to 'mean' and 'rmst', not to {which!r}.")
    if not (is_number(discount) and 0 <= discount < 1):
        raise ValueError(
            f"discount must be one number from 0 to below 1, per unit of the fit's time, such as 0.035 for 3.5% a year "
            f"if times are in years. Not {discount!r}."
        )
    return float(np.log1p(discount))


def _read_waning(waning: Any) -> tuple[float, float] | None:
    if waning is None:
        return None
    ends = numbers(np.atleast_1d(waning), "waning")
    if len(ends) != 2 or not 0 <= ends[0] <= ends[1] < np.inf:
        raise ValueError(
            f"waning must hold two finite times, when the effect starts to wane and when it is gone, as in (3, 7), or "
            f"(5, 5) for a switch. Not {waning!r}."
        )
    return float(ends[0]), float(ends[1])


def _positions(laws: Sequence[Law], places: Iterable[Array | int]) -> list[Array]:
    """Among the links of all the laws in turn, where those of the laws in each of some places lie."""
    owners = np.arange(len(laws)).repeat([len(law.links) for law in laws])
    return [np.flatnonzero(np.isin(owners, own)) for own in places]


@dataclass(frozen=True, eq=False)
class Query:
    """`at` holds times or shares, and broadcasts with `given` to rows × points. Callers silence numpy's warnings.

    It is asked of one fitted law for each cause of failure, and with `waning`, of as many more to wane toward. A
    `schedule` has several for each cause.
    """

    which: str
    at: Array
    given: Array
    is_single: bool  # one value for each row, not a table
    discount_rate: float = 0.0
    waning: tuple[float, float] | None = None
    population: Population | None = None  # whose mortality is added
    cause: int | None = None  # the position of the one whose incidence is wanted
    schedule: Schedule | None = None
    landmarks: Array | None = None  # for each row; see `with_fixed_panels`

    @classmethod
    def read(
        cls, which: str, times: Any = None, q: Any = None, given: Any = None, discount: Any = None, waning: Any = None
    ) -> Query:
        check_choice("prediction", which, QUANTITIES)
        at, survived = _read_at(which, times, q), numbers(np.atleast_1d(0.0 if given is None else given), "given")
        if ((survived < 0) | np.isinf(survived)).any():
            raise ValueError("given is the time survived so far, so it must be finite and not negative.")
        options = _read_discount(which, discount), _read_waning(waning)
        return cls(which, at.reshape(1, -1), survived[:, None].copy(), at.ndim == 0, *options)

    @property
    def quantity(self) -> Quantity:
        return QUANTITIES[self.which]

    @property
    def scale(self) -> QuantityScale:
        return self.quantity.scale_at(self.at, self.given, self.discount_rate)

    @property
    def points(self) -> int:
        return self.at.shape[1]

    def cost(self, laws: int) -> int:
        """Of one value, in values of a family's own formula."""
        return _NODES if self.quantity.is_integral or laws > 1 or self.population is not None else 1

    def of(self, which: str, at: Array | None = None) -> Query:
        """Another quantity of the same law."""
        plain = Query(*(getattr(self, each.name) for each in fields(Query)))  # a subclass's own may not suit it
        rate = self.discount_rate * QUANTITIES[which].is_integral
        return replace(plain, which=which, at=self.at if at is None else at, discount_rate=rate, landmarks=None)

    def from_given(self) -> Query:
        """With its times counted from `given`, as lifelines' `conditional_after` does."""
        return replace(self, at=self.at + self.given)

    @property
    def row_keys(self) -> list[Array]:
        """Whatever differs from row to row, other than the links. Rows that agree in all of it have equal values."""
        keys = [each for each in (self.at, self.given) if len(each) > 1]
        if self.population is not None:
            keys += [self.population.group, self.population.age, self.population.year]
        return keys

    def rows(self, rows: Array | slice) -> Self:
        at, given = (each if len(each) == 1 else each[rows] for each in (self.at, self.given))
        population = None if self.population is None else self.population.take(rows)
        landmarks = None if self.landmarks is None else self.landmarks[rows]
        return replace(self, at=at, given=given, population=population, landmarks=landmarks)

    def cells(self, rows: Array, columns: Array) -> Self:
        """With one row for each pair of a row and a point."""
        return replace(self.rows(rows), at=self.at[rows if len(self.at) > 1 else 0, columns][:, None])

    @property
    def may_fix_panels(self) -> bool:
        """Whether it is an integral up to a horizon, whose panels are not yet fixed."""
        return self.quantity.is_integral and self.landmarks is None and bool(np.isfinite(self.at).all())

    def with_fixed_panels(self, laws: Sequence[Law]) -> Self:
        """A quicker and rougher integral, for laws near those. Their links are columns."""
        zeros = np.zeros_like(laws[0].links[0])
        each_row = replace(self, at=self.at + zeros, given=self.given + zeros)
        return replace(self, landmarks=each_row._lifetime(laws).landmarks(each_row.given))

    def unbounded(self, laws: Sequence[Law], order: int = 0) -> Jet:
        """z for links (…, rows, 1), with its derivatives by the links of all the laws in turn."""
        # A law without covariates has one row, and yet the query may differ from row to row.
        zeros = np.zeros((max(map(len, self.row_keys), default=1), 1))
        links = [link + zeros for law in laws for link in law.links]

        def at(links: Sequence[Array], order: int = 0) -> Jet:
            remaining = iter(links)
            moved = [Law(law.family, [next(remaining) for _ in law.links]) for law in laws]
            return self._integrals(moved, order) if self.quantity.is_integral else self._evaluate(moved, order)

        if self.quantity.is_integral and not self.row_keys and self.landmarks is None:
            jet = over_rows(lambda some: at(some, order), links)
        else:
            jet = at(links, order)
        # Formulas lose their derivatives at 0, ∞ and a threshold, and given a time that next to nobody survives.
        if order and (is_lost := np.isfinite(jet.value) & ~jet.is_finite).any():
            return differenced(lambda moved: at(moved).value, links, order).where(is_lost, jet)
        return jet

    def _evaluate(self, laws: Sequence[Law], order: int) -> Jet:
        lifetime = self._lifetime(laws)
        if self.landmarks is None:
            return self.quantity.unbounded(lifetime, self.at, self.given, order)
        return lifetime.rough_log_time_alive(self.landmarks, np.maximum(self.at, self.given), self.given, order)

    def _lifetime(self, laws: Sequence[Law]) -> Lifetime:
        net, population = self._net(laws), self.population
        if self.discount_rate:
            population = with_constant_hazard(population, self.discount_rate, len(self.at))
        return net if population is None else AllCause(net, population)

    def _net(self, laws: Sequence[Law]) -> Lifetime:
        places = np.arange(len(laws))
        if self.schedule is not None:
            by_cause = places.reshape(len(self.schedule.speedups), -1)
        else:
            by_cause = places.reshape(1 if self.waning is None else 2, -1).T
        causes = [self._of_cause(cause, [laws[place] for place in own]) for cause, own in enumerate(by_cause)]
        return causes[0] if len(causes) == 1 else FirstFailure(causes, _positions(laws, by_cause), self.cause)

    def _of_cause(self, cause: int, laws: Sequence[Law]) -> Lifetime:
        if self.schedule is not None:
            return self.schedule.lifetime(cause, laws)
        if self.waning is None:
            return FamilyLifetime(*laws)
        treated, toward = map(FamilyLifetime, laws)
        return Waned(treated, toward, _positions(laws, [0, 1]), *self.waning)

    def _shape(self, laws: Sequence[Law]) -> tuple[int, ...]:
        """Of the table of values."""
        return np.broadcast_shapes(self.at.shape, self.given.shape, *(np.shape(x) for law in laws for x in law.links))

    def _by_cells(self, laws: Sequence[Law], parts: Iterable[slice]) -> Iterator[tuple[Self, list[Law]]]:
        """For each part of the flattened table, the query and the laws with a row for each cell."""
        shape = self._shape(laws)
        *_, rows, columns = np.unravel_index(np.arange(np.prod(shape)), shape)
        laws = [Law(law.family, [np.broadcast_to(link, shape).reshape(-1, 1) for link in law.links]) for law in laws]
        for part in parts:
            query = self.cells(rows[part], columns[part])
            yield replace(query, given=np.broadcast_to(query.given, query.at.shape)), [law[part] for law in laws]

    def _integrals(self, laws: Sequence[Law], order: int) -> Jet:
        """Each cell of the table has its own nodes."""
        shape = self._shape(laws)
        if not math.prod(shape):
            return Jet.zeros(shape, sum(len(law.links) for law in laws), order)
        parts = self._by_cells(laws, row_chunks(math.prod(shape), _INTEGRALS_AT_ONCE))
        return Jet.join([query._evaluate(some, order) for query, some in parts]).reshape(*shape)
