"""What the search found, in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from nhsurv._storage import Stored
from nhsurv.families.definition import Definition, Limit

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
    """

    _kind = "diagnosis"

    status: str
    limit: str | None
    unidentified: list[str]
    other_maxima: list[Maximum]
    message: str
    barely_bounded: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return self.message


def store(diagnosis: Diagnosis) -> dict[str, Any]:
    return asdict(diagnosis)


def restore(state: dict[str, Any]) -> Diagnosis:
    return replace(Diagnosis(**state), other_maxima=[Maximum(**rival) for rival in state["other_maxima"]])


@dataclass(frozen=True)
class Findings:
    """What `describe` puts into words."""

    status: str
    log_likelihood: float
    rivals: Sequence[Maximum]
    edge_above: bool  # whether an edge is higher than the fit
    moves: Mapping[str, str] = field(default_factory=dict)  # unidentified parameter → the end that it ran to, or ""
    coefficients: Sequence[str] = ()  # the unidentified ones
    limit: Limit | None = None
    limiting_log_likelihood: float | None = None  # of a slow limit's model
    barely_bounded: Mapping[str, float] = field(default_factory=dict)  # parameter → the standard error of its link
    empty_strata: Sequence[str] = ()
    has_cure: bool = False
    no_cure: bool = False  # the cured share ran to 0
    no_excess: bool = False  # the excess hazard ran to 0
    penalised: bool = False


def listing(words: Sequence[str]) -> str:
    if len(words) > _MOST_LISTED:
        words = [*words[: _MOST_LISTED - 1], f"{len(words) - _MOST_LISTED + 1} more"]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def _regular(findings: Findings) -> Iterator[str]:
    maximum = f"The fit is a regular maximum of the {'penalised ' if findings.penalised else ''}likelihood"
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
    if findings.coefficients and not findings.no_cure:
        cause = "no events, or no cured subjects" if findings.has_cure else "no events"
        yield (
            f"The data do not determine the coefficient of {listing(findings.coefficients)}, as when a level has "
            f"{cause}: merge that level, drop the term, or use a penalty."
        )


def _suffixes(strata: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"[{title}]" for title in strata)


def _at_limit(findings: Findings) -> Iterator[str]:
    if findings.no_excess:
        yield (
            "The excess hazard runs to 0: the background explains every event, so the fit says nothing of its "
            "parameters. Check that the background is a hazard in the unit of the times."
        )
        return
    yield from _way_out(findings)
    limit, higher = findings.limit, findings.limiting_log_likelihood
    if limit:
        yield f"The limiting model is {limit.model}{': ' if limit.remark else ''}{limit.remark}."
    if higher is not None and higher > findings.log_likelihood + _SHOWN_GAP:
        yield (
            f"The approach is slow: that model has log-likelihood {higher:.2f}, against {findings.log_likelihood:.2f} "
            "here, and its tail and mean may differ from this fit's."
        )
    if findings.no_cure:
        yield "Either no one is cured, or the follow-up is too short to tell."
    lost = listing([*findings.coefficients, *findings.moves]) or "that direction"
    if not findings.penalised:
        yield f"There is no standard error for {lost}; the others take the limit as known."
    if limit and limit.instead:
        yield f"For parameters to report, fit {limit.instead!r} instead."
    elif findings.moves and not limit and not findings.coefficients and not findings.empty_strata:
        yield "Hold one with fixed=, or find a simpler family with nhsurv.compare instead."


def _at_edge(findings: Findings) -> Iterator[str]:
    yield (
        "No regular maximum was found. This fit is a hard-edge artefact, of no use for prediction: it gains likelihood "
        "from a jump or a spike in the hazard. Use a family with fewer parameters instead, or hold a shape with fixed=."
    )


def describe(findings: Findings) -> Diagnosis:
    sentences = list({"converged": _regular, "limit": _at_limit, "edge": _at_edge}[findings.status](findings))
    if findings.rivals:
        values = listing([f"{rival.log_likelihood:.3f}" for rival in findings.rivals])
        peaks = "Another peak fits" if len(findings.rivals) == 1 else "Other peaks fit"
        sentences.append(f"{peaks} almost as well (log-likelihood {values}); see other_maxima.")
    if findings.edge_above:
        sentences.append("The likelihood is higher on a hard edge, an artefact that was set aside.")
    return Diagnosis(
        findings.status,
        findings.limit.model if findings.limit else None,
        [*findings.coefficients, *findings.moves],
        list(findings.rivals),
        " ".join(sentences),
        list(findings.barely_bounded),
    )


def unit_note(family: Definition, estimated_rates: bool) -> list[str]:
    if not estimated_rates or family.is_scale_family:
        return []
    return [f"{family.name} is not a scale family, so this fit depends on the unit of time. State the unit with it."]
