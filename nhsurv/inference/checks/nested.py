"""Whether one model lies within another.

Unless their formulas show it, the larger model is fitted to the counts that a member of the smaller would expect. It
contains the smaller if it matches them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from nhsurv._errors import ConvergenceError
from nhsurv._types import Array
from nhsurv.data.rows.sample import from_bounds
from nhsurv.data.rows.spells import differs_within
from nhsurv.distributions.law import Law
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.families.extensions import CURE, FRAILTY_VARIANCE
from nhsurv.model.blocks import Block
from nhsurv.model.contributions import by_row
from nhsurv.model.groups import continuing
from nhsurv.model.specification import Specification

# The counts are of this many subjects, in cells between these values of log H, and must be matched to within this much
# log-likelihood.
_EXPECTED_SUBJECTS, _CELL_LEVELS, _MATCHED = 1e6, np.linspace(-7, 2, 28), 0.01
_SPARE_ROWS = 6  # besides one for each column of the designs, so that an effect that is not linear shows
_SIGNED_LINKS = ("identity", "asinh", "atanh", "log1p")
_NOT_NESTED = "The first model is not a special case of the second: {}. Use nhsurv.compare to rank them."


def adds_frailty(small: Fit, large: Fit) -> bool:
    """Whether the larger model alone has a frailty; an error if it does not contain the smaller's."""
    one, two = small.specification, large.specification
    if FRAILTY_VARIANCE in two.fixed and one.fixed.get(FRAILTY_VARIANCE) != two.fixed[FRAILTY_VARIANCE]:
        raise ValueError(_NOT_NESTED.format("the second holds frailty_variance at another value"))
    if one.frailty is None:
        return two.frailty is not None
    ours, theirs = small.sample.frailty_groups, large.sample.frailty_groups
    if two.frailty is None or ours is None or theirs is None:
        raise ValueError(_NOT_NESTED.format("it has a frailty that the second lacks"))
    if one.frailty.recurrent != two.frailty.recurrent:
        raise ValueError(_NOT_NESTED.format("only one of them has recurrent=True"))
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


def _without_frailty(specification: Specification) -> Specification:
    return replace(specification, frailty=None).with_blocks(specification.blocks)


def _baseline(specification: Specification) -> Specification:
    return replace(specification, frailty=None, blocks=()).with_blocks([])


def _is_same_family(small: Specification, large: Specification) -> bool:
    one, two = _baseline(small), _baseline(large)
    return one.slots == two.slots and one.fixed == two.fixed


def _has_set_times(*fits: Fit) -> bool:
    return any(fit.specification.family.basis is not None or fit.specification.family.cuts for fit in fits)


def _typical_links(small: Fit, large: Fit) -> list[Array]:
    """Of an unremarkable member of the smaller family, and of one with the opposite signs if any can be negative.

    Where a family has knots or cuts, the member must lie among them, so the fitted one serves.
    """
    law, coordinates = small.specification.without_frailty, small.coordinates
    if _has_set_times(small, large):
        at_centre = replace(coordinates, centre=0 * coordinates.centre).to_vector(small.point)
        return [at_centre[small.layout.baselines[0, : len(law.parameters)]]]
    links = 2.5 * np.array(law.generic_links())
    is_signed = [
        each.link in _SIGNED_LINKS and each in small.specification.family.parameters for each in law.parameters
    ]
    return [links, np.where(is_signed, -links, links)] if any(is_signed) else [links]


def _fit_to_expected(
    small: Specification, vector: Array, large: Specification, ours: Sequence[Array] = (), theirs: Sequence[Array] = ()
) -> Fit | None:
    """The larger model's fit to the counts that the smaller expects in some rows of their designs, if it matches."""
    vector = np.where(np.isnan(small.layout.held), vector, small.layout.held)
    rows = np.zeros((max(map(len, [*ours, *theirs]), default=1), 1))
    law = Law(small.slots, [link + rows[:, 0] for link in small.layout.links(vector, ours)])[:, None]
    with np.errstate(all="ignore"):
        # The cells divide those who fail. Those who never do belong to the last, which is open.
        failed = (1 - law.cured_share) * -np.expm1(-np.exp(_CELL_LEVELS)) + rows
        if large.family.cuts:
            at_cuts = -np.expm1(-law.cumulative(np.array(large.family.cuts)))
            failed = np.sort(np.hstack([failed, at_cuts + rows]))
        edges = np.hstack([rows, law.quantile(failed), rows + np.inf])
    counts = _EXPECTED_SUBJECTS * np.diff(failed, prepend=0.0, append=1.0).ravel()
    expected = replace(from_bounds(edges[:, :-1].ravel(), edges[:, 1:].ravel()), weights=counts)
    one, two = (
        replace(expected, designs=tuple(each.repeat(failed.shape[1] + 1, axis=0) for each in designs))
        for designs in (ours, theirs)
    )
    try:
        fit = estimate(large, two)
    except ConvergenceError:
        return None
    return fit if by_row(small, one, vector)[0] @ counts - fit.log_likelihood < _MATCHED else None


def _check_knots(small: Specification, large: Specification) -> None:
    """A fitted spline can be so nearly straight that one with other knots would match it, and likewise with cuts."""
    if not set(small.family.cuts) <= set(large.family.cuts):
        raise ValueError(_NOT_NESTED.format("it has a cut that the second lacks"))
    one, two = small.family.recipe, large.family.recipe
    are_splines = small.family.basis is not None and large.family.basis is not None
    if are_splines and one["k"] and not np.isclose(np.subtract.outer(one["knots"], two["knots"]), 0).any(axis=1).all():
        raise ValueError(_NOT_NESTED.format("it has a knot that the second lacks"))


def lies_on_boundary(smaller: Fit, larger: Fit) -> bool:
    """Whether the larger family reaches the smaller only on its boundary or along a ridge; an error if not at all."""
    small, large = smaller.specification, larger.specification
    if _is_same_family(small, large):
        return False
    is_one_part = small.family in large.family.parts and (small.cure, large.fixed) == (large.cure, {})
    if is_one_part or only_adds_a_share(small, large):
        return True
    _check_knots(small, large)
    statuses = set()
    for links in _typical_links(smaller, larger):
        if (fit := _fit_to_expected(_baseline(small), links, _baseline(large))) is None:
            held = f" with {', '.join(large.fixed)} fixed" if large.fixed else ""
            raise ValueError(_NOT_NESTED.format(f"{large.title}{held} does not contain this {small.title}"))
        statuses.add(fit.diagnosis.status)
    return bool(np.isinf(small.layout.held).sum() > np.isinf(large.layout.held).sum()) or statuses != {"converged"}


def _within(columns: Array, designs: list[Array], with_constant: bool = True) -> bool:
    """Whether the columns are combinations of the designs."""
    basis = np.hstack([np.zeros((len(columns), 1)), *designs])
    if with_constant:
        columns, basis = columns - columns.mean(axis=0), basis - basis.mean(axis=0)
    basis /= np.maximum(np.linalg.norm(basis, axis=0), 1e-300)
    left = columns - basis @ np.linalg.lstsq(basis, columns)[0]
    return bool(np.all(np.linalg.norm(left, axis=0) <= 1e-6 * np.linalg.norm(columns, axis=0)))


def _target(block: Block) -> str:
    return "main" if block.is_main else block.target


def _effects(fit: Fit) -> tuple[dict[str, Array], dict[str, Array]]:
    """By target: the columns whose coefficients are estimated, and the predictor that is held."""
    specification, estimated, held = fit.specification, dict[str, Array](), dict[str, Array]()
    for block, span, design in zip(specification.blocks, specification.layout.spans, fit.sample.designs, strict=True):
        target, values = _target(block), specification.layout.held[span]
        held[target] = held.get(target, 0.0) + design @ np.nan_to_num(values)[:, None]
        if np.isnan(values).any():
            estimated[target] = np.hstack([estimated.get(target, design[:, :0]), design[:, np.isnan(values)]])
    return estimated, held


def _has_the_same_effects(small: Fit, large: Fit) -> bool:
    """Whether the larger model has each covariate of the smaller on the same parameter of the same family."""
    one, two = small.specification, large.specification
    holds_a_stratum = any(entry.stratum and entry.name in two.fixed for entry in two.layout.entries)
    if one.family != two.family or one.effect != two.effect or holds_a_stratum:
        return False
    (needed, small_held), (offered, large_held) = _effects(small), _effects(large)
    pairs = zip(two.blocks, two.layout.loadings, strict=True)
    lacks_constant = {_target(block) for block, loading in pairs if not two.layout.absorbs_shift(loading)}
    gaps = {target: small_held.get(target, 0.0) - large_held.get(target, 0.0) for target in small_held | large_held}
    return all(
        _within(np.asarray(columns), [offered[target]] if target in offered else [], target not in lacks_constant)
        for target, columns in [*needed.items(), *gaps.items()]
    )


def _spanning_rows(designs: Sequence[Array]) -> Array:
    """A few distinct rows in which the columns are as independent as they are in all."""
    table, rows = np.unique(np.hstack(designs), axis=0, return_index=True)
    table = np.column_stack([np.ones(len(table)), (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-300)])
    independent = linalg.qr(table.T, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(table)]
    others = np.random.default_rng(0).permutation(np.setdiff1d(range(len(rows)), independent))
    return rows[np.r_[independent, others[:_SPARE_ROWS]]]


def _typical_vector(small: Fit, large: Fit) -> Array:
    """Of the smaller model without its frailty, with a moderate effect of every covariate and stratum."""
    specification, rng = _without_frailty(small.specification), np.random.default_rng(0)
    size, coordinates = len(specification.layout.entries), replace(small.coordinates, specification=specification)
    if _has_set_times(small, large):
        return small.vector[:size]
    count = max(len(specification.layout.coefficients), 1)
    point = rng.choice([-1, 1], size) * rng.uniform(0.2, 0.4, size) / np.sqrt(count)
    point[specification.layout.baselines] += _typical_links(small, large)[0]
    return coordinates.to_vector(np.where(np.isnan(specification.layout.held), point, coordinates.held()))


def check_covariates(small: Fit, large: Fit) -> None:
    """The larger model must be able to have all the smaller's effects at once, and to undo any that it holds."""
    one, two = small.specification, large.specification
    holds_an_effect = np.nan_to_num(two.layout.held[: two.layout.first_slot]).any() or (two.strata and two.fixed)
    if not (one.blocks or holds_an_effect) or _has_the_same_effects(small, large):
        return
    rows = _spanning_rows([*small.sample.designs, *large.sample.designs])
    designs = ([design[rows] for design in fit.sample.designs] for fit in (small, large))
    if not _fit_to_expected(_without_frailty(one), _typical_vector(small, large), _without_frailty(two), *designs):
        raise ValueError(_NOT_NESTED.format("it has a covariate or an offset whose effect the second cannot match"))
