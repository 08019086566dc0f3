"""A family as the other packages see it, `Definition`, and the small handle that users hold, `Family`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from nhsurv._errors import unknown_name
from nhsurv._storage import reduce_to
from nhsurv._types import Array
from nhsurv.calculus.expression import ZERO, Expression, Value, symbol, with_derivatives
from nhsurv.calculus.program import Program
from nhsurv.data.rows.sample import Sample
from nhsurv.families.derived import Derived
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import Curve, Step, constraints_of, draw_all, follow, map_through, undo_all

LOG_TIME = symbol("log_time")
SLACK_TOLERANCE = 1e-5  # a constraint within this of 0 is met exactly, but for the search's rounding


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
    """The model that a family tends to."""

    model: str
    remark: str = ""
    instead: str = ""  # the built-in family that is this model
    needs_factor: bool = False  # `instead` has a free factor on this model's hazard, so without one it is larger
    quotes_values: bool = False  # the remark holds estimates, which covariates change
    is_slow: bool = False  # the links run out of range before the law settles


def _where_legal(values: Array, links: Sequence[Any]) -> Array:
    """NaN wherever a link is."""
    return np.where(np.isnan(sum(np.abs(link) for link in links)), np.nan, values)


@dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """A family's parameters and its chain of steps, with everything that follows from them.

    Functions take the *links* of the parameters, and times as logs. Arguments broadcast.
    """

    name: str
    title: str  # the name in prose
    parameters: tuple[Parameter, ...]
    steps: Callable[..., Sequence[Step]]  # links → chain
    recipe: Any  # plain data from which the catalogue rebuilds the family
    limit: Callable[[Runoff], Limit | None] = lambda runoff: None
    more_starts: tuple[tuple[float, ...], ...] = ()  # in basins that the lattice of starts misses
    not_special: tuple[str, ...] = ()  # shapes that do not give another known family when held at 1
    # (links, log c) → the links at which H is c times as large, where that takes several parameters at once
    absorb_factor: Callable[[Sequence[Any], Any], list[Array]] | None = None
    # The family completed from the rows that it is to be fitted to, if it is incomplete without them
    learn: Callable[[Sample], Definition] | None = None
    basis: Array | None = None  # rows that combine the links into nearly independent ones, if they are far from that
    rotation: Array | None = None  # of a `rebased` family: from the stated links to its own
    has_edges: bool = True  # whether its likelihood can rise without bound, by a jump or a spike in the hazard
    parents: tuple[Definition, ...] = ()  # what a generator made it of
    parts: tuple[Definition, ...] = ()  # of a mixture
    remark: str = ""  # for the summary of a fit
    survival: str = ""  # S(t) in plain text; "; " sets off the definition of each term
    source: str = ""
    customary: tuple[Derived, ...] = ()  # the parameters of textbooks and other software, where they are not ours
    with_hazard_factor: str = ""  # the title of the law S^a, if it has one of its own
    effect: str = "scale"  # what covariates act on, unless the user says otherwise
    effect_slots: tuple[int, ...] = ()  # the links to which that effect adds x′β, if it is not on time
    threshold: int | None = None  # the position of the parameter before which nothing fails
    without_threshold: Definition | None = None
    cuts: tuple[float, ...] = ()  # times at which the hazard jumps, which no parameter moves
    _programs: dict[Any, Program] = field(default_factory=dict, init=False)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def enlarged_title(self) -> str:
        """What the family becomes with a free factor on its hazard, which no parameter of its own absorbs."""
        return self.with_hazard_factor or f"Lehmann II {self.title}"

    @cached_property
    def rates(self) -> Array:
        """Each parameter's power of the inverse unit of time."""
        return np.array([parameter.rate for parameter in self.parameters], dtype=float)

    @cached_property
    def is_scale_family(self) -> bool:
        links = self.generic_links()
        faster = [link + 0.3 * parameter.rate for link, parameter in zip(links, self.parameters, strict=True)]
        times = np.linspace(-2.0, 0.0, 3)
        return bool(np.allclose(self.log_cumulative(times + 0.3, links), self.log_cumulative(times, faster)))

    @property
    def as_limit(self) -> Limit:
        """Of a family that contains it."""
        return Limit(self.title, instead=self.recipe if isinstance(self.recipe, str) else "")

    def stated_links(self, links: Sequence[Array]) -> list[Array]:
        """A `rebased` family's own links as users state them. Any that follow, such as a cured share's, stay."""
        if self.rotation is None:
            return list(links)
        size = len(self.rotation)
        return [*np.linalg.solve(self.rotation, np.array(np.broadcast_arrays(*links[:size]))), *links[size:]]

    @property
    def is_users_pair(self) -> bool:
        """Whether it is a mixture or a series that a user composed, so that no starts were chosen for it."""
        return len(self.parents) > 1 and not isinstance(self.recipe, str)

    @property
    def has_like_parts(self) -> bool:
        return bool(self.parts) and self.parts[0] == self.parts[1]

    @property
    def has_rates_throughout(self) -> bool:
        """Whether a change of the rates reaches every part of it."""
        return bool(self.rates.any()) and all(parent.has_rates_throughout for parent in self.parents)

    def time_direction(self) -> Array | None:
        """The move of the generic links that speeds time up by a factor e, if there is one."""
        _, *by_links, by_time = self.evaluate("log_cumulative", np.linspace(-3, 0, 12), self.generic_links(), 1)
        if not np.isfinite([*by_links, by_time]).all():
            return None
        move: Array = np.linalg.lstsq(np.transpose(by_links), by_time)[0]
        return move if np.allclose(move @ np.array(by_links), by_time) else None

    @cached_property
    def depends_on_unit(self) -> bool:
        """Whether a fit changes with the unit of time. A basis or cuts follow the data into any unit."""
        if self.cuts:
            return False
        if self.parents:
            return any(parent.depends_on_unit for parent in self.parents)
        return not self.is_scale_family if self.rates.any() else self.basis is None and self.time_direction() is None

    @cached_property
    def is_constrained(self) -> bool:
        return self.learn is None and bool(constraints_of(self.steps(*self.symbols)))

    def slack(self, links: Sequence[Any]) -> Array:
        """The least of the steps' constraints. Below 0, the hazard is negative at some time."""
        constraints = constraints_of(self.steps(*links)) if self.is_constrained else []
        return reduce(np.minimum, constraints, np.array(np.inf))

    def __repr__(self) -> str:
        return f"<Definition of {self.name}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Definition) and self.recipe == other.recipe

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        """For worker processes."""
        return getattr, (self.public, "_definition")

    @cached_property
    def public(self) -> Family:
        return Family(self)

    def for_data(self, sample: Sample) -> Definition:
        """The family with whatever it takes from the data, such as a spline's knots.

        The result has that in its recipe and learns no more, so a fit's resamples, refits and pickles keep it.
        """
        return self if self.learn is None else self.learn(sample)

    def index(self, name: str) -> int:
        """The position of a parameter; a trailing underscore is ignored."""
        plain = str(name).removesuffix("_")
        if plain not in self.parameter_names:
            raise ValueError(unknown_name(f"{self.name} parameter", name, self.parameter_names))
        return self.parameter_names.index(plain)

    def by_index(self, values: Mapping[str, Any]) -> dict[int, Any]:
        result = {self.index(name): value for name, value in values.items()}
        if len(result) < len(values):
            raise ValueError(f"{list(values)} names one parameter twice. Keep one spelling.")
        return dict(sorted(result.items()))

    def to_links(self, values: Iterable[Any]) -> list[Array]:
        return [parameter.to_link(value) for parameter, value in zip(self.parameters, values, strict=True)]

    def allows(self, values: Sequence[Any]) -> Array:
        """Whether natural values make a law."""
        return self.are_in_range(values) & ~(self.slack(self.to_links(values)) < -SLACK_TOLERANCE)

    def are_in_range(self, values: Sequence[Any]) -> Array:
        """Each must be in its own, and some rate must be positive, or nothing ever fails."""
        pairs = list(zip(self.parameters, np.broadcast_arrays(*values), strict=True))
        rates = [value > 0 for parameter, value in pairs if parameter.rate] or [np.array(True)]
        return np.all([parameter.allows(value) for parameter, value in pairs], axis=0) & np.any(rates, axis=0)

    def generic_links(self) -> list[float]:
        """An unremarkable point, at which identities between parameters are tested."""
        return [
            0.13 * (index + 1) * (-1) ** index if each.generic is None else each.generic
            for index, each in enumerate(self.parameters)
        ]

    @cached_property
    def symbols(self) -> list[Expression]:
        return [symbol(f"link{index}") for index in range(len(self.parameters))]

    def curve(self, log_time: Value) -> Curve:
        return follow(self.steps(*self.symbols), Curve(log_time, -log_time, log_hazard=ZERO))

    @cached_property
    def has_own_density(self) -> bool:
        """Whether its formula is another than h·S."""
        at = self.curve(LOG_TIME)
        return at.log_density is not at.log_hazard - at.cumulative

    def program(self, key: Any, build: Callable[[], Program]) -> Program:
        if key not in self._programs:
            self._programs[key] = build()
        return self._programs[key]

    def evaluate(self, form: str, log_time: Any, links: Sequence[Any], order: int = 0) -> list[Array]:
        """A form of `Curve` at finite log times, then at order 1 its derivatives by each link and by log time."""

        def build() -> Program:
            inputs = [*self.symbols, LOG_TIME]
            return Program(inputs, with_derivatives(getattr(self.curve(LOG_TIME), form), inputs, order))

        inputs = [np.asarray(value, dtype=float) for value in (*links, log_time)]
        shape = np.broadcast(*inputs).shape
        with np.errstate(all="ignore"):
            outputs = self.program((form, order), build)(*inputs)
        return [value if np.shape(value) == shape else np.broadcast_to(value, shape) for value in outputs]

    def log_cumulative(self, log_time: Any, links: Sequence[Any]) -> Array:
        """log H at any log times. At ∞ it is finite if a share never fails."""
        with np.errstate(all="ignore"):
            return _where_legal(map_through(self.steps(*links), np.asarray(log_time, dtype=float)), links)

    def log_time(self, log_cumulative: Any, links: Sequence[Any]) -> Array:
        """The inverse of `log_cumulative`; ∞ for a level that H never reaches."""
        with np.errstate(all="ignore"):
            u = np.broadcast_to(np.asarray(log_cumulative, dtype=float), np.broadcast(log_cumulative, *links).shape)
            return _where_legal(np.where(np.isinf(u), u, undo_all(self.steps(*links), u)), links)

    def draw(self, links: Sequence[Any], shape: Any, rng: np.random.Generator | np.random.RandomState) -> Array:
        """Random lifetimes; ∞ for a subject that never fails."""
        with np.errstate(all="ignore"):
            return np.exp(draw_all(self.steps(*links), lambda: np.log(rng.standard_exponential(shape))))


@dataclass(frozen=True, repr=False)
class Family:
    """A family of lifetime distributions.

    Get one from `get`, make one with `baseline`, or compose one with a generator such as `exponentiated`. Pass it to
    `FamilyFitter`, `FamilyModel`, `FamilyRegressionFitter` or `compare`.
    """

    _definition: Definition

    @property
    def name(self) -> str:
        """The name shown in summaries and comparisons."""
        return self._definition.name

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return self._definition.parameter_names

    @property
    def is_scale_family(self) -> bool:
        """Whether changing the rates together only changes the unit of time. False for the Lindley-based families."""
        return self._definition.is_scale_family

    def __repr__(self) -> str:
        return f"<Family {self.name}({', '.join(self.parameter_names)})>"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to("family", {"recipe": self._definition.recipe})
