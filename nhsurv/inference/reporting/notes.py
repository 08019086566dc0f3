"""What the reader of a summary needs to know beyond its numbers."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from nhsurv.estimation.diagnosis import listing, unit_note
from nhsurv.estimation.fit import Fit
from nhsurv.families.extensions import CURE
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.permits import BAND
from nhsurv.model.blocks import Block
from nhsurv.model.entry import Entry
from nhsurv.model.specification import Specification
from nhsurv.search.mixtures import are_in_order

_TYPICAL_LOGS = np.linspace(-3, 1, 9)  # of H; and of time, for a family at its generic point
# Of a positive coefficient, by effect. One on time means a longer life.
_MEANINGS = {"hazard": "a higher hazard and a shorter life", "odds": "a shorter life", "probit": "a shorter life"}
_WITH_EXPOSURE = "Covariates change over time, by cumulative exposure: the age that a subject has reached carries over."
_WITHOUT_EXPOSURE = (
    "Covariates change over time, and the hazard is that of their present values, as if those had always held. For "
    "damage that carries over, as in a step-stress test, pass effect='exposure'."
)
_METHODS = {
    "profile": "Intervals and tests are from the profile likelihood: z is the signed root of the likelihood ratio.",
    "wald": "Intervals and tests are Wald's.",
    "chi-squared": "Intervals and tests are from chi-squared, since only one rate is estimated.",
}


def enlarged_into(specification: Specification) -> str | None:
    """The law that the family becomes with an estimated intercept on its hazard, if it has one."""
    estimated = (specification.layout.entries[index] for index in specification.layout.free)
    has_intercept = any(entry.parameter is None and not entry.is_coefficient for entry in estimated)
    return specification.family.enlarged_title if has_intercept and specification.effect == "hazard" else None


def _variables(block: Block) -> list[str]:
    return list(block.formula.variables if block.formula else block.columns)


def _ratio(specification: Specification) -> str | None:
    """What exp(coef) is for a covariate of the main formula alone, if it has a name."""
    family, effect = specification.family, specification.effect
    if effect == "hazard":
        return "hazard ratio of the excess" if specification.excess else "hazard ratio"
    if effect in ("odds", "probit"):
        return "ratio of the odds of having failed" if effect == "odds" else None
    if effect == "scale" and specification.covariates_change:  # the hazard jumps, and no time is stretched
        return None
    if specification.layout.factor is None and not (family.without_threshold or family).is_scale_family:
        return None
    return "time ratio" if family.threshold is None else "ratio of the times from the threshold on"


def _on_parameters_too(specification: Specification, main: Block) -> list[str]:
    own = specification.family.parameter_names
    others = (each for each in specification.blocks if each.target in own and not each.strata)
    elsewhere = {name for each in others for name in _variables(each)}
    return [name for name in _variables(main) if name in elsewhere]


def ratio_name(specification: Specification, entries: Sequence[Entry]) -> str:
    """What exp(coef) is for all of those entries."""
    main = specification.main
    are_main = main and all(entry.is_coefficient and entry.block == "main" for entry in entries)
    ratio = _ratio(specification) if main and are_main and not _on_parameters_too(specification, main) else None
    return ratio.capitalize() if ratio else "exp(coef)"


def _main_effect(specification: Specification, main: Block) -> Iterator[str]:
    among, ratio = "", _ratio(specification)
    if specification.cure:
        among = " among the uncured" if specification.cure == "mixture" else " in the family's own curve"
    meaning = _MEANINGS.get(specification.effect, "a longer life")
    if ratio is None:
        is_probit = specification.effect == "probit"
        effect = (
            "it is added to the probit of the share that has failed" if is_probit else "exp(coef) divides every rate"
        )
        yield f"A positive coefficient means {meaning}{among}; {effect}."
        return
    twice = _on_parameters_too(specification, main)
    if len(twice) < len(_variables(main)) or not twice:
        yield f"A positive coefficient means {meaning}{among}; exp(coef) is a {ratio}."
    if twice:
        yield (
            f"For {listing(twice)}, exp(coef) is not a {ratio}, because it acts on a parameter too. Compare "
            "predictions, with versus=."
        )


def _direction(fit: Fit, name: str) -> str:
    """What a rise in a parameter does to life, if that is the same at all typical times.

    Not every rate shortens life, as extexp's beta does not. What a mixture's share does depends on the estimates.
    """
    family = fit.specification.family
    fitted = list(fit.point[fit.layout.baselines[0, : len(family.parameters)]])
    links = fitted if family.parts else family.generic_links()
    with np.errstate(all="ignore"):
        times = family.log_time(_TYPICAL_LOGS, links) if family.parts else _TYPICAL_LOGS
        slopes = family.evaluate("log_cumulative", times, links, 1)[1 + family.index(name)]
    is_steady = (slopes > 0).all() or (slopes < 0).all()
    return f", which means a {'shorter' if slopes[0] > 0 else 'longer'} life" if is_steady else ""


def _parameter_effect(fit: Fit, block: Block) -> str:
    specification, name = fit.specification, block.target
    if name == CURE and specification.cure == "mixture":
        return "A positive coefficient on cure means a larger cured share; exp(coef) is an odds ratio of cure."
    if name == CURE and specification.cure:
        others = {variable for each in specification.blocks if each is not block for variable in _variables(each)}
        proviso = "" if others.isdisjoint(_variables(block)) else " for a covariate that is in no other formula"
        return f"A positive coefficient on cure means a smaller cured share; exp(coef) is a hazard ratio{proviso}."
    return f"A positive coefficient on {name} raises {name}{_direction(fit, name)}."


def _effects(fit: Fit) -> Iterator[str]:
    specification = fit.specification
    for block in specification.blocks:
        if block.target == "main":
            yield from _main_effect(specification, block)
        elif block.target == "offset":
            yield "The model has an offset, which is added to the main linear predictor."
        elif not block.strata:
            yield _parameter_effect(fit, block)
    if specification.covariates_change:
        yield _WITH_EXPOSURE if specification.accumulates else _WITHOUT_EXPOSURE
    if specification.effect == "exposure" and specification.layout.has_intercept:
        yield f"{specification.family.name} has no scale of its own, so the Intercept is the log of one."
    if any(block.origin for block in specification.blocks):
        yield "The main covariates are counted from their means, so the family's parameters are the average subject's."
    absorbed = [name for block in (*specification.blocks, *specification.absorbed) for name in block.absorbed]
    if absorbed:
        yield f"Absorbed by the baseline, as a constant: {', '.join(absorbed)}."


def _parts_are_in_order(fit: Fit) -> bool:
    with np.errstate(all="ignore"):
        return bool(are_in_order(fit.rebased.family, list(fit.point[fit.layout.baselines].T)).all())


def _options(fit: Fit, is_truncated: bool) -> Iterator[str]:
    specification = fit.specification
    if law := enlarged_into(specification):
        yield f"The intercept on the hazard is a further parameter, which enlarges the family to the {law}."
    if specification.strata:
        yield f"Each stratum of {listing(specification.strata.columns)} has its own baseline; coefficients are shared."
    if specification.frailty:
        if len(specification.layout.coefficients):
            yield "The coefficients are conditional on the frailty: they compare subjects within a group."
        cure = " and the cured share are those" if specification.cure else " is that"
        yield f"The baseline{cure} of a frailty of 1. Predictions are for the population, unless group= names one."
    if specification.excess:
        yield (
            "The model is of the hazard in excess of the background. The log-likelihood leaves out the population's "
            "cumulative hazard, a constant, so it compares only with fits that have the same background. Predictions "
            "are net of the background, unless life_table= is given."
        )
    if is_truncated:
        yield "The rows are right-truncated, so what the fit says beyond their limits rests on the family's form alone."
    if specification.penalty:
        yield (
            "The coefficients are penalised, so there are no standard errors, tests or AIC; nhsurv.bootstrap shows "
            "their spread. The log-likelihood is that of the estimates, without the penalty."
        )
    if specification.fixed:
        yield f"Fixed: {', '.join(f'{name} = {value:g}' for name, value in specification.fixed.items())}."
    if specification.fixed and specification.family.has_like_parts and not _parts_are_in_order(fit):
        yield "Part 1 has the longer median here. A fixed value stays with its part, so the parts are not put in order."


def _open_cure(intervals: ParameterIntervals, alpha: float) -> Iterator[str]:
    """A heavy tail can imitate a plateau, and then the share's profile stays open toward 0."""
    fit, layout = intervals.fit, intervals.fit.layout
    shares = [i for i in layout.free if layout.entries[i].parameter and layout.entries[i].block == CURE]
    is_open = np.isinf(intervals.limits(shares, alpha)).any(axis=1) & ~fit.unidentified[shares]
    if is_open.any():
        yield (
            f"The interval of {listing([layout.entries[i].name for i in compress(shares, is_open)])} is open: the "
            "follow-up is too short to tell a cured share from a long tail."
        )


def _method(intervals: ParameterIntervals) -> Iterator[str]:
    fit = intervals.fit
    if fit.k and BAND.permits(fit):
        yield _METHODS[intervals.method]
    if fit.lone.size:
        yield (
            "What rests on a single subject or cluster has no robust error, and so no interval or test. Nearly "
            "everything lacks one if there are no more clusters than parameters."
        )


def notes(intervals: ParameterIntervals, alpha: float, *, is_truncated: bool = False) -> list[str]:
    """A fit without its data cannot tell whether they were truncated."""
    fit, specification = intervals.fit, intervals.fit.specification
    found = [*_method(intervals), *filter(None, [specification.family.remark])]
    found += [*_effects(fit), *_options(fit, is_truncated)]
    if fit.k:
        found.append(fit.diagnosis.message)
    found += _open_cure(intervals, alpha)
    return found + unit_note(specification.family, fit.k > 0) + _slopes_without_levels(specification)


def _slopes_without_levels(specification: Specification) -> list[str]:
    """A covariate x on a spline's gamma1 adds x·log t, so another unit of time adds a multiple of x to gamma0."""
    if specification.family.basis is None or specification.family.parents:
        return []
    pairs = list(zip(specification.blocks, specification.layout.loadings, strict=True))
    on_level = {column for block, loading in pairs if loading[0] for column in block.columns}
    on_slope = [column for block, _ in pairs if block.target == "gamma1" for column in block.columns]
    if not (lone := [column for column in on_slope if column not in on_level]):
        return []
    return [
        f"With {listing(lone)} on gamma1 but not on gamma0, the curves must cross at time 1, so this fit depends on "
        "the unit of time. Put the same formula on gamma0."
    ]


def further_counts(tally: Mapping[str, float]) -> dict[str, float]:
    """Those that the head of a summary shows beside the subjects and events. Right censoring alone needs none."""
    kinds = ["exact", "left", "interval", "right"] if tally.get("left") or tally.get("interval") else []
    return {name: tally[name] for name in ("spells", "groups", *kinds) if tally.get(name)}


def model_facts(specification: Specification) -> list[tuple[str, str]]:
    """For the head of a summary: the family, and what the model adds to it."""
    law = enlarged_into(specification)
    facts = [("family", specification.family.name + (f", enlarged to {law}" if law else ""))]
    if specification.cure:
        facts.append(("cure model", specification.cure))
    if specification.frailty:
        facts.append(("frailty", "gamma, recurrent" if specification.is_recurrent else "gamma"))
    if specification.excess:
        facts.append(("hazard", "excess"))
    return facts
