"""What the search found, in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from nhsurv._storage import Stored
from nhsurv.families.definition import Definition, Limit
from nhsurv.families.parameter import THRESHOLD
from nhsurv.model.specification import Specification

_MOST_LISTED = 6  # names in one sentence; `Diagnosis.unidentified` has them all
_SHOWN_GAP = 0.005  # the least difference in log-likelihood that two decimals show


@dataclass(frozen=True)
class Maximum:
    """Another peak of the likelihood, with its parameters on their natural scale."""

    log_likelihood: float
    params: dict[str, float]
    status: str


@dataclass(frozen=True)
class Diagnosis(Stored):
    """What kind of maximum a fit found.

    Attributes
    ----------
    status : str
        ``"converged"`` for a regular interior maximum; ``"limit"`` for a model at or toward the boundary of the
        parameter space; ``"edge"`` for a hard-edge artefact, where nothing regular was found.
    limit : str or None
        The name of the limiting model, where it is known.
    unidentified : list of str
        The parameters and coefficients that have no standard error.
    other_maxima : list
        Rival peaks within two log-likelihood units, each with `log_likelihood`, `params` and `status`.
    message : str
        All of this in plain words.
    barely_bounded : list of str
        At a regular maximum that is nearly a limit, the parameters whose links have a standard error above 4.
    known_from : float
        The first entry, at a limit where the data do not determine the chance of surviving to it. Otherwise 0.
    """

    _kind = "diagnosis"

    status: str
    limit: str | None
    unidentified: list[str]
    other_maxima: list[Maximum]
    message: str
    barely_bounded: list[str] = field(default_factory=list)
    known_from: float = 0.0
    _warning: str = field(default="", repr=False, compare=False)  # the message in brief, unless the fit is regular

    def __str__(self) -> str:
        return self.message


def store(diagnosis: Diagnosis) -> dict[str, Any]:
    return asdict(diagnosis)


def restore(state: dict[str, Any]) -> Diagnosis:
    return replace(Diagnosis(**state), other_maxima=[Maximum(**rival) for rival in state["other_maxima"]])


@dataclass(frozen=True)
class Findings:
    """What `describe` puts into words."""

    specification: Specification
    status: str
    log_likelihood: float
    rivals: Sequence[Maximum]
    edge_above: bool  # whether an edge is higher than the fit
    moves: Mapping[str, str] = field(default_factory=dict)  # unidentified parameter → the end that it ran to, or ""
    coefficients: Sequence[str] = ()  # the unidentified ones
    limit: Limit | None = None
    limiting_log_likelihood: float | None = None  # of the family that is named for the limit
    is_slow: bool = False  # the search ended short of the limit
    is_on_constraint: bool = False
    barely_bounded: Mapping[str, float] = field(default_factory=dict)  # parameter → the standard error of its link
    small_part: tuple[int, float] | None = None  # of a mixture: its number, and its few events
    cancelling: Sequence[str] = ()  # covariates with huge effects both on the hazard and on a rate
    empty_strata: Sequence[str] = ()
    empty_levels: Sequence[str] = ()  # of factors
    edge_strata: Sequence[str] = ()
    vanished: Sequence[str] = ()  # "cure" if the cured share ran to 0, and "frailty" if its variance did
    no_excess: bool = False  # the excess hazard ran to 0
    is_truncated: bool = False  # on the right, and the data do not tell how many fail beyond the limits
    known_from: float = 0.0  # as in `Diagnosis`


def unknown_before(entry: float) -> str:
    """Why a fit has no predictions from time 0. The time has all its digits, so that the advice can be followed."""
    return (
        f"Nobody entered before {entry:g}, and the data do not determine the chance of surviving until then. Predict "
        f"for those who have, with given={entry!r} or later (conditional_after in lifelines' methods)."
    )


def listing(words: Sequence[str]) -> str:
    if len(words) > _MOST_LISTED:
        words = [*words[: _MOST_LISTED - 1], f"{len(words) - _MOST_LISTED + 1} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def _regular(findings: Findings) -> Iterator[str]:
    maximum = f"The fit is a regular maximum of the {'penalised ' if findings.specification.penalty else ''}likelihood"
    if not findings.barely_bounded:
        yield f"{maximum}."
        return
    errors = listing([f"{error:.3g}" for error in findings.barely_bounded.values()])
    yield (
        f"{maximum}, but nearly a limit: the data barely bound {listing(list(findings.barely_bounded))} (standard "
        f"error {errors} on the link scale). Do not rely on Wald intervals or on normal draws from the covariance."
    )


def _way_out(findings: Findings) -> Iterator[str]:
    moves = {name: end for name, end in findings.moves.items() if not name.endswith(_suffixes(findings.empty_strata))}
    moved = [f"{name} -> {end}" for name, end in moves.items() if end]
    if moved:
        yield f"The likelihood keeps rising as {listing(moved)}."
    elif moves and not findings.coefficients:
        yield f"The likelihood is flat along a ridge in {listing(list(moves))}."
    if findings.empty_strata:
        yield f"There are no events in the stratum {listing(findings.empty_strata)}, so its baseline is unknown."
    if findings.empty_levels:
        yield f"There are no events where {listing(findings.empty_levels)}."
    if findings.coefficients and "cure" not in findings.vanished:
        yield f"The data do not determine the coefficient of {listing(findings.coefficients)}."


def _suffixes(strata: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"[{title}]" for title in strata)


def _advice(findings: Findings) -> str:
    """What would give estimates to report. It is empty if nothing is known to."""
    specification, limit = findings.specification, findings.limit
    if findings.no_excess:
        return "Check that the background is a hazard in the unit of the times."
    if findings.coefficients and specification.penalty:
        return "Use a stronger penalty."
    if findings.empty_levels or findings.empty_strata:
        return f"Merge that {'level' if findings.empty_levels else 'stratum'} with another."
    if findings.is_truncated:
        return "Right truncation hides how many fail beyond the limits, so hold a rate with fixed= if you know one."
    if findings.vanished:
        return f"Leave {' and '.join(findings.vanished)} out."
    if findings.coefficients:
        return "Drop that term, or use a penalty."
    if findings.is_on_constraint:
        return "Fewer knots may give a regular fit."
    if limit and limit.instead:
        fitter = "FamilyRegressionFitter" if specification.blocks else "FamilyFitter"
        return f"For parameters to report, use {fitter}({limit.instead!r}) instead, or family={limit.instead!r}."
    return "Hold one with fixed=, or look for a simpler family with nhsurv.compare." if not limit else ""


def _at_limit(findings: Findings) -> Iterator[str]:
    if findings.no_excess:
        yield "The excess hazard runs to 0: the background explains every event, so the parameters are unknown."
        yield _advice(findings)
        return
    yield from _way_out(findings)
    if findings.known_from:
        yield unknown_before(findings.known_from)
    limit, higher = findings.limit, findings.limiting_log_likelihood
    if limit:
        yield f"The limiting model is {limit.model}{': ' if limit.remark else ''}{limit.remark}."
    if higher is not None and higher > findings.log_likelihood + _SHOWN_GAP:
        gap = f"has log-likelihood {higher:.2f}, against {findings.log_likelihood:.2f} here"
        if findings.is_slow:
            yield f"The approach is slow: that model {gap}, and its tail and mean may differ from this fit's."
        else:
            yield f"The limit is a special case of that family, which {gap}."
    if "cure" in findings.vanished:
        yield "Either no one is cured, or the follow-up is too short to tell."
    lost = [*findings.coefficients, *findings.moves]
    if not findings.specification.penalty:
        errors = f"There is no standard error for {listing(lost)}; the others" if lost else "The standard errors"
        yield f"{errors} take the limit as known."
    yield _advice(findings)


def _warning_at_limit(findings: Findings) -> str:
    """What holds, what does not, and what to do."""
    specification, lost = findings.specification, [*findings.coefficients, *findings.moves]
    intervals = "" if specification.penalty or specification.method != "mle" else ", and so can their intervals"
    empty = listing([*findings.empty_levels, *findings.empty_strata])
    if findings.no_excess:
        reason = "the background explains every event"
    elif empty:
        reason = f"there are no events where {empty}"
    else:
        reason = "the best fit lies at a limit" + (f" ({findings.limit.model})" if findings.limit else "")
    subject = f"The estimate{'s' * (len(lost) > 1)} of {listing(lost)}" if lost else "Its standard errors"
    verdict = "cannot be used" if findings.known_from else "cannot"
    advice = _advice(findings) or "The summary shows what the data do determine."
    if specification.method != "mle":
        advice = "Hold a parameter, or fit a simpler family."
    usable = f"This {specification.family.name} fit's curves and predictions can be used{intervals}."
    if findings.known_from:
        usable = f"This {specification.family.name} fit has no curve from time 0. {unknown_before(findings.known_from)}"
    return f"{usable} {subject} {verdict}, as {reason}. {advice}"


def _at_edge(findings: Findings) -> Iterator[str]:
    where = f" in the stratum {listing(findings.edge_strata)}" if findings.edge_strata else ""
    if findings.specification.family.threshold is not None and THRESHOLD in findings.moves:
        yield "Do not use this fit: the likelihood has no regular peak at any threshold before the first failure."
        yield "Hold the threshold, as with fixed={'threshold': 0}, or use another family."
        return
    yield f"Do not use this fit: no regular maximum was found{where}."
    yield "It is a hard-edge artefact, which gains likelihood from a jump or a spike in the hazard."
    if findings.specification.penalty and findings.coefficients:
        yield "Use a stronger penalty."
    else:
        first = "Merge that stratum with another, use" if where else "Use"
        yield f"{first} a family with fewer parameters, or hold a shape with fixed=."


def _warning(findings: Findings) -> str:
    if findings.status == "limit":
        return _warning_at_limit(findings)
    return " ".join(_at_edge(findings)) if findings.status == "edge" else ""


def describe(findings: Findings) -> Diagnosis:
    sentences = list({"converged": _regular, "limit": _at_limit, "edge": _at_edge}[findings.status](findings))
    if findings.cancelling and findings.status != "edge":
        sentences.append(
            f"Do not interpret the effects of {listing(findings.cancelling)} on the hazard and on the rate: they are "
            "huge and all but cancel, so they follow the few rows with extreme values, and other such points may be "
            "higher. Keep one of the two effects, or hold one with fixed=."
        )
    elif findings.specification.is_general_hazard and findings.status != "edge":
        sentences.append(
            "This may not be the highest point: with covariates on both the hazard and a rate, their effects can all "
            "but cancel along other ridges. Compare it with the fit that has them on only one of the two."
        )
    if findings.small_part:
        sentences.append(
            "Part {} accounts for only about {:.0f} of the events, so it may be a chance cluster of times. Test it "
            "against one part with lr_test before you interpret it.".format(*findings.small_part)
        )
    if findings.rivals:
        values = listing([f"{rival.log_likelihood:.3f}" for rival in findings.rivals])
        peaks = "Another peak fits" if len(findings.rivals) == 1 else "Other peaks fit"
        sentences.append(f"{peaks} almost as well (log-likelihood {values}); see the diagnosis's other_maxima.")
    if findings.edge_above:
        sentences.append("The likelihood is higher on a hard edge, an artefact that was set aside.")
    return Diagnosis(
        findings.status,
        findings.limit.model if findings.limit else None,
        [*findings.coefficients, *findings.moves],
        list(findings.rivals),
        " ".join(filter(None, sentences)),
        list(findings.barely_bounded),
        findings.known_from,
        _warning(findings),
    )


def unit_note(family: Definition, estimated_rates: bool) -> list[str]:
    if not estimated_rates or not family.depends_on_unit:
        return []
    return [f"{family.name} is not a scale family, so this fit depends on the unit of time. State the unit with it."]
