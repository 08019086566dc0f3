"""What `tails` must know of a density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from nhsurv._types import Array
from nhsurv.calculus.expression import Expression, Value, sign, symbol


@dataclass(frozen=True, eq=False)
class LogConcave:
    """A density of v whose log, k, is concave. The median, knee, width and spread need only be rough."""

    name: str
    n_shapes: int
    log_density: Callable[..., Value]  # (v, *shapes) → k
    slope: Callable[..., Value]  # (v, *shapes) → k′
    changes: Sequence[Callable[..., Value]]  # (s, v, *shapes) → k(v + s) − k(v), each precise in its own case
    median: Callable[..., Value]
    knee: Callable[..., Value]  # where k bends, between straighter stretches
    width: Callable[..., Value]  # the distance over which k″ changes by a factor e
    spread: Callable[..., Value]  # 1/√−k″ at the knee, but not far above the width
    case: Callable[..., Array] | None = None  # (v, *shapes) → where the second of two changes applies

    def side(self, v: Value, *shapes: Value) -> Value:
        """1 where the upper tail is the smaller, and −1 where the lower is."""
        return sign(v - self.median(*shapes))

    @cached_property
    def symbols(self) -> list[Expression]:
        """For v and the shapes."""
        return [symbol(f"argument{index}") for index in range(1 + self.n_shapes)]
