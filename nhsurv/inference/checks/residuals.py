"""Cox-Snell, martingale and deviance residuals, for every kind of row."""

import numpy as np

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT, Sample, from_bounds
from nhsurv.data.rows.subjects import Subjects
from nhsurv.distributions.law import Law
from nhsurv.estimation.fit import Fit
from nhsurv.inference.permits import MODEL_FREE_CHECK
from nhsurv.inference.quantities.cohort import law_of
from nhsurv.inference.quantities.frailties import AtEntry, of_groups


def _law_within_groups(fit: Fit, sample: Sample) -> Law:
    """Each row's law; with a frailty, at that of its group."""
    groups = sample.frailty_groups
    return law_of(fit, sample.designs, log_frailties=None if groups is None else np.log(of_groups(fit, sample))[groups])


def _cumulative_hazards(law: Law, sample: Sample) -> tuple[Array, Array]:
    """The hazard met between each row's entry and the two ends of the interval that holds its event.

    A right-truncated row's is that of its lifetime given that it ends by the limit.
    """
    with np.errstate(all="ignore"):
        at_entry = law.cumulative(sample.entries)

        def since_entry(time: Array) -> Array:
            return np.maximum(law.cumulative(time) - at_entry, 0.0)

        lower, upper = map(since_entry, sample.bounds())
        if sample.right_truncation is not None:
            seen = np.where(np.isinf(sample.right_truncation), 1.0, -np.expm1(-since_entry(sample.right_truncation)))
            # An event on its limit would have an infinite residual, so it stays half a subject's share short of that.
            is_capped = (sample.kind == EXACT) & np.isfinite(sample.right_truncation)
            most = np.where(is_capped, 1 - 0.5 / max(sample.size, 1.0), 1.0)
            lower, upper = (-np.log1p(-np.minimum(-np.expm1(-end) / seen, most)) for end in (lower, upper))
    # A censored row's interval is open even where the law's cumulative hazard is bounded.
    return lower, np.select([sample.kind == EXACT, sample.kind == RIGHT], [lower, np.inf], np.maximum(upper, lower))


def _joined_spells(sample: Sample, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """A subject's spells up to each event as one row: its two ends, and the row that closes it."""
    order = Subjects(sample).in_order
    closes = ((sample.kind != RIGHT) | sample.last_spells)[order]
    runs = np.cumsum(closes) - closes
    earlier = np.bincount(runs, np.where(closes, 0.0, lower[order]))
    return earlier + lower[order][closes], earlier + upper[order][closes], order[closes]


def on_exponential_scale(fit: Fit) -> Sample:
    """The data as Cox-Snell residuals with their censoring: a unit exponential sample, if the model is true.

    A frailty is integrated out, given what was known at each row's entry.
    """
    MODEL_FREE_CHECK.require(fit, "A check by Cox-Snell residuals")
    sample, at_entry = fit.sample, AtEntry(fit)
    lower, upper = map(at_entry.met, _cumulative_hazards(at_entry.own_law(sample.designs), fit.equivalent(sample)))
    weights = sample.weights
    if sample.subjects is not None:
        lower, upper, rows = _joined_spells(sample, lower, upper)
        weights = None if weights is None else weights[rows]
    mapped = from_bounds(lower, upper)
    return Sample(mapped.time, mapped.kind, mapped.upper, weights=weights, sampling=sample.sampling)


def _of_excess(law: Law, sample: Sample, cumulative: Array) -> dict[str, Array]:
    """An event counts by the excess hazard's share of the total."""
    assert sample.background is not None
    failed = sample.kind == EXACT
    ratio = np.where(failed, sample.background / np.exp(law.log_hazard(sample.time)), np.inf)
    best_factor = np.maximum(1 / cumulative - ratio, 0.0)  # on this row's excess hazard
    gain = np.log((ratio + best_factor) / (ratio + 1)) - (best_factor - 1) * cumulative
    martingale = 1 / (1 + ratio) - cumulative
    return {"martingale": martingale, "deviance": _deviance(martingale, np.where(np.isfinite(ratio), gain, cumulative))}


def _of_excess_within(sample: Sample, lower: Array, upper: Array) -> dict[str, Array]:
    """The same for events in intervals. The martingale residual is the score for a factor on the excess hazard."""
    assert sample.background is not None
    own, known = upper - lower, sample.background * np.diff(sample.bounds(), axis=0)[0]

    def log_likelihood(factor: Array | float) -> Array:
        return np.log(-np.expm1(-factor * own - known)) - factor * lower

    best_factor = np.where(own > 0, np.maximum(np.log1p(own / lower) - known, 0.0) / own, 0.0)
    best = np.where(best_factor < np.inf, log_likelihood(best_factor), 0.0)
    martingale = np.nan_to_num(own / np.expm1(own + known)) - lower
    return {"martingale": martingale, "deviance": _deviance(martingale, best - log_likelihood(1.0))}


def _deviance(martingale: Array, shortfall: Array) -> Array:
    """`shortfall` is how far a row's log-likelihood lies below the best that any model could give it."""
    return np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0.0))


def _of_bounds(lower: Array, upper: Array, kind: Array) -> dict[str, Array]:
    """An event known only to an interval gets the residual expected within it (Farrington 2000)."""
    width, is_known = upper - lower, np.isin(kind, (EXACT, RIGHT))
    within = np.where(width > 0, 1 - np.nan_to_num(width / np.expm1(width), nan=0.0), 0.0)
    cox_snell = np.where(is_known, lower, lower + within)
    martingale = (kind != RIGHT) - cox_snell
    of_interval = lower - np.log(-np.expm1(-width))
    shortfall = np.select([kind == EXACT, is_known], [-martingale - np.log(lower), lower], of_interval)
    return {"cox_snell": cox_snell, "martingale": martingale, "deviance": _deviance(martingale, shortfall)}


def residuals(fit: Fit, sample: Sample, kind: str) -> Array:
    """One for each row. With a frailty they are taken at each group's posterior mean."""
    check_choice("residual", kind, ("cox_snell", "martingale", "deviance"))
    if kind == "cox_snell":
        MODEL_FREE_CHECK.require(fit, "A Cox-Snell residual")
    law, sample = _law_within_groups(fit, sample), fit.equivalent(sample)
    lower, upper = _cumulative_hazards(law, sample)
    with np.errstate(all="ignore"):
        if sample.background is None:
            return _of_bounds(lower, upper, sample.kind)[kind]
        within = _of_excess_within(sample, lower, upper)[kind]
        return np.where(sample.kind > RIGHT, within, _of_excess(law, sample, lower)[kind])


def expected_exposure(fit: Fit) -> Array:
    """The fitted law's hazard that each row is expected to have met, given what is known of its event."""
    sample = fit.equivalent(fit.sample)
    with np.errstate(all="ignore"):
        return _of_bounds(*_cumulative_hazards(_law_within_groups(fit, fit.sample), sample), sample.kind)["cox_snell"]


def deviance_by_subject(fit: Fit) -> tuple[Array, Array]:
    """Deviance residuals with each subject's spells joined up to an event, and the row that closes each."""
    sample = fit.sample
    if sample.subjects is None or sample.background is not None:
        return residuals(fit, sample, "deviance"), np.arange(len(sample))
    by_spell = _cumulative_hazards(_law_within_groups(fit, sample), fit.equivalent(sample))
    lower, upper, rows = _joined_spells(sample, *by_spell)
    with np.errstate(all="ignore"):
        return _of_bounds(lower, upper, sample.kind[rows])["deviance"], rows
