"""Whether one model lies within another, and the null distribution of their likelihood ratio."""

from dataclasses import replace
from functools import partial

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array, Seed
from nhsurv.distributions._law import Law
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.likelihood import by_row
from nhsurv.estimation.sample import Sample, from_bounds
from nhsurv.estimation.specification import Specification
from nhsurv.inference.parallel import Workers
from nhsurv.inference.replicates import refit
from nhsurv.inference.simulate import replicas, template

_NOT_NESTED = "The first model is not a special case of the second: {}. Use nhsurv.compare to rank them."


def _outcomes(sample: Sample) -> Array:
    return np.column_stack([*sample.bounds(), sample.entries, sample.counts])


def _tallied(outcomes: Array) -> Array:
    outcomes = outcomes[outcomes[:, -1] > 0]
    distinct, codes = np.unique(outcomes[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([distinct, np.bincount(codes.ravel(), outcomes[:, -1])])


def check_same_data(small: Fit, large: Fit) -> None:
    """Without covariates in the smaller model, the order of the rows and the form of their counts do not matter."""
    one, two = _outcomes(small.sample), _outcomes(large.sample)
    if not small.sample.designs:
        one, two = _tallied(one), _tallied(two)
    if one.shape != two.shape or not np.allclose(one, two, rtol=1e-12, atol=0):
        raise DataError(
            f"The fits are to different data ({small.size:g} and {large.size:g} subjects), so their likelihoods cannot "
            "be compared. Fit both to the same rows, in the same order; a missing covariate may have dropped some."
        )


def _within(columns: Array, designs: list[Array]) -> bool:
    """Whether the columns are combinations of the designs and a constant."""
    columns, basis = (
        each - each.mean(axis=0) for each in (columns, np.hstack([np.zeros((len(columns), 1)), *designs]))
    )
    basis /= np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    left = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(columns, axis=0)))


def _effects(fit: Fit) -> tuple[dict[str, Array], dict[str, Array]]:
    """By target: the columns whose coefficients are estimated, and the predictor that is held."""
    specification, estimated, held = fit.specification, {}, dict[str, Array]()
    for block, span, design in zip(specification.blocks, specification.spans, fit.sample.designs, strict=True):
        target, values = block.target.replace("offset", "main"), specification.held[span]
        held[target] = held.get(target, 0.0) + design @ np.nan_to_num(values)[:, None]
        if np.isnan(values).any():
            estimated[target] = design[:, np.isnan(values)]
    return estimated, held


def check_covariates(small: Fit, large: Fit) -> None:
    (needed, small_held), (offered, large_held) = _effects(small), _effects(large)
    specification = large.specification
    if "main" in small_held and small.specification.effect != specification.effect:
        raise ValueError(_NOT_NESTED.format("their covariates have different kinds of effect"))
    carriers = [
        name for name, load in zip(specification.slots.parameter_names, specification.main_loading, strict=True) if load
    ]
    for target in small_held.keys() | large_held.keys():
        gap = small_held.get(target, 0.0) - large_held.get(target, 0.0)
        columns = np.hstack([gap, needed.get(target, gap)])
        # The main formula is one way of acting on the parameters that carry it.
        routes = (
            [["main", name] for name in carriers]
            if target == "main"
            else [[target, *["main"] * (carriers == [target])]]
        )
        if not all(_within(columns, [offered[name] for name in route if name in offered]) for route in routes):
            raise ValueError(_NOT_NESTED.format("it has a covariate or an offset that the second cannot match"))


def lies_on_boundary(small: Specification, large: Specification) -> bool:
    """Whether the larger family reaches the smaller only on its boundary or along a ridge; an error if not at all.

    The larger is fitted to the expected counts of a typical member of the smaller, which works for any two families.
    """
    small, large = small.keeping([]), large.keeping([])
    if small.slots == large.slots and small.fixed == large.fixed:
        return False
    links = np.where(np.isnan(small.held), 2.5 * np.array(small.slots._generic_links()), small.held)
    levels = np.r_[-np.inf, np.linspace(-7, 2, 28), np.inf]
    edges = np.exp(Law(small.slots, list(links)).log_time(levels))
    expected = replace(from_bounds(edges[:-1], edges[1:]), weights=-1e6 * np.diff(np.exp(-np.exp(levels))))
    fit = estimate(large, expected)
    if by_row(small, expected, links)[0] @ expected.counts - fit.log_likelihood > 0.01:
        raise ValueError(_NOT_NESTED.format(f"{large.family.name} does not contain this {small.family.name}"))
    ends = np.isinf(small.held).sum() > np.isinf(large.held).sum()
    return bool(ends) or fit.diagnosis.status != "converged"


def _simulated(
    small: Fit, large: Specification, rows: Sample, designs: tuple[Array, ...], count: int, rng: np.random.Generator
) -> Array:
    samples = replicas(small, rows, count, rng)
    pairs = zip(
        refit(small.specification, samples),
        refit(large, [replace(each, designs=designs) for each in samples]),
        strict=True,
    )
    usable = (
        (one, two) for one, two in pairs if one and two and "edge" not in (one.diagnosis.status, two.diagnosis.status)
    )
    return np.array([2 * (two.log_likelihood - one.log_likelihood) for one, two in usable])


def simulate_ratios(small: Fit, large: Fit, count: int, rng: Seed, workers: Workers) -> Array:
    """Twice the log likelihood ratio on data drawn from the smaller fit, where both refits are usable."""
    theirs = template(large.sample)
    rows = replace(theirs, designs=template(small.sample).designs)
    task = partial(_simulated, small, large.specification, rows, theirs.designs)
    return np.concatenate(workers.replicate(task, count, len(rows), rng, "Likelihood ratio"))
