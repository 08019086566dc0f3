"""What is fitted: a family, the covariates that act on it, and the values that are held.

The model's *vector* has every coefficient, block by block, and then the link of every *slot*. The slots are the
family's parameters, plus a factor on the hazard or on time where no parameter can carry the main formula.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_choice, unknown_name
from nhsurv._types import Array
from nhsurv.families.definition import Definition
from nhsurv.families.parameter import Parameter
from nhsurv.families.steps import Scale
from nhsurv.model.blocks import Block

INTERCEPT = "Intercept"


@lru_cache(maxsize=256)
def with_factor(family: Definition, effect: str) -> Definition:
    """The family with a last slot that multiplies its cumulative hazard, or else its time."""
    hazard = effect == "hazard"

    def steps(*links: Any) -> list[Any]:
        chain, factor = family.steps(*links[:-1]), Scale(links[-1])
        return [*chain, factor] if hazard else [factor, *chain]

    slot = Parameter(INTERCEPT, starts=(0.02, 1.0, 20.0), rate=0 if hazard else 1)
    parameters, starts = (*family.parameters, slot), tuple((*values, 1.0) for values in family.more_starts)
    return Definition(family.name, family.title, parameters, steps, [family.recipe, effect], more_starts=starts)


@lru_cache(maxsize=256)
def _hazard_absorber(family: Definition, fixed: tuple[float | None, ...]) -> tuple[int | None, bool]:
    generic = family.generic_links()
    parts = zip(family.parameters, generic, fixed, strict=True)
    held = [link if value is None else float(parameter.to_link(value)) for parameter, link, value in parts]
    # Some families absorb it only at a fixed value, as pgw does at alpha = 1.
    for links in (generic, held):
        slopes = family.evaluate("log_cumulative", np.linspace(-2.0, 0.5, 4), links, 1)[1:-1]
        for index, slope in enumerate(slopes):
            if (
                slope[0]
                and np.allclose(slope, slope[0], rtol=1e-10, atol=0)
                and (links is generic or fixed[index] is None)
            ):
                return index, bool(np.allclose(slope, 1))
    return None, False


@dataclass(frozen=True)
class Entry:
    """One element of the vector."""

    label: str  # on the link scale, as statsmodels shows it
    name: str  # on the natural scale
    parameter: Parameter | None = None  # None for a coefficient
    block: str = "main"
    column: str = INTERCEPT

    def natural(self, link: Any) -> Array:
        return link if self.parameter is None else self.parameter.from_link(link)


@dataclass(frozen=True, eq=False)
class Specification:
    family: Definition
    fixed: Mapping[str, float] = field(default_factory=dict)  # natural values, by `Entry.name`
    effect: str = "scale"
    blocks: tuple[Block, ...] = ()

    def __post_init__(self) -> None:
        check_choice("effect", self.effect, ("scale", "hazard"))
        for names in ([entry.label for entry in self.entries], [entry.name for entry in self.entries]):
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise DataError(f"Two parameters would both be called {twice!r}. Rename the covariate.")

    def __reduce__(self) -> tuple[Any, ...]:
        """For worker processes, which derive the rest again."""
        return Specification, (self.family, self.fixed, self.effect, self.blocks)

    def holding(self, fixed: Mapping[str, Any] | None) -> Specification:
        """The same model with more values held. Names and values are the user's."""
        if fixed is None:
            return self
        if not isinstance(fixed, Mapping):
            raise TypeError(f"fixed must be a dict such as {{'alpha': 1}}, not {fixed!r}.")
        checked = {}
        for name, value in fixed.items():
            entry = self.entries[self.position(name)]
            if entry.name in checked:
                raise ValueError(f"fixed names {entry.name!r} twice. Keep one spelling.")
            valid = entry.parameter.allows if entry.parameter else np.isfinite
            if np.ndim(value) or isinstance(value, str) or value is None or not valid(value):
                allowed = entry.parameter.range if entry.parameter else "finite"
                raise ValueError(f"{entry.name} cannot be fixed at {value!r}: it must be a number that is {allowed}.")
            checked[entry.name] = float(value)
        held = {**self.fixed, **checked}
        if not self.family.allows([held.get(name, 0.5) for name in self.family.parameter_names]):
            raise ValueError(f"The rates of {self.family.name} cannot all be fixed at 0: nothing would ever fail.")
        return replace(self, fixed=held)

    def position(self, name: str) -> int:
        """The place in the vector of a parameter or coefficient. `lambda` and `lambda_` mean the same."""
        known = {self.entries[index].name: index for index in self.shown}
        plain = str(name).removesuffix("_")
        if name not in known and plain not in self.family.parameter_names:
            raise ValueError(unknown_name(f"{self.family.name} parameter", name, known))
        return known[name if name in known else plain]

    @property
    def hazard_absorber(self) -> tuple[int | None, bool]:
        """The parameter that absorbs a factor on H, if one does, and whether H is simply proportional to it."""
        return _hazard_absorber(self.family, tuple(map(self.fixed.get, self.family.parameter_names)))

    @cached_property
    def has_intercept(self) -> bool:
        return self.effect == "hazard" and self.hazard_absorber[0] is None

    @cached_property
    def slots(self) -> Definition:
        """The family that the likelihood evaluates."""
        if self.effect == "hazard":
            carried = self.hazard_absorber[1]
        else:
            carried = any(parameter.rate for parameter in self.family.parameters)
        return self.family if carried else with_factor(self.family, self.effect)

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        entries = []
        for block in self.blocks:
            for column in block.columns:
                label = {"main": column, "offset": "(offset)"}.get(block.target, f"{block.target}_{column}")
                name = f"{self.effect}_{label}" if label in self.family.parameter_names else label
                entries.append(Entry(label, name, None, block.target, column))
        entries += [Entry(each.label, each.name, each, each.name) for each in self.family.parameters]
        if self.slots is not self.family:
            entries.append(Entry(INTERCEPT, INTERCEPT))
        return tuple(entries)

    @cached_property
    def n_coefficients(self) -> int:
        return sum(len(block.columns) for block in self.blocks)

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's place in the vector."""
        ends = np.cumsum([0, *(len(block.columns) for block in self.blocks)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def shown(self) -> list[int]:
        """The positions that users see, in the order they see them."""
        end = self.n_coefficients + len(self.family.parameters)
        return [end] * self.has_intercept + [i for i in range(end) if self.entries[i].block != "offset"]

    @cached_property
    def held(self) -> Array:
        """The vector's fixed values, on the link scale, with NaN where it is estimated."""
        held = np.array([1.0 if entry.block == "offset" else 0.0 for entry in self.entries])
        for index in self.shown:
            entry = self.entries[index]
            value = self.fixed.get(entry.name, np.nan)
            held[index] = entry.parameter.to_link(value) if entry.parameter else value
        return held

    @cached_property
    def free(self) -> Array:
        """The positions that are estimated, in the order that users see them."""
        return np.array([index for index in self.shown if np.isnan(self.held[index])], dtype=int)

    @cached_property
    def main_loading(self) -> Array:
        """How much each slot's link moves with the main linear predictor."""
        if self.slots is not self.family:
            return np.eye(len(self.slots.parameters))[-1] * (1 if self.effect == "hazard" else -1)
        if self.effect == "hazard":
            return np.eye(len(self.slots.parameters))[self.hazard_absorber[0]]
        return -np.array([parameter.rate for parameter in self.family.parameters], dtype=float)

    @cached_property
    def loadings(self) -> Array:
        """Blocks × slots. A slot held at the end of its range stays there."""
        unit = np.eye(len(self.slots.parameters))
        rows = [self.main_loading if block.is_main else unit[self.family.index(block.target)] for block in self.blocks]
        return np.reshape(rows, (len(rows), len(unit))) * ~np.isinf(self.held[self.n_coefficients :])

    def links(self, vector: Array, designs: Sequence[Array]) -> list[Array]:
        """Every slot's link, for vectors (…, P) and designs (…, rows, columns); shapes broadcast to (…, rows)."""
        links = [vector[..., index, None] for index in range(self.n_coefficients, vector.shape[-1])]
        for design, span, loading in zip(designs, self.spans, self.loadings, strict=True):
            if loading.any():
                predictor = (design @ vector[..., span, None])[..., 0]
                for slot in np.flatnonzero(loading):
                    links[slot] = links[slot] + loading[slot] * predictor
        return links

    def chain(self, by_links: Sequence[Array], designs: Sequence[Array]) -> Array:
        """Derivatives by the slots' links (…, rows) as derivatives by the vector (…, rows, P)."""
        stacked = np.stack(np.broadcast_arrays(*by_links), axis=-1)
        stacked[..., np.isinf(self.held[self.n_coefficients :])] = 0
        blocks = zip(designs, self.loadings, strict=True)
        return np.concatenate([*((stacked @ loading)[..., None] * design for design, loading in blocks), stacked], -1)

    def values(self, vector: Array) -> dict[str, float]:
        """Parameters on their natural scale and coefficients, by name. Held ones are exactly as they were given."""
        entries = ((self.entries[index], vector[index]) for index in self.shown)
        return {entry.name: self.fixed.get(entry.name, float(entry.natural(link))) for entry, link in entries}

    def start_from(self, values: Mapping[str, Any]) -> Array:
        """The vector for a user's start, given by name on the natural scale. Coefficients default to 0."""
        vector = np.where(
            np.isnan(self.held), [np.nan if entry.parameter else 0.0 for entry in self.entries], self.held
        )
        for name, value in values.items():
            index = self.position(name)
            if index in self.free:
                parameter = self.entries[index].parameter
                vector[index] = (
                    parameter.to_link(value)
                    if parameter and parameter.allows(value)
                    else np.nan
                    if parameter
                    else value
                )
        lacking = [self.entries[index].name for index in self.free if np.isnan(vector[index])]
        if lacking:
            raise ValueError(
                f"The start has no valid value for {', '.join(lacking)}. Give one, or leave the start out."
            )
        return vector

    def vector_from(self, values: Any, labels: pd.Index, positions: Array, name: str) -> Array:
        """The vector for the estimated values on the link scale, given in the order of `labels` or under them."""
        if isinstance(values, Mapping | pd.Series) and not isinstance(getattr(values, "index", None), pd.RangeIndex):
            if set(values.keys()) != set(labels):
                raise ValueError(f"{name} must have exactly the labels {list(labels)}.")
            values = [values[label] for label in labels]
        array = np.asarray(values, dtype=float)
        if array.shape != (len(labels),) or np.isnan(array).any():
            raise ValueError(f"{name} needs {len(labels)} numbers, for {list(labels)}.")
        vector = self.held.copy()
        vector[positions] = array
        return vector

    def keeping(self, targets: Sequence[str]) -> Specification:
        """The model with only some of its blocks."""
        blocks = tuple(block for block in self.blocks if block.target in targets)
        names = {entry.name for entry in self.entries if entry.block in targets or entry.column == INTERCEPT}
        return replace(self, blocks=blocks, fixed={name: value for name, value in self.fixed.items() if name in names})
