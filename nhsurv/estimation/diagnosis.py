"""What the search found, in plain words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nhsurv.families.definition import Definition, Limit


@dataclass(frozen=True)
class Maximum:
    """Another peak of the likelihood, with its parameters on their natural scale."""

    log_likelihood: float
    params: dict[str, float]
    status: str


@dataclass(frozen=True)
class Diagnosis:
    """What kind of maximum a fit found.

    Attributes
    ----------
    status : str
        ``"converged"`` for a regular interior maximum; ``"limit"`` for a usable model at or toward the boundary of the
        parameter space; ``"edge"`` for a hard-edge artefact, where nothing regular was found.
    limit : str or None
        The name of the limiting model, where it is known.
    unidentified : list of str
        The parameters and coefficients that have no standard error.
    other_maxima : list
        Rival peaks within two log-likelihood units, each with `log_likelihood`, `params` and `status`.
    message : str
        All of this in plain words.
    """

    status: str
    limit: str | None
    unidentified: list[str]
    other_maxima: list[Maximum]
    message: str

    def __str__(self) -> str:
        return self.message


def _and(words: Sequence[str]) -> str:
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def _limit_sentences(moves: Mapping[str, str], coefficients: Sequence[str], limit: Limit | None) -> list[str]:
    sentences = []
    moved = [f"{name} -> {end}" for name, end in moves.items() if end]
    if moved:
        sentences.append(f"The likelihood keeps rising toward the boundary of the parameter space, as {_and(moved)}.")
    elif moves:
        sentences.append(f"The likelihood is flat along a ridge in {_and(list(moves))}.")
    if limit:
        sentences.append(f"The limiting model is {limit.model}{': ' if limit.remark else ''}{limit.remark}.")
    if coefficients:
        sentences.append(
            f"The data do not determine the coefficient of {_and(coefficients)}, as when a level has no events: merge "
            "that level with another, or drop the term."
        )
    lost = [*coefficients, *moves]
    sentences.append(
        f"No standard error is given for {_and(lost) if lost else 'that direction'}, and the value shown is only a "
        "point on the way. The other estimates are valid, and so are curves and predictions"
        + (", except for subjects in such a level." if coefficients else ".")
    )
    if limit and limit.instead:
        sentences.append(f"For a model with fewer parameters to explain, use the family {limit.instead!r} instead.")
    elif moves:
        sentences.append(
            "Use the predictions and not those parameters, hold one of them with fixed=, or use nhsurv.compare to "
            "find a simpler family instead."
        )
    return sentences


def describe(
    status: str,
    moves: Mapping[str, str],
    coefficients: Sequence[str],
    limit: Limit | None,
    rivals: Sequence[Maximum],
    edge_above: bool,
) -> Diagnosis:
    """`moves` gives, for each unidentified parameter, the end that it ran to, or "" if it did not move."""
    if status == "edge":
        sentences = [
            "No regular maximum was found. This fit is a hard-edge artefact: the likelihood grows as the distribution "
            "pushes the end of its support, or a spike, onto an observation. It is of no use for prediction and has no "
            "standard errors. Use a family with fewer parameters instead, or hold a shape with fixed=."
        ]
    elif status == "limit":
        sentences = _limit_sentences(moves, coefficients, limit)
    else:
        sentences = ["The fit is a regular maximum of the likelihood."]
    if rivals:
        values = _and([f"{rival.log_likelihood:.3f}" for rival in rivals])
        peaks = "Another peak fits" if len(rivals) == 1 else "Other peaks fit"
        sentences.append(f"{peaks} almost as well (log-likelihood {values}); see other_maxima.")
    if edge_above:
        sentences.append(
            "The likelihood is higher still on a hard edge, where the support ends on an observation; that artefact "
            "was set aside."
        )
    name = limit.model if limit and status == "limit" else None
    return Diagnosis(status, name, [*coefficients, *moves], list(rivals), " ".join(sentences))


def unit_note(family: Definition, estimated_rates: bool) -> list[str]:
    if not estimated_rates or family.is_scale_family:
        return []
    return [f"{family.name} is not a scale family, so this fit depends on the unit of time. State the unit with it."]
