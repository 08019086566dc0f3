"""The one interval and the one test of each parameter, on its link scale. Each is found when it is first asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special, stats

from nhsurv._errors import check_level
from nhsurv._types import Array
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit, KeptIntervals
from nhsurv.families.derived import Derived
from nhsurv.inference.estimands.links import Links
from nhsurv.inference.intervals._chi_squared import PoissonCount
from nhsurv.inference.intervals.defaults import checked, default_method, may_get_profile, settle_default_methods
from nhsurv.inference.permits import PROFILE
from nhsurv.inference.profile.profiler import SCORE_DIGITS, USUAL_SCORE, highest_threshold
from nhsurv.inference.profile.samples import SideBySide
from nhsurv.inference.profile.strata import Profilers
from nhsurv.search.effort import BEST_ONLY
from nhsurv.search.staged import needs_stages

Positions = Sequence[int] | Array
Target = Array | Derived  # a combination of the vector, or a customary parameter

_SIDES = np.array([-1, 1])

_FOUND: WeakKeyDictionary[Fit, dict[str, KeptIntervals]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class ParameterIntervals:
    """`interval` is None for the fit's default. `law` is that of a test's statistic: the normal, or Student's."""

    fit: Fit
    interval: str | None = None
    law: Any = field(default_factory=lambda: stats.norm)

    @property
    def method(self) -> str:
        return default_method(self.fit) if self.interval is None else checked([self.fit], self.interval)

    @property
    def found(self) -> KeptIntervals:
        """All that has been asked for so far."""
        if self.fit.kept is not None and self.interval is None:
            return self.fit.kept
        return _FOUND.setdefault(self.fit, {}).setdefault(self.method, KeptIntervals(self.method, {}, {}))

    def limits(self, positions: Positions, alpha: float) -> Array:
        """Positions × 2. An open end is infinite, and a position that is held has NaN."""
        return self._by_position(positions, (2,), lambda targets: self.limits_of(targets, alpha))

    def scores(self, positions: Positions) -> Array:
        """For the test that each link is 0: the signed score at which its interval reaches 0."""
        return self._by_position(positions, (), lambda each: self._recalled(self.found.scores, each, self._scores))

    def log_pvalues(self, positions: Positions) -> Array:
        return np.log(2) + self.law.logsf(np.abs(self.scores(positions)))

    def limits_of(self, targets: Mapping[str, Target], alpha: float) -> Array:
        """Of any targets, by a name for each. Customary parameters come last."""
        score = self.score_for(alpha)
        known = self.found.limits.setdefault(score, {})
        return self._recalled(known, targets, lambda lacking: self._limits(lacking, score)).reshape(-1, 2)

    def score_for(self, alpha: float) -> float:
        check_level(alpha)
        return round(float(self.law.isf(alpha / 2)), SCORE_DIGITS)

    def _by_position(self, positions: Positions, shape: tuple[int, ...], find: Callable[..., Array]) -> Array:
        layout, result = self.fit.layout, np.full((len(positions), *shape), np.nan)
        is_free, units = np.isin(positions, layout.free), np.eye(len(layout.entries))
        result[is_free] = find({layout.entries[index].name: units[index] for index in np.compress(is_free, positions)})
        return result

    def _recalled(self, known: dict[str, Any], targets: Mapping[str, Target], find: Callable[..., Array]) -> Array:
        if lacking := {name: target for name, target in targets.items() if name not in known}:
            if self.method != "wald":
                PROFILE.require(self.fit, "A profile interval or test, other than those of the summary,")
            with np.errstate(all="ignore"):
                known.update(zip(lacking, find(lacking.values()).tolist(), strict=True))
        return np.array([known[name] for name in targets], dtype=float)

    def _links(self, targets: Iterable[Target]) -> Links:
        weights = [each for each in targets if not isinstance(each, Derived)]
        customary = [each for each in targets if isinstance(each, Derived)]
        return Links.of(self.fit, np.reshape(weights, (len(weights), len(self.fit.point))), customary)

    def wald(self, targets: Iterable[Target]) -> tuple[Array, Array]:
        """The estimates and their standard errors."""
        links = self._links(targets)
        values, slopes = links.by_vector(np.tile(self.fit.vector, (links.shape[0], 1)), np.arange(links.shape[0]))
        return values, self.fit.errors_of(slopes)

    def _limits(self, targets: Iterable[Target], score: float) -> Array:
        if self.method == "wald":
            values, errors = self.wald(targets)
            return values[:, None] + np.outer(score * errors, _SIDES)
        links = self._links(targets)
        if self.method == "chi-squared":
            return self._count.ends(links, -special.ndtri(self.law.sf(score))) * links.units[:, None]
        return self._from_profile(links, _profilers(links).ends(np.array([score]))[0])

    def _from_profile(self, links: Links, ends: Array) -> Array:
        weights = links.weights
        # The fit itself has shown that a parameter which ran off has no bound on that side.
        ran_off = (np.count_nonzero(weights, axis=1) == 1) * np.sign(weights @ self.fit.runoff)
        ends[: len(weights)] = np.where(ran_off[:, None] == _SIDES, _SIDES * np.inf, ends[: len(weights)])
        # A threshold's profile that has not closed by its trough never does, and ends at the first failure.
        position = self.fit.layout.threshold
        for cell in () if position is None else np.flatnonzero(weights[:, position]):
            if ends[cell, 1] >= highest_threshold(self.fit):
                ends[cell, 1] = np.log(self.fit.sample.first_failure)
        return ends * links.units[:, None]

    def _scores(self, targets: Iterable[Target]) -> Array:
        values, errors = self.wald(targets)
        if self.method == "wald":
            return values / errors
        if self.method == "chi-squared":
            nulls = self.fit.point[self.fit.layout.free] - values
            return np.sign(values) * self.law.isf(special.ndtr([-self._count.score(each) for each in nulls]))
        return np.sign(values) * _profilers(self._links(targets)).scores()

    @property
    def _count(self) -> PoissonCount:
        count = PoissonCount.of(self.fit)
        assert count is not None
        return count

    def falls(self, position: int, links: Array) -> Array:
        """How far the log-likelihood falls, over any `Space.inflation`, where the parameter is held at each link."""
        fit = self.fit
        layout = fit.layout

        def held_at(link: float) -> float:
            held = estimate(fit.specification.holding_links({position: link}), fit.sample, BEST_ONLY)
            return fit.log_likelihood - held.log_likelihood

        if position == layout.threshold and fit.covariance_type == "nonrobust":  # the region ends at its trough
            return np.array(list(map(held_at, links)))
        with np.errstate(all="ignore"):
            shifted = replace(self._links(np.eye(len(fit.point))[[position] * len(links)]), origins=links)
            falls = _profilers(shifted).scores() ** 2 / 2
        # An interval spans the valley before a rival peak, so a fit with the parameter held must find its depth.
        entry = layout.entries[position]
        peaks = [fit.vector[position], *(entry.to_link(each.params[entry.name]) for each in fit.diagnosis.other_maxima)]
        if fit.covariance_type == "nonrobust" and not (needs_stages(fit.specification) or layout.family.has_like_parts):
            for index in np.flatnonzero((min(peaks) < links) & (links < max(peaks))):
                falls[index] = max(held_at(links[index]), falls[index])
        return falls


def _profilers(links: Links) -> Profilers:
    centre = links.at_estimates(1)
    return Profilers(links, centre, links.space.inflation(centre.gradient))


def find_together(fits: Sequence[Fit], interval: str | None, alpha: float) -> None:
    """The profile limits of one model without covariates on many samples, which are far quicker side by side.

    A mixture's are no quicker, and come out differently among its many ridges, so each fit finds its own.
    """
    fits = [fit for fit in fits if interval != "wald" and may_get_profile(fit) and not fit.layout.family.parts]
    with np.errstate(all="ignore"):
        for together in SideBySide.covering(fits):
            first = together.fits[0]
            links, score = Links.estimated(first), ParameterIntervals(first).score_for(alpha)
            ends = together.ends(links, score)
            if interval is None:
                settle_default_methods(together, ends if score == USUAL_SCORE else together.ends(links, USUAL_SCORE))
            for fit, own in zip(together.fits, ends, strict=True):
                profile, names = ParameterIntervals(fit, "profile"), [entry.name for entry in fit.estimated]
                profile.found.limits[score] = dict(zip(names, profile._from_profile(links, own).tolist(), strict=True))


def estimated_position(fit: Fit, name: Any) -> int:
    """By a parameter's name, or by the label that lifelines gives it."""
    specification = fit.specification
    pairs = {specification.lifelines_label(each.block, each.column): each.name for each in fit.estimated}
    position = specification.layout.position(pairs.get(name, name))
    if position not in specification.layout.free:
        raise ValueError(f"{specification.layout.entries[position].name} is fixed in this fit, so it has no profile.")
    return position
