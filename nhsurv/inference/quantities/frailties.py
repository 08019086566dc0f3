"""What a shared frailty fit says of its groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.sample import EXACT, Sample
from nhsurv.data.rows.subjects import Subjects
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.quantities.cohort import law_of
from nhsurv.model.contributions import posterior_frailties
from nhsurv.model.groups import continuing


def of_groups(fit: Fit, sample: Sample) -> Array:
    """The posterior mean frailty of each group of these rows, at the estimates."""
    return posterior_frailties(fit.specification, sample, fit.vector)


def group_events(fit: Fit) -> Array:
    sample = fit.sample
    assert sample.frailty_groups is not None
    return np.bincount(sample.frailty_groups, sample.counts * (sample.kind == EXACT))


@dataclass(frozen=True, eq=False)
class AtEntry:
    """The fitted rows' laws, given what was known at each one's entry.

    That is that its group had lived to its late entries, and the row's own history: d events, in an exposure that adds
    up to A with the group's. The frailty is then gamma with shape 1/θ + d and rate 1/θ + A. So a row that would meet
    the hazard ΔH at a frailty of 1 meets (1/θ + d)·log(1 + θΔH/(1 + θA)). Without a frailty it meets ΔH.
    """

    fit: Fit

    def own_law(self, designs: Sequence[Array]) -> Law:
        """At a frailty of 1."""
        return law_of(self.fit, designs, log_frailties=np.zeros(1))

    @cached_property
    def _events_and_exposure(self) -> tuple[Array, Array]:
        sample, frailty, owners = self.fit.sample, self.fit.specification.frailty, self.fit.histories
        assert frailty is not None
        assert sample.frailty_groups is not None
        groups, law = sample.frailty_groups, self.own_law(sample.designs)
        with np.errstate(all="ignore"):
            at_entry, at_exit = (law.cumulative(each) for each in (sample.entries, sample.time))
        selected = np.bincount(groups, sample.counts * at_entry * ~continuing(sample, frailty))[groups]
        if owners is None:
            return np.zeros(len(sample)), selected
        counts = sample.counts if sample.subjects is None else 1.0  # a subject's count is of others like it
        in_order = Subjects(sample).end_to_end(owners) if self.fit.has_gap_times else sample
        events, exposure = (
            Subjects(in_order).before_entry(owners, counts * each)
            for each in (sample.kind == EXACT, at_exit - at_entry)
        )
        return events, selected + exposure

    def met(self, own: Array, rows: Array | slice = slice(None)) -> Array:
        """The hazard that some rows meet, from their `own` ΔH since entry (…, rows)."""
        if self.fit.specification.frailty is None:
            return own
        variance = np.exp(max(self.fit.log_frailty_variance, -SAFE_LOG))
        events, exposure = (each[rows] for each in self._events_and_exposure)
        return (1 / variance + events) * np.log1p(variance * own / (1 + variance * exposure))


def frailties(fit: Fit) -> pd.Series:
    """The posterior mean frailty of each fitted group, by its label."""
    frailty = fit.specification.frailty
    if frailty is None:
        raise AttributeError("Only a fit with a frailty has frailties. Pass frailty=, or frailty_col= in lifelines.")
    index = pd.Index(frailty.groups.levels).set_names(list(frailty.groups.columns))
    return pd.Series(of_groups(fit, fit.sample), index=index, name="frailty")


def fitted_groups(fit: Fit) -> Labels:
    """Those that a prediction's `group=` can name."""
    if fit.specification.frailty is None:
        raise ValueError("group= names a group of a frailty model, and this fit has no frailty. Leave it out.")
    return fit.specification.frailty.groups
