"""What is fitted: a family, its extensions, the covariates that act on them, and the values that are held.

The model's *vector* has every coefficient, block by block, and then the link of every *slot*. The slots are the
family's parameters; then a factor on the hazard or on time, where no parameter can carry the main formula; then the
cured share and the frailty variance. With strata, a slot is held at 0 and a block of indicators holds its link in
each stratum.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, check_choice, unknown_name
from nhsurv._types import Array
from nhsurv.data.rows.labels import Labels
from nhsurv.families.definition import Definition
from nhsurv.families.extensions import INTERCEPT, extended, rebased
from nhsurv.families.parameter import Parameter
from nhsurv.model.absorption import Absorption
from nhsurv.model.blocks import Block
from nhsurv.model.entry import Entry
from nhsurv.model.options import Shrinkage


@dataclass(frozen=True)
class Frailty:
    """A gamma factor on the hazard, shared by the rows of each group."""

    groups: Labels
    recurrent: bool  # a row's entry continues its group's history, and is no truncation


@dataclass(frozen=True, eq=False)
class Specification:
    family: Definition
    fixed: Mapping[str, float] = field(default_factory=dict)  # natural values, by `Entry.name`
    effect: str = "scale"
    blocks: tuple[Block, ...] = ()
    cure: str | None = None
    frailty: Frailty | None = None
    penalty: Shrinkage | None = None
    excess: bool = False  # the law is that of the hazard in excess of a background
    absorbed: tuple[Block, ...] = ()  # formulas whose every column was a constant
    collinearity: str | None = None  # why the coefficients cannot be estimated, unless a penalty is added
    held_links: Mapping[str, float] = field(default_factory=dict)  # by `Entry.name`; see `holding_links`
    settled_absorption: Absorption | None = None  # that of the stored or larger model whose layout this one keeps
    method: str = "mle"  # or another of `distances.METHODS`, which give estimates and no more

    def __post_init__(self) -> None:
        check_choice("effect", self.effect, ("scale", "hazard"))
        for names in ([entry.label for entry in self.entries], [entry.name for entry in self.entries]):
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise DataError(f"Two parameters would both be called {twice!r}. Rename the covariate.")

    def __reduce__(self) -> tuple[Any, ...]:
        """For worker processes, which derive the rest again."""
        return Specification, tuple(getattr(self, each.name) for each in fields(self))

    def holding(self, fixed: Mapping[str, Any] | None) -> Specification:
        """The model that a user's `fixed=` defines. It may lose an intercept that has become redundant."""
        if fixed is None:
            return self
        if not isinstance(fixed, Mapping):
            raise TypeError(f"fixed must be a dict such as {{'alpha': 1}}, not {fixed!r}.")
        checked = {}
        for name, value in fixed.items():
            entry = self.entries[self._position(name, [*self.shown, *self._shown_slots])]
            if entry.name in checked:
                raise ValueError(f"fixed names {entry.name!r} twice. Keep one spelling.")
            if not entry.allows(value):
                allowed = entry.parameter.range if entry.parameter else "finite"
                raise ValueError(f"{entry.name} cannot be fixed at {value!r}: it must be a number that is {allowed}.")
            checked[entry.name] = float(value)
        held = {**self.fixed, **checked}
        if not self.family.are_in_range([held.get(name, 0.5) for name in self.family.parameter_names]):
            raise ValueError(f"The rates of {self.family.name} cannot all be fixed at 0: nothing would ever fail.")
        return replace(self, fixed=held, settled_absorption=None)

    def holding_links(self, links: Mapping[int, float]) -> Specification:
        """The same vector with more positions held, on the link scale, as profiles and null models need."""
        held = {self.entries[position].name: float(link) for position, link in links.items()}
        return replace(self, held_links={**self.held_links, **held})

    def position(self, name: str) -> int:
        """The place in the vector of a parameter or coefficient. `lambda` and `lambda_` mean the same."""
        return self._position(name, self.shown)

    def lifelines_label(self, target: str, column: str) -> tuple[str, str]:
        """Such as ("scale_", "age")."""
        return f"{self.effect if target == 'main' else target}_", column

    def _position(self, name: str, among: Sequence[int]) -> int:
        known = {self.entries[index].name: index for index in among}
        plain = str(name).removesuffix("_")
        if name not in known and not (plain in known and self.entries[known[plain]].parameter):
            raise ValueError(unknown_name(f"{self.family.name} parameter", name, known))
        return known[name if name in known else plain]

    @cached_property
    def absorption(self) -> Absorption:
        if self.settled_absorption is not None:
            return self.settled_absorption
        # A fixed value is every row's only if no formula moves it. An intercept that the user fixes is kept.
        moved = {block.target for block in self.blocks if not block.strata}
        fixes_intercept = any(name.partition("[")[0] == INTERCEPT for name in self.fixed)
        everywhere = {} if fixes_intercept else {name: value for name, value in self.fixed.items() if name not in moved}
        found = Absorption.of(self.family, everywhere)
        # The strata's block of intercepts needs its slot, even where a fixed value has made it idle.
        has_intercepts = any(block.target == INTERCEPT for block in self.blocks)
        return replace(found, is_proportional=False) if has_intercepts else found

    @cached_property
    def rebased(self) -> Specification:
        """The same model as the optimiser's point describes it. It differs only if the family has a `basis`."""
        if self.family.basis is None:
            return self
        own = self.baselines[:, : len(self.family.parameters)].T
        is_held = tuple(not np.isnan(self.held[positions]).all() for positions in own)
        return replace(self, family=rebased(self.family, is_held), settled_absorption=self.absorption)

    @cached_property
    def has_intercept(self) -> bool:
        return self.effect == "hazard" and not self.absorption.slots

    @cached_property
    def factor(self) -> int | None:
        """The slot of the factor on the hazard or on time, if no parameter can carry the main formula."""
        by_rates = self.family.rates.any() and not self.absorption.lacks_rates
        carried = self.absorption.is_proportional if self.effect == "hazard" else by_rates
        return None if carried else len(self.family.parameters)

    @cached_property
    def without_frailty(self) -> Definition:
        """The law of a subject whose frailty is 1."""
        law = self.family if self.factor is None else extended(self.family, self.effect)
        return law if self.cure is None else extended(law, self.cure)

    @cached_property
    def slots(self) -> Definition:
        """The law of a subject from the population."""
        return self.without_frailty if self.frailty is None else extended(self.without_frailty, "frailty")

    @cached_property
    def given_frailty(self) -> Definition:
        """As `slots`, but the last link is the log of a known frailty."""
        return extended(self.without_frailty, "given_frailty")

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that users name: the family's, the cured share and the frailty variance."""
        return tuple(each for slot, each in enumerate(self.slots.parameters) if slot != self.factor)

    @property
    def is_extended(self) -> bool:
        """Whether the law has parameters besides the family's own."""
        return len(self.parameters) > len(self.family.parameters)

    @property
    def is_recurrent(self) -> bool:
        return self.frailty is not None and self.frailty.recurrent

    @property
    def title(self) -> str:
        return self.family.name + (f" with {self.cure} cure" if self.cure else "")

    @property
    def has_edges(self) -> bool:
        """Whether a jump or a spike in the hazard is set aside. Under a distance, only a mixture's can do harm."""
        return self.family.has_edges and (self.method == "mle" or bool(self.family.parts))

    @property
    def blocks_on_rates(self) -> list[int]:
        rates = {each.name for each in self.family.parameters if each.rate}
        return [index for index, block in enumerate(self.blocks) if block.target in rates and not block.strata]

    @property
    def is_general_hazard(self) -> bool:
        """Whether covariates act both on the hazard and on a rate."""
        on_hazard = self.effect == "hazard" and any(block.target == "main" for block in self.blocks)
        return on_hazard and bool(self.blocks_on_rates)

    @property
    def strata(self) -> Labels | None:
        return next((block.strata for block in self.blocks if block.strata), None)

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        slots = [
            Entry(INTERCEPT, INTERCEPT) if slot == self.factor else Entry(each.label, each.name, each, each.name)
            for slot, each in enumerate(self.slots.parameters)
        ]
        entries = []
        for block in self.blocks:
            for column in block.columns:
                if block.strata:
                    entries.append(slots[self.slots.index(block.target)].in_stratum(column))
                    continue
                label = {"main": column, "offset": "(offset)"}.get(block.target, f"{block.target}_{column}")
                # A covariate may be called like a parameter, whose label too is that name if it is its own link.
                name = f"{self.effect}_{label}" if any(label == each.name for each in self.parameters) else label
                if any(label == each.name == each.label for each in self.parameters):
                    label = name
                entries.append(Entry(label, name, None, block.target, column))
        return (*entries, *slots)

    @cached_property
    def reaches(self) -> Array:
        """How far from its origin each position is searched."""
        return np.array([(entry.parameter or Parameter).reach for entry in self.entries])

    @cached_property
    def n_coefficients(self) -> int:
        """Where the slots begin in the vector. The strata's links come before, so see `coefficients` too."""
        return sum(len(block.columns) for block in self.blocks)

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's place in the vector."""
        ends = np.cumsum([0, *(len(block.columns) for block in self.blocks)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def baselines(self) -> Array:
        """Strata × slots: the position that holds each link at covariates 0. Without strata there is one row."""
        count = 1 if self.strata is None else len(self.strata.levels)
        positions = np.tile(np.arange(self.n_coefficients, len(self.entries)), (count, 1))
        for block, span in zip(self.blocks, self.spans, strict=True):
            is_held = block.target in self.fixed or (block.target == INTERCEPT and not self.has_intercept)
            if block.strata and not is_held:
                positions[:, self.slots.index(block.target)] = range(span.start, span.stop)
        return positions

    @cached_property
    def _shown_slots(self) -> list[int]:
        slots = range(len(self.slots.parameters))
        return [self.n_coefficients + slot for slot in slots if slot != self.factor or self.has_intercept]

    @cached_property
    def shown(self) -> list[int]:
        """The positions that users see, in the order they see them: intercepts, coefficients, parameters."""
        by_slot = self.baselines[:, np.subtract(self._shown_slots, self.n_coefficients)]
        baselines = list(dict.fromkeys(by_slot.T.ravel().tolist()))
        intercepts = [index for index in baselines if self.entries[index].parameter is None]
        coefficients = [i for i, entry in enumerate(self.entries) if entry.is_coefficient and entry.block != "offset"]
        return [*intercepts, *coefficients, *(index for index in baselines if index not in intercepts)]

    @cached_property
    def held(self) -> Array:
        """The vector's fixed values, on the link scale, with NaN where it is estimated."""
        held = np.array([1.0 if entry.block == "offset" else 0.0 for entry in self.entries])
        for index in self.shown:
            entry = self.entries[index]
            held[index] = self.held_links.get(entry.name, entry.to_link(self.fixed.get(entry.name, np.nan)))
        return held

    @cached_property
    def coefficients(self) -> Array:
        """The positions of the covariates' estimated coefficients."""
        return np.array([index for index in self.free if self.entries[index].is_coefficient], dtype=int)

    @cached_property
    def free(self) -> Array:
        """The positions that are estimated, in the order that users see them."""
        return np.array([index for index in self.shown if np.isnan(self.held[index])], dtype=int)

    @cached_property
    def by_parameter(self) -> Array:
        """The same positions, grouped by the parameter that they act on, as lifelines lists them."""
        order = ["main", *(parameter.name for parameter in self.parameters)]
        return np.array(sorted(self.free, key=lambda index: order.index(self.entries[index].block)), dtype=int)

    @cached_property
    def _directions(self) -> Array:
        """Slots × slots: how the links move with each stated parameter."""
        directions, size = np.eye(len(self.slots.parameters)), len(self.family.parameters)
        if self.family.rotation is not None:
            directions[:size, :size] = self.family.rotation.T
        return directions

    @cached_property
    def main_loading(self) -> Array:
        """How much each slot's link moves with the main linear predictor."""
        unit = self._directions
        if self.factor is not None:
            return unit[self.factor] * (1 if self.effect == "hazard" else -1)
        if self.effect == "hazard":
            return unit[self.absorption.slots[0]]
        return -np.array([parameter.rate for parameter in self.slots.parameters], dtype=float)

    @cached_property
    def loadings(self) -> Array:
        """Blocks × slots. A slot held at the end of its range stays there."""
        unit = np.eye(len(self.slots.parameters))
        rows = [
            self.main_loading
            if block.is_main
            else (unit if block.strata else self._directions)[self.slots.index(block.target)]
            for block in self.blocks
        ]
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
        vector = np.where(np.isnan(self.held), [np.nan if each.parameter else 0.0 for each in self.entries], self.held)
        for name, value in values.items():
            index = self.position(name)
            if index in self.free:
                vector[index] = self.entries[index].to_link(value) if self.entries[index].allows(value) else np.nan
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
        """The model with only some of its formulas, and with neither strata nor a penalty."""
        return self.with_blocks([block for block in self.blocks if block.target in targets and not block.strata])

    def with_blocks(self, blocks: Sequence[Block]) -> Specification:
        """The model with other blocks, the same slots and no penalty. What is held stays so, if it is still there."""
        bare = replace(self, penalty=None, absorbed=(), collinearity=None, settled_absorption=self.absorption)
        changed = replace(bare, blocks=tuple(blocks))
        names = {entry.name for entry in changed.entries}
        fixed, links = ({name: each[name] for name in each if name in names} for each in (self.fixed, self.held_links))
        return replace(changed, fixed=fixed, held_links=links)
