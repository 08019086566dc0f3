"""What the reader of a summary needs to know beyond its numbers."""

from collections.abc import Iterator

import numpy as np

from nhsurv.estimation.diagnosis import listing, unit_note
from nhsurv.estimation.fit import Fit
from nhsurv.families.extensions import CURE
from nhsurv.inference.permits import BAND, PROFILE
from nhsurv.inference.reporting.parameters import Limits
from nhsurv.model.blocks import Block
from nhsurv.model.specification import Specification
from nhsurv.search.mixtures import are_in_order

_TYPICAL_LOGS = np.linspace(-3, 1, 9)  # of H; and of time, for a family at its generic point


def enlarged_into(specification: Specification) -> str | None:
    """The law that the family becomes with an estimated intercept on its hazard, if it has one."""
    estimated = (specification.entries[index] for index in specification.free)
    has_intercept = any(entry.parameter is None and not entry.is_coefficient for entry in estimated)
    return specification.family.enlarged_title if has_intercept else None


def _variables(block: Block) -> list[str]:
    return list(block.formula.variables if block.formula else block.columns)


# By effect: what a positive coefficient means, and what its exponential is.
_MEANINGS = {
    "scale": ("a longer life", "time ratio"),
    "hazard": ("a higher hazard and a shorter life", "hazard ratio"),
    "odds": ("a shorter life", "ratio of the odds of having failed"),
    "probit": ("a shorter life", ""),
}


def _main_effect(specification: Specification, main: Block) -> Iterator[str]:
    among = ""
    if specification.cure:
        among = " among the uncured" if specification.cure == "mixture" else " in the family's own curve"
    meaning, ratio = _MEANINGS.get(specification.effect, _MEANINGS["scale"])
    if specification.family.threshold is not None and ratio == "time ratio":
        ratio = "ratio of the times from the threshold on"
    if specification.excess and specification.effect == "hazard":
        ratio = "hazard ratio of the excess"
    if not ratio:
        yield f"A positive coefficient means {meaning}{among}; it is added to the probit of the share that has failed."
        return
    plain = specification.family.without_threshold or specification.family
    if specification.effect == "scale" and specification.factor is None and not plain.is_scale_family:
        yield f"A positive coefficient means {meaning}{among}; exp(coef) divides every rate."
        return
    own = specification.family.parameter_names
    elsewhere = {
        name for each in specification.blocks if each.target in own and not each.strata for name in _variables(each)
    }
    twice = [name for name in _variables(main) if name in elsewhere]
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
    fitted = list(fit.point[fit.specification.baselines[0, : len(family.parameters)]])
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
    if any(block.origin for block in specification.blocks):
        yield "The main covariates are counted from their means, so the family's parameters are the average subject's."
    absorbed = [name for block in (*specification.blocks, *specification.absorbed) for name in block.absorbed]
    if absorbed:
        yield f"Absorbed by the baseline, as a constant: {', '.join(absorbed)}."


def _parts_are_in_order(fit: Fit) -> bool:
    with np.errstate(all="ignore"):
        return bool(are_in_order(fit.rebased.family, list(fit.point[fit.specification.baselines].T)).all())


def _options(fit: Fit, is_truncated: bool) -> Iterator[str]:
    specification = fit.specification
    if law := enlarged_into(specification):
        yield f"The intercept on the hazard is a further parameter, which enlarges the family to the {law}."
    if specification.strata:
        yield f"Each stratum of {listing(specification.strata.columns)} has its own baseline; coefficients are shared."
    if specification.frailty:
        if len(specification.coefficients):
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


def _open_cure(fit: Fit, profiled: Limits) -> Iterator[str]:
    """A heavy tail can imitate a plateau, and then the share's profile stays open toward 0."""
    shares = (entry.name for entry in fit.estimated if entry.parameter and entry.block == CURE)
    identified = (name for name in shares if name not in fit.diagnosis.unidentified)
    open_ones = [name for name in identified if np.isinf(profiled.get(name, 0.0)).any()]
    if open_ones:
        yield (
            f"The profile interval of {listing(open_ones)} is open: the follow-up is too short to tell a cured "
            "share from a long tail."
        )


def _methods(fit: Fit, profiled: Limits) -> Iterator[str]:
    names = list(
        dict.fromkeys(each.block if each.stratum else each.name for each in fit.estimated if each.name in profiled)
    )
    if fit.is_near_limit and len(profiled) >= fit.k > 0:
        yield "The intervals are profile-likelihood intervals, which hold at a limit too. Errors and tests are Wald's."
    elif names:
        yield f"For {listing(names)}, the interval is a profile-likelihood interval."


def notes(fit: Fit, profiled: Limits | None = None, *, is_truncated: bool = False) -> list[str]:
    """`profiled` holds the profile limits that the summary shows. A fit without its data cannot tell the last."""
    specification, diagnosis = fit.specification, fit.diagnosis
    found = [*_methods(fit, profiled or {}), *filter(None, [specification.family.remark])]
    found += [*_effects(fit), *_options(fit, is_truncated)]
    if fit.k:
        found.append(diagnosis.message)
    found += _open_cure(fit, profiled or {})
    if fit.is_near_limit and BAND.permits(fit) and not PROFILE.permits(fit):
        found.append(
            "Intervals of predictions are Wald's here, which cover too rarely so near a limit. Use nhsurv.bootstrap."
        )
    return found + unit_note(specification.family, fit.k > 0) + _slopes_without_levels(specification)


def _slopes_without_levels(specification: Specification) -> list[str]:
    """A covariate x on a spline's gamma1 adds x·log t, so another unit of time adds a multiple of x to gamma0."""
    if specification.family.basis is None or specification.family.parents:
        return []
    pairs = list(zip(specification.blocks, specification.loadings, strict=True))
    on_level = {column for block, loading in pairs if loading[0] for column in block.columns}
    on_slope = [column for block, _ in pairs if block.target == "gamma1" for column in block.columns]
    if not (lone := [column for column in on_slope if column not in on_level]):
        return []
    return [
        f"With {listing(lone)} on gamma1 but not on gamma0, the curves must cross at time 1, so this fit depends on "
        "the unit of time. Put the same formula on gamma0."
    ]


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
