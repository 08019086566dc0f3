"""Where each parameter lies in a model's vector, and how the vector makes a row's links.

The *vector* has every coefficient, block by block, and then the link of every *slot*. The slots are the family's
parameters; then a factor on the hazard or on time, where no parameter can carry the main formula; then the cured share
and the frailty variance. With strata, a slot is held at 0 and a block of indicators holds its link in each stratum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import unknown_name
from nhsurv._types import Array
from nhsurv.families.definition import Definition
from nhsurv.families.extensions import INTERCEPT
from nhsurv.families.parameter import Parameter
from nhsurv.model.absorption import Absorption
from nhsurv.model.blocks import Block
from nhsurv.model.entry import Entry


@dataclass(frozen=True, eq=False)
class Layout:
    """The one object that answers questions of position. Ask a `Specification` for it.

    Users see the `shown` positions. Of those, the `free` ones are estimated, and of those the `coefficients` multiply a
    covariate. The `baselines` hold the law at covariates 0.
    """

    family: Definition
    law: Definition  # the family with its extensions, whose parameters are the slots
    effect: str
    blocks: tuple[Block, ...]
    absorption: Absorption
    fixed: Mapping[str, float]
    held_links: Mapping[str, float]

    @cached_property
    def factor(self) -> int | None:
        """The slot of the factor on the hazard or on time, if no parameter can carry the main formula."""
        return len(self.family.parameters) if self.absorption.needs_factor(self.family, self.effect) else None

    @property
    def has_intercept(self) -> bool:
        """Whether that factor is estimated, because the family's own parameters cannot take it up."""
        if self.effect == "exposure":
            return self.factor is not None and self.family.depends_on_unit
        return self.effect == "hazard" and not self.absorption.slots

    @property
    def has_idle_factor(self) -> bool:
        """Whether a factor on the hazard is held at 1, because they can."""
        return self.effect == "hazard" and self.factor is not None and not self.has_intercept

    @property
    def level_slots(self) -> list[int]:
        """The slots that take up a constant factor on H, if any can."""
        is_on_hazard = self.has_intercept and self.effect == "hazard"
        return [len(self.family.parameters)] if is_on_hazard else list(self.absorption.slots)

    def times_hazard(self, links: Sequence[Array], log_factor: Array) -> list[Array]:
        """The slots' links once the `level_slots` have taken up that factor."""
        size = len(self.family.parameters)
        if self.level_slots == [size]:
            return [link + log_factor if slot == size else link for slot, link in enumerate(links)]
        return [*self.absorption.absorb(self.family, links[:size], log_factor), *links[size:]]

    def absorbs_shift(self, loading: Array) -> bool:
        """Whether the baseline can make up for a constant that is added to a linear predictor with that loading."""
        is_free = np.array([np.isnan(self.held[positions]).all() for positions in self.baselines.T])
        if not (self.has_idle_factor and loading[self.factor]):
            return bool(is_free[loading != 0].all())
        # The factor must move the links of all rows alike: here two rows, which differ wherever covariates act.
        targets = {block.target for block in self.blocks if not block.strata}
        is_moved = [name in targets for name in self.family.parameter_names]
        links = np.array(self.family.generic_links())[:, None] + np.outer(is_moved, [0, 1])
        moves = np.array(self.times_hazard(list(links), np.ones(2))) - links
        return bool(is_free[self.level_slots].all() and np.allclose(moves[:, 0], moves[:, 1], rtol=1e-9, atol=0))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that users name: the family's, the cured share and the frailty variance."""
        return tuple(each for slot, each in enumerate(self.law.parameters) if slot != self.factor)

    def position(self, name: str, or_of_all_strata: bool = False) -> int:
        """The place in the vector of a parameter or coefficient. `lambda` and `lambda_` mean the same."""
        among = [*self.shown, *self._shown_slots] if or_of_all_strata else self.shown
        known = {self.entries[index].name: index for index in among}
        plain = str(name).removesuffix("_")
        if name not in known and not (plain in known and self.entries[known[plain]].parameter):
            raise ValueError(unknown_name(f"{self.family.name} parameter", name, known))
        return known[name if name in known else plain]

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        slots = [
            Entry(INTERCEPT, INTERCEPT) if slot == self.factor else Entry(each.label, each.name, each, each.name)
            for slot, each in enumerate(self.law.parameters)
        ]
        entries = []
        for block in self.blocks:
            for column in block.columns:
                if block.strata:
                    entries.append(slots[self.law.index(block.target)].in_stratum(column))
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
    def first_slot(self) -> int:
        """Where the slots begin in the vector, after the blocks."""
        return sum(len(block.columns) for block in self.blocks)

    @property
    def threshold(self) -> int | None:
        """The position of the time before which nothing fails, if the family has one."""
        return None if self.family.threshold is None else self.first_slot + self.family.threshold

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's place in the vector."""
        ends = np.cumsum([0, *(len(block.columns) for block in self.blocks)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def by_column(self, by_block: Any) -> Array:
        """From a value for each block to one for each position before the slots."""
        return np.repeat(by_block, [len(block.columns) for block in self.blocks], axis=0)

    @cached_property
    def baselines(self) -> Array:
        """Strata × slots: the position that holds each link at covariates 0. Without strata there is one row."""
        strata = next((block.strata for block in self.blocks if block.strata), None)
        count = 1 if strata is None else len(strata.levels)
        positions = np.tile(np.arange(self.first_slot, len(self.entries)), (count, 1))
        for block, span in zip(self.blocks, self.spans, strict=True):
            is_held = block.target in self.fixed or (block.target == INTERCEPT and not self.has_intercept)
            if block.strata and not is_held:
                positions[:, self.law.index(block.target)] = range(span.start, span.stop)
        return positions

    @cached_property
    def _shown_slots(self) -> list[int]:
        slots = range(len(self.law.parameters))
        return [self.first_slot + slot for slot in slots if slot != self.factor or self.has_intercept]

    @cached_property
    def shown(self) -> list[int]:
        """The positions that users see, in the order they see them: intercepts, coefficients, parameters."""
        by_slot = self.baselines[:, np.subtract(self._shown_slots, self.first_slot)]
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
    def slots_at_end(self) -> Array:
        """For each slot, whether it is held at the end of its range, where nothing moves it."""
        return np.isinf(self.held[self.first_slot :])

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
        directions, size = np.eye(len(self.law.parameters)), len(self.family.parameters)
        if self.family.rotation is not None:
            directions[:size, :size] = self.family.rotation.T
        return directions

    @cached_property
    def main_loading(self) -> Array:
        """How much each slot's link moves with the main linear predictor."""
        unit = self._directions
        if self.factor is not None:
            return unit[self.factor] * (-1 if self.effect == "scale" else 1)
        if self.effect == "hazard":
            return unit[list(self.absorption.slots)].sum(axis=0)
        if self.effect == self.family.effect and self.family.effect_slots:
            return unit[list(self.family.effect_slots)].sum(axis=0)
        return -np.array([parameter.rate for parameter in self.law.parameters], dtype=float)

    @cached_property
    def loadings(self) -> Array:
        """Blocks × slots."""
        unit = np.eye(len(self.law.parameters))
        rows = [
            self.main_loading
            if block.is_main
            else (unit if block.strata else self._directions)[self.law.index(block.target)]
            for block in self.blocks
        ]
        return np.reshape(rows, (len(rows), len(unit))) * ~self.slots_at_end

    @cached_property
    def clock(self) -> tuple[int, float]:
        """For an effect on time: a slot, and the multiple of its link that is the log of the speed of ageing."""
        loading = self.main_loading * ~self.slots_at_end
        slot = int(np.abs(loading).argmax())
        return slot, float(-1 / loading[slot])

    def log_speed(self, vector: Array, designs: Sequence[Array]) -> Array:
        """−x′β but for a constant of the baseline, with the shape of `links`."""
        slot, multiple = self.clock
        return multiple * self.links(vector, designs)[slot]

    def links(self, vector: Array, designs: Sequence[Array]) -> list[Array]:
        """Every slot's link, for vectors (…, P) and designs (…, rows, columns); shapes broadcast to (…, rows)."""
        links = [vector[..., index, None] for index in range(self.first_slot, vector.shape[-1])]
        for design, span, loading in zip(designs, self.spans, self.loadings, strict=True):
            if loading.any():
                predictor = (design @ vector[..., span, None])[..., 0]
                for slot in np.flatnonzero(loading):
                    links[slot] = links[slot] + loading[slot] * predictor
        return links

    def chain(self, by_links: Sequence[Array], designs: Sequence[Array]) -> Array:
        """Derivatives by the slots' links (…, rows) as derivatives by the vector (…, rows, P)."""
        stacked = np.stack(np.broadcast_arrays(*by_links), axis=-1)
        stacked[..., self.slots_at_end] = 0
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
