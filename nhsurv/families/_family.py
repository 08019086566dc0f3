"""A family of lifetime distributions: its parameters, and the chain of steps that they control."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from nhsurv._errors import unknown_name
from nhsurv._storage import reduce_to
from nhsurv._types import Array
from nhsurv.families._expression import ZERO, Expression, Value, symbol, with_derivatives
from nhsurv.families._program import Program
from nhsurv.families._steps import Curve, Step, draw_all, follow, map_through, undo_all

LOG_TIME = symbol("log_time")


@dataclass(frozen=True)
class Parameter:
    """One parameter. Formulas and the optimiser see it through its link, which maps its range to the real line."""

    name: str
    starts: tuple[float, ...] = (1.0,)  # where the search begins; for a rate, in units of the typical time
    rate: int = 0  # 1 for a rate, 2 for a squared rate
    link: str = "log"  # or "atanh", for the range [−1, 1]
    closed: bool = False  # whether the ends of the range are legal values
    reach: float = 250.0  # how far the link is searched; products of two parameters stay finite

    def to_link(self, value: Any) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (np.log if self.link == "log" else np.arctanh)(np.asarray(value, dtype=float))

    def from_link(self, value: Any) -> Array:
        with np.errstate(over="ignore"):
            return (np.exp if self.link == "log" else np.tanh)(value)

    def link_slope(self, value: Any) -> Array:
        """d(parameter)/d(link) at a value of the link."""
        return self.from_link(value) if self.link == "log" else 1 - np.tanh(value) ** 2

    def allows(self, value: Any) -> Array:
        link = self.to_link(value)
        return np.isfinite(value) & (~np.isnan(link) if self.closed else np.isfinite(link))

    @property
    def range(self) -> str:
        return "between -1 and 1" if self.link == "atanh" else "0 or positive" if self.closed else "positive"


@dataclass(frozen=True)
class Runoff:
    """Where a fit ended: its links, which of them ran off (+1 up, −1 down, else 0), and the longest log time."""

    links: Sequence[float]
    directions: Sequence[int]
    log_time: float

    def part(self, positions: slice) -> Runoff:
        return Runoff(self.links[positions], self.directions[positions], self.log_time)


@dataclass(frozen=True)
class Limit:
    """The model that a family tends to, with a remark on it and the family that fits it directly, if there is one."""

    model: str
    remark: str = ""
    instead: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """A family of lifetime distributions.

    Get one from `get`, make one with `baseline`, or compose one with a generator such as `exponentiated`. Pass it to
    `FamilyFitter`, `FamilyModel`, `FamilyRegressionFitter` or `compare`.

    Attributes
    ----------
    name : str
        The name shown in summaries and comparisons.
    """

    name: str
    _title: str  # the name in prose
    _parameters: tuple[Parameter, ...]
    _steps: Callable[..., Sequence[Step]]  # links → chain
    _recipe: Any  # plain data from which the catalogue rebuilds the family
    _limit: Callable[[Runoff], Limit | None] = lambda runoff: None
    _more_starts: tuple[tuple[float, ...], ...] = ()  # in basins that the lattice of starts misses
    _not_special: tuple[str, ...] = ()  # shapes that do not give another known family when held at 1
    _programs: dict[Any, Program] = field(default_factory=dict, init=False)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return tuple(parameter.name for parameter in self._parameters)

    @cached_property
    def is_scale_family(self) -> bool:
        """Whether changing the rates together only changes the unit of time. False for the Lindley-based families."""
        links = self._generic_links()
        faster = [link + 0.3 * parameter.rate for link, parameter in zip(links, self._parameters, strict=True)]
        times = np.linspace(-2.0, 0.0, 3)
        return bool(np.allclose(self._log_cumulative(times + 0.3, links), self._log_cumulative(times, faster)))

    def __repr__(self) -> str:
        return f"<Family {self.name}({', '.join(self.parameter_names)})>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._recipe == other._recipe

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to("family", {"recipe": self._recipe})

    def _index(self, name: str) -> int:
        """The position of a parameter; a trailing underscore is ignored."""
        plain = str(name).removesuffix("_")
        if plain not in self.parameter_names:
            raise ValueError(unknown_name(f"{self.name} parameter", name, self.parameter_names))
        return self.parameter_names.index(plain)

    def _by_index(self, values: Mapping[str, Any]) -> dict[int, Any]:
        result = {self._index(name): value for name, value in values.items()}
        if len(result) < len(values):
            raise ValueError(f"{list(values)} names one parameter twice. Keep one spelling.")
        return dict(sorted(result.items()))

    def _to_links(self, values: Iterable[Any]) -> list[Array]:
        return [parameter.to_link(value) for parameter, value in zip(self._parameters, values, strict=True)]

    def _allows(self, values: Sequence[Any]) -> Array:
        """Whether natural values are legal together: some rate must be positive, or nothing ever fails."""
        pairs = list(zip(self._parameters, np.broadcast_arrays(*values), strict=True))
        rates = [value > 0 for parameter, value in pairs if parameter.rate] or [np.array(True)]
        return np.all([parameter.allows(value) for parameter, value in pairs], axis=0) & np.any(rates, axis=0)

    def _generic_links(self) -> list[float]:
        """An unremarkable point, at which identities between parameters are tested."""
        return [0.13 * (index + 1) * (-1) ** index for index in range(len(self._parameters))]

    @cached_property
    def _symbols(self) -> list[Expression]:
        return [symbol(f"link{index}") for index in range(len(self._parameters))]

    def _curve(self, log_time: Value) -> Curve:
        return follow(self._steps(*self._symbols), Curve(log_time, -log_time, log_hazard=ZERO))

    @cached_property
    def _has_own_density(self) -> bool:
        """Whether the density is much cheaper than the hazard."""
        return self._curve(LOG_TIME).has_own_density

    def _program(self, key: Any, build: Callable[[], Program]) -> Program:
        if key not in self._programs:
            self._programs[key] = build()
        return self._programs[key]

    def _evaluate(self, form: str, log_time: Any, links: Sequence[Any], order: int = 0) -> list[Array]:
        """A form of `Curve` at finite log times, then at order 1 its derivatives by each link and by log time."""

        def build() -> Program:
            inputs = [*self._symbols, LOG_TIME]
            return Program(inputs, with_derivatives(getattr(self._curve(LOG_TIME), form), inputs, order))

        inputs = [np.asarray(value, dtype=float) for value in (*links, log_time)]
        shape = np.broadcast(*inputs).shape
        with np.errstate(all="ignore"):
            outputs = self._program((form, order), build)(*inputs)
        return [value if np.shape(value) == shape else np.broadcast_to(value, shape) for value in outputs]

    def _log_cumulative(self, log_time: Any, links: Sequence[Any]) -> Array:
        """log H at any log times, infinite ones included."""
        with np.errstate(all="ignore"):
            u = map_through(self._steps(*links), np.asarray(log_time, dtype=float))
            # Between legal values, NaN is ∞ − ∞ in a step whose input has already overflowed.
            lost = np.isnan(u) & ~np.isnan(sum(np.abs(link) for link in links))
            return np.where(lost, np.sign(log_time) * np.inf, u)

    def _log_time(self, log_cumulative: Any, links: Sequence[Any]) -> Array:
        """The inverse of `_log_cumulative`."""
        with np.errstate(all="ignore"):
            u = np.broadcast_to(np.asarray(log_cumulative, dtype=float), np.broadcast(log_cumulative, *links).shape)
            return np.where(np.isinf(u), u, undo_all(self._steps(*links), u))

    def _draw(self, links: Sequence[Any], shape: Any, rng: np.random.Generator | np.random.RandomState) -> Array:
        """Random lifetimes."""
        with np.errstate(all="ignore"):
            return np.exp(draw_all(self._steps(*links), lambda: np.log(rng.standard_exponential(shape))))
