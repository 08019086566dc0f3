"""What is fitted: a family, its extensions, the covariates that act on them, and the values that are held."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from nhsurv._errors import DataError, check_choice
from nhsurv.data.rows.labels import Labels
from nhsurv.families.definition import Definition
from nhsurv.families.extensions import INTERCEPT, extended, rebased
from nhsurv.model.absorption import Absorption
from nhsurv.model.blocks import Block
from nhsurv.model.layout import Layout
from nhsurv.model.options import EFFECTS, Shrinkage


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
    covariates_change: bool = False  # between the spells of some subject
    fails_repeatedly: bool = False  # some subject is followed beyond an event

    def __post_init__(self) -> None:
        check_choice(f"{self.family.name} effect", self.effect, dict.fromkeys((*EFFECTS, self.family.effect)))
        if self.effect == "exposure" and (self.family.threshold is not None or self.family.cuts):
            raise DataError(
                f"effect='exposure' cannot be combined with {self.family.name}: a threshold or a cut is a time that "
                "all rows share, and each would have a clock of its own. Use a family without one."
            )
        if self.effect == "scale" and self.family.cuts and any(block.is_main for block in self.blocks):
            raise DataError(
                f"effect='scale' cannot be combined with {self.family.name}: an effect on time would move the cuts. "
                "Use effect='hazard'."
            )
        entries = self.layout.entries
        for names in ([entry.label for entry in entries], [entry.name for entry in entries]):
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
            entry = self.layout.entries[self.layout.position(name, or_of_all_strata=True)]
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
        held = {self.layout.entries[position].name: float(link) for position, link in links.items()}
        return replace(self, held_links={**self.held_links, **held})

    def lifelines_label(self, target: str, column: str) -> tuple[str, str]:
        """Such as ("scale_", "age")."""
        return f"{self.effect if target == 'main' else target}_", column

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.family, self.slots, self.effect, self.blocks, self._absorption, self.fixed, self.held_links)

    @cached_property
    def _absorption(self) -> Absorption:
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
        own = self.layout.baselines[:, : len(self.family.parameters)].T
        is_held = tuple(not np.isnan(self.layout.held[positions]).all() for positions in own)
        return replace(self, family=rebased(self.family, is_held), settled_absorption=self._absorption)

    @cached_property
    def without_frailty(self) -> Definition:
        """The law of a subject whose frailty is 1."""
        needs_factor = self._absorption.needs_factor(self.family, self.effect)
        law = extended(self.family, self.effect) if needs_factor else self.family
        return law if self.cure is None else extended(law, self.cure)

    @cached_property
    def slots(self) -> Definition:
        """The law of a subject from the population."""
        return self.without_frailty if self.frailty is None else extended(self.without_frailty, "frailty")

    @cached_property
    def given_frailty(self) -> Definition:
        """As `slots`, but the last link is the log of a known frailty."""
        return extended(self.without_frailty, "given_frailty")

    @property
    def is_extended(self) -> bool:
        """Whether the law has parameters besides the family's own."""
        return bool(self.cure or self.frailty)

    @property
    def is_on_time(self) -> bool:
        """Whether the main formula stretches time."""
        return self.effect in ("scale", "exposure")

    @property
    def accumulates(self) -> bool:
        """Whether a subject's earlier covariates bear on its present hazard."""
        return self.effect == "exposure" and any(block.is_main for block in self.blocks)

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
        """Whether covariates act both on the hazard and on a rate that moves it in time, as none does between cuts."""
        on_hazard = self.effect == "hazard" and self.main is not None
        return on_hazard and bool(self.blocks_on_rates) and not self.family.cuts

    @property
    def main(self) -> Block | None:
        return next((block for block in self.blocks if block.target == "main"), None)

    @property
    def has_offset(self) -> bool:
        return any(block.target == "offset" for block in self.blocks)

    @property
    def strata(self) -> Labels | None:
        return next((block.strata for block in self.blocks if block.strata), None)

    def keeping(self, targets: Sequence[str]) -> Specification:
        """The model with only some of its formulas, and with neither strata nor a penalty."""
        return self.with_blocks([block for block in self.blocks if block.target in targets and not block.strata])

    def with_blocks(self, blocks: Sequence[Block]) -> Specification:
        """The model with other blocks, the same slots and no penalty. What is held stays so, if it is still there."""
        bare = replace(self, penalty=None, absorbed=(), collinearity=None, settled_absorption=self._absorption)
        changed = replace(bare, blocks=tuple(blocks))
        names = {entry.name for entry in changed.layout.entries}
        fixed, links = ({name: each[name] for name in each if name in names} for each in (self.fixed, self.held_links))
        return replace(changed, fixed=fixed, held_links=links)
