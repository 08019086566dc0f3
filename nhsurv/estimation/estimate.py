"""From a specification and checked samples to fits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation._conclusion import conclude
from nhsurv.estimation._problem import Problem
from nhsurv.estimation._threshold import ThresholdSearch
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import definition_of
from nhsurv.families.definition import Limit
from nhsurv.model.groups import batches
from nhsurv.model.specification import Specification
from nhsurv.search.effort import BEST_ONLY, Effort
from nhsurv.search.peaks import Peaks, find_peaks, finish_from
from nhsurv.search.resamples import TRIALS, follow_peaks, starts_for_resamples
from nhsurv.search.staged import StagedSearch, has_simple_baselines, needs_stages

_DEFAULT_EFFORT = Effort()


def estimate(
    specification: Specification, sample: Sample, effort: Effort = _DEFAULT_EFFORT, start: Array | None = None
) -> Fit:
    """The maximum-likelihood fit. `start` is a vector that is tried along with the search's own starts."""
    (fit,) = estimate_many(specification, [sample], effort, start)
    if isinstance(fit, Exception):
        raise fit
    return fit


def estimate_many(
    specification: Specification,
    samples: Sequence[Sample],
    effort: Effort = _DEFAULT_EFFORT,
    start: Array | None = None,
    parent: Array | None = None,
) -> list[Fit | ValueError]:
    """A fit, or the reason why there is none, for each sample. Samples with the same forms of row share a search.

    Resamples of one fit may be given its `usual_peaks`.
    """
    results: dict[int, Fit | ValueError] = {}
    problems: dict[int, Problem] = {}
    fit_limit = _limiting_log_likelihood if effort.margin else lambda problem, limit: None
    with np.errstate(all="ignore"):
        for index, sample in enumerate(samples):
            try:
                problem = Problem(specification, sample)
                if not len(specification.layout.free):
                    results[index] = problem.fully_fixed()
                elif not sample.events:
                    results[index] = problem.without_events()
                else:
                    problems[index] = problem
            except DataError as error:
                results[index] = error
        for batch in batches({index: problem.groups for index, problem in problems.items()}):
            searched = _search(specification.rebased, [problems[index] for index in batch], effort, start, parent)
            for index, (peaks, owner) in zip(batch, searched, strict=True):
                problem = problems[index]
                results[index] = conclude(problem, *_valid_for_all(problem, peaks, owner, effort), effort, fit_limit)
    return [results[index] for index in range(len(samples))]


def usual_peaks(fit: Fit, resamples: int) -> Array | None:
    """The vectors from which so many resamples of the fit need only climb, or None if they get the whole search."""
    specification = fit.specification
    has_one_peak = fit.diagnosis.status == "converged" and not fit.diagnosis.other_maxima
    if specification.family.threshold is not None:
        return fit.vector[None] if has_one_peak else None
    if needs_stages(specification) and has_one_peak and has_simple_baselines(specification):
        return fit.vector[None]
    if specification.strata:  # whose peaks combine in too many ways, so that each baseline is still searched
        return None if fit.diagnosis.status == "edge" else fit.vector[None]
    if not fit.k or resamples < 2 * TRIALS:
        return None
    with np.errstate(all="ignore"):
        objective, coordinates = Problem(specification, fit.sample).objective, fit.coordinates
        points = starts_for_resamples(objective, coordinates.held())
        return None if points is None else coordinates.to_vector(points)


def _search(
    specification: Specification, problems: Sequence[Problem], effort: Effort, start: Array | None, parent: Array | None
) -> Iterator[tuple[Peaks, int]]:
    """For each problem, the peaks of the search that it was in, and its number there."""
    held = np.array([problem.coordinates.held() for problem in problems])
    given = None if start is None else np.array([problem.coordinates.to_point(start) for problem in problems])
    if specification.family.threshold is not None:
        for problem in problems:
            points = (None if each is None else problem.coordinates.to_point(each) for each in (start, parent))
            yield ThresholdSearch(problem, effort, estimate_many).run(*points), 0
        return
    if not needs_stages(specification):
        samples = [problem.groups for problem in problems]
        if parent is None:
            peaks = find_peaks(specification, samples, held, effort, given)
        else:
            starts = np.array([problem.coordinates.to_point(parent) for problem in problems])
            peaks = follow_peaks(specification, samples, held, effort, starts)
        yield from ((peaks, owner) for owner in range(len(problems)))
        return
    for index, problem in enumerate(problems):
        search = StagedSearch(problem.objective, held[index])
        if parent is None:
            yield search.run(effort, None if given is None else given[index]), 0
        else:
            yield search.follow(effort, problem.coordinates.to_point(parent)), 0


def _valid_for_all(problem: Problem, peaks: Peaks, owner: int, effort: Effort) -> tuple[Peaks, int]:
    """A resample's peaks, moved on if they give a negative hazard to a row of the fit that it lacks."""
    points = peaks.lanes.point[peaks.of(owner)]
    if not (problem.sample.fitted_designs and len(points) and problem.slack(points[0]) < 0):
        return peaks, owner
    objective, held = problem.objective.constrained_at(*problem.constrained_rows), problem.coordinates.held()
    return finish_from(objective, points, np.zeros(len(points), int), held[None], peaks.origin[[owner]], effort), 0


def limiting_fit(specification: Specification, sample: Sample, limit: Limit) -> Fit | None:
    """That of the family which the model tends to, unless the model says more of its own family's parameters."""
    mentioned = {*specification.fixed, *specification.held_links, *(block.target for block in specification.blocks)}
    if not limit.instead or specification.penalty or mentioned & {"Intercept", *specification.family.parameter_names}:
        return None
    try:
        limiting = replace(specification, family=definition_of(limit.instead), settled_absorption=None)
        return estimate(limiting, sample, BEST_ONLY)
    except ValueError:
        return None


def _limiting_log_likelihood(problem: Problem, limit: Limit) -> float | None:
    fit = limiting_fit(problem.specification, problem.sample, limit)
    return None if fit is None else fit.log_likelihood
