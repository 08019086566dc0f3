"""Whether one model lies within another, and the null distribution of their likelihood ratio."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from nhsurv._errors import ConvergenceError, DataError
from nhsurv._types import Array, Seed
from nhsurv.data.rows.sample import EXACT, Sample, from_bounds
from nhsurv.data.rows.spells import differs_within
from nhsurv.distributions.law import Law
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.families.extensions import CURE, FRAILTY_VARIANCE
from nhsurv.inference.parallel import Workers
from nhsurv.inference.resampling.replicates import refit
from nhsurv.inference.resampling.simulate import replicas, template
from nhsurv.model.blocks import Block
from nhsurv.model.contributions import by_row
from nhsurv.model.coordinates import absorbs_shift
from nhsurv.model.groups import continuing
from nhsurv.model.specification import Specification

TIE = 1e-5  # on a boundary the ratio is often 0, up to the optimiser's tolerance
# One model contains another if it matches the expected counts of this many subjects, in cells between these values of
# log H, to within this much log-likelihood.
_IMITATED_SUBJECTS, _IMITATED_LEVELS, _MATCHED = 1e6, np.linspace(-7, 2, 28), 0.01
_NOT_NESTED = "The first model is not a special case of the second: {}. Use nhsurv.compare to rank them."


def _outcomes(sample: Sample) -> Array:
    limits = np.full(len(sample), np.inf) if sample.right_truncation is None else sample.right_truncation
    return np.column_stack([*sample.bounds(), sample.entries, limits, sample.counts])


def _backgrounds(sample: Sample) -> Array:
    """Only an event's counts."""
    return np.zeros(len(sample)) if sample.background is None else sample.background * (sample.kind == EXACT)


def _are_equal(one: Array, two: Array, in_any_order: bool) -> bool:
    if in_any_order:
        one, two = _tallied(one), _tallied(two)
    return one.shape == two.shape and np.allclose(one, two, rtol=1e-12, atol=0)


def _tallied(outcomes: Array) -> Array:
    outcomes = outcomes[outcomes[:, -1] > 0]
    distinct, codes = np.unique(outcomes[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([distinct, np.bincount(codes.ravel(), outcomes[:, -1])])


def have_same_order(fits: Sequence[Fit]) -> bool:
    """Whether their outcomes agree row by row."""
    return all(_are_equal(_outcomes(fits[0].sample), _outcomes(fit.sample), False) for fit in fits[1:])


def _difference(one: Fit, two: Fit) -> str:
    if not np.isclose(one.size, two.size):
        return f"They have {one.size:g} and {two.size:g} subjects; a missing covariate may have dropped some."
    if _are_equal(_outcomes(one.sample), _outcomes(two.sample), in_any_order=True):
        return "Their rows are in different orders. Sort them alike."
    return "Their times, events, entries or weights differ. Give both the same ones, in the same unit."


def check_same_data(small: Fit, large: Fit, *, in_any_order: bool = False) -> None:
    """Without covariates in the smaller model, the order of the rows and the form of their counts never matter."""
    one, two = _outcomes(small.sample), _outcomes(large.sample)
    in_any_order |= not small.sample.designs and small.sample.frailty_groups is None
    if not _are_equal(one, two, in_any_order):
        raise DataError(
            f"The fits are to different data, so their likelihoods cannot be compared. {_difference(small, large)}"
        )
    one, two = (np.column_stack([_backgrounds(fit.sample), _outcomes(fit.sample)]) for fit in (small, large))
    if not _are_equal(one, two, in_any_order):
        raise DataError(
            "The fits have different backgrounds, and each log-likelihood leaves out a constant that depends on its "
            "own, so they cannot be compared. Give both the same background."
        )


def adds_frailty(small: Fit, large: Fit) -> bool:
    """Whether the larger model alone has a frailty; an error if it does not contain the smaller's."""
    one, two = small.specification, large.specification
    if FRAILTY_VARIANCE in two.fixed and one.fixed.get(FRAILTY_VARIANCE) != two.fixed[FRAILTY_VARIANCE]:
        raise ValueError(_NOT_NESTED.format("the second holds frailty_variance at another value"))
    if one.frailty is None:
        return two.frailty is not None
    ours, theirs = small.sample.frailty_groups, large.sample.frailty_groups
    if two.frailty is None or ours is None or theirs is None or one.frailty.recurrent != two.frailty.recurrent:
        raise ValueError(_NOT_NESTED.format("it has a frailty that the second lacks"))
    if differs_within(ours, theirs).any() or differs_within(theirs, ours).any():
        raise ValueError(_NOT_NESTED.format("their frailty groups differ"))
    is_late = small.sample.entries > 0
    if (continuing(small.sample, one.frailty) != continuing(large.sample, two.frailty))[is_late].any():
        raise ValueError(_NOT_NESTED.format("a late entry continues a subject's spells in only one of them"))
    return False


def only_adds_a_share(small: Specification, large: Specification) -> bool:
    """Whether the larger model is the smaller's family with one cured share mixed in."""
    has_one_share = large.cure == "mixture" and all(block.target != CURE for block in large.blocks)
    return has_one_share and CURE not in large.fixed and _is_same_family(small, replace(large, cure=None, blocks=()))


def half_boundary_pvalue(statistic: float, df: int) -> float:
    """Where one of the parameters gained is on its boundary: an even mixture of two chi-squared laws.

    See Self and Liang (1987), JASA 82, 605–610.
    """
    if statistic <= TIE:
        return 1.0
    return float(special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2


def _within(columns: Array, designs: list[Array], with_constant: bool = True) -> bool:
    """Whether the columns are combinations of the designs."""
    basis = np.hstack([np.zeros((len(columns), 1)), *designs])
    if with_constant:
        columns, basis = columns - columns.mean(axis=0), basis - basis.mean(axis=0)
    basis /= np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    left = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(columns, axis=0)))


def _effects(fit: Fit) -> tuple[dict[str, Array], dict[str, Array]]:
    """By target: the columns whose coefficients are estimated, and the predictor that is held."""
    specification, estimated, held = fit.specification, dict[str, Array](), dict[str, Array]()
    for block, span, design in zip(specification.blocks, specification.spans, fit.sample.designs, strict=True):
        target, values = block.target.replace("offset", "main"), specification.held[span]
        held[target] = held.get(target, 0.0) + design @ np.nan_to_num(values)[:, None]
        if np.isnan(values).any():
            estimated[target] = np.hstack([estimated.get(target, design[:, :0]), design[:, np.isnan(values)]])
    return estimated, held


def _typical_links(small: Fit, large: Fit) -> list[float]:
    """Of an unremarkable member of the smaller model. With a spline, one that lies among the knots: the fitted one."""
    specification, coordinates = small.specification, small.coordinates
    if specification.family.basis is None and large.specification.family.basis is None:
        return [2.5 * each for each in specification.without_frailty.generic_links()]
    at_centre = replace(coordinates, centre=0 * coordinates.centre).to_vector(small.point)
    return at_centre[specification.baselines[0, : len(specification.without_frailty.parameters)]].tolist()


def _imitate(small: Specification, large: Specification, links: list[float]) -> Fit | None:
    """The larger model's fit to the expected counts of the smaller at those links, if it matches them.

    Every block has the same single covariate, with the values −1, 0 and 1.
    """
    vector = np.where(np.isnan(small.held), [0.5] * small.n_coefficients + links, small.held)
    x = np.array([-1.0, 0.0, 1.0] if small.blocks else [0.0])[:, None]
    law = Law(small.slots, small.links(vector, [x] * len(small.blocks)))[:, None]
    with np.errstate(all="ignore"):
        # The cells divide those who fail. Those who never do belong to the last, which is open.
        failed = (1 - law.cured_share) * -np.expm1(-np.exp(_IMITATED_LEVELS)) + 0 * x
        edges = np.hstack([0 * x, law.quantile(failed), np.inf + x])
    counts = _IMITATED_SUBJECTS * np.diff(failed, prepend=0.0, append=1.0).ravel()
    expected = replace(from_bounds(edges[:, :-1].ravel(), edges[:, 1:].ravel()), weights=counts)
    design = x.repeat(len(_IMITATED_LEVELS) + 1, axis=0)
    try:
        fit = estimate(large, replace(expected, designs=(design,) * len(large.blocks)))
    except ConvergenceError:
        return None
    best = by_row(small, replace(expected, designs=(design,) * len(small.blocks)), vector)[0] @ counts
    return fit if best - fit.log_likelihood < _MATCHED else None


def _acting_on(specification: Specification, targets: Sequence[str]) -> Specification:
    """The law given the frailty, with one covariate on each of those targets."""
    return replace(specification, frailty=None, blocks=()).with_blocks(
        [Block(each, ("x",), ("x",), {}) for each in targets]
    )


def _is_same_family(small: Specification, large: Specification) -> bool:
    one, two = _acting_on(small, []), _acting_on(large, [])
    return one.slots == two.slots and one.fixed == two.fixed


def lies_on_boundary(smaller: Fit, larger: Fit) -> bool:
    """Whether the larger family reaches the smaller only on its boundary or along a ridge; an error if not at all."""
    small, large = smaller.specification, larger.specification
    if _is_same_family(small, large):
        return False
    is_one_part = small.family in large.family.parts and (small.cure, large.fixed) == (large.cure, {})
    if is_one_part or only_adds_a_share(small, large):
        return True
    fit = _imitate(_acting_on(small, []), _acting_on(large, []), _typical_links(smaller, larger))
    if fit is None:
        raise ValueError(_NOT_NESTED.format(f"{large.title} does not contain this {small.title}"))
    return bool(np.isinf(small.held).sum() > np.isinf(large.held).sum()) or fit.diagnosis.status != "converged"


def check_held_strata(small: Specification, large: Specification) -> None:
    """What the larger model holds in a stratum, the smaller must hold at the same value."""
    for entry in large.entries:
        if entry.stratum and entry.name in large.fixed:
            its_own = entry.name.removesuffix(f"[{entry.stratum}]")
            held = small.fixed.get(entry.name, small.fixed.get(its_own))
            if small.family != large.family or held != large.fixed[entry.name]:
                raise ValueError(
                    _NOT_NESTED.format(f"only the second holds {entry.name} at {large.fixed[entry.name]:g}")
                )


def _acts_on_hazard(specification: Specification, target: str) -> bool:
    return target == "main" and specification.effect == "hazard"


class _Offer:
    """The effects of covariates that the larger model can have."""

    def __init__(self, large: Fit) -> None:
        specification = large.specification
        self.columns, self.held = _effects(large)
        blocks = list(zip(specification.blocks, specification.loadings, large.sample.designs, strict=True))
        self.strata = [design for block, _, design in blocks if block.strata][:1]
        self._lacks_constant = {
            block.target.replace("offset", "main")
            for block, loading, _ in blocks
            if not absorbs_shift(specification, loading)
        }

    def matches(self, target: str, columns: Array) -> bool:
        offered = [self.columns[target]] if target in self.columns else []
        return _within(columns, offered, with_constant=target not in self._lacks_constant)

    def carriers(self, columns: Array) -> tuple[str, ...]:
        """The targets on which it can have all those columns."""
        return tuple(target for target in self.columns if self.matches(target, columns))


def _routes(small: Fit, large: Fit) -> Iterator[tuple[str, tuple[str, ...]]]:
    """For each effect in the smaller model: its target, and those of the larger that have its covariate."""
    one, two, (needed, held), offer = small.specification, large.specification, _effects(small), _Offer(large)
    for target in held.keys() | offer.held.keys():
        ours, theirs = (each.get(target, np.zeros((1, 1))) for each in (held, offer.held))
        # An offset on the hazard does not cancel one on time.
        is_alike = _acts_on_hazard(one, target) == _acts_on_hazard(two, target)
        if not all(
            offer.matches(target, gap) for gap in ([ours - theirs] if is_alike else [ours, theirs]) if gap.any()
        ):
            yield target, ()
        elif np.ptp(ours):
            yield target, (target,)
    shapes = [needed[each.name] for each in one.family.parameters if each.name in needed and not each.rate]
    for target, design in needed.items():
        if target != "main" and offer.strata and _within(design, offer.strata):
            continue  # in each stratum the smaller has a law of its family, which the larger's own baseline can match
        for column in design.T[..., None]:
            carriers = offer.carriers(column)
            if all(_acts_on_hazard(two, each) != _acts_on_hazard(one, target) for each in carriers):
                # A hazard ratio is a time ratio that depends on the shape, and so on the shape's covariates.
                carriers = offer.carriers(column * np.hstack([np.ones_like(column), *shapes]))
            yield target, carriers


def check_covariates(small: Fit, large: Fit) -> None:
    """Each effect in the smaller model must be one that the larger can have with the same covariate."""
    one, two, links = small.specification, large.specification, _typical_links(small, large)
    for target, carriers in set(_routes(small, large)):
        is_plain = target in carriers and one.effect == two.effect and one.family == two.family
        if not is_plain and not (carriers and _imitate(_acting_on(one, [target]), _acting_on(two, carriers), links)):
            raise ValueError(_NOT_NESTED.format("it has a covariate or an offset whose effect the second cannot match"))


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
    theirs = template(large)
    rows = replace(theirs, designs=template(small).designs)
    task = partial(_simulated, small, large.specification, rows, theirs.designs)
    return np.concatenate(workers.replicate(task, count, len(rows), rng, "Likelihood ratio"))
