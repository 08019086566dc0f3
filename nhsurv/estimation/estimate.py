"""From a specification and checked samples to fits."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nhsurv._errors import ConvergenceError, DataError
from nhsurv._types import Array
from nhsurv.data.sample import Sample
from nhsurv.estimation.diagnosis import Diagnosis, Maximum, describe
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import with_sandwich
from nhsurv.families.definition import Limit, Runoff
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.groups import Group, arrange
from nhsurv.model.likelihood import by_row
from nhsurv.model.specification import Specification
from nhsurv.search.newton import Landscape, Lanes
from nhsurv.search.race import RIVAL_MARGIN, Effort
from nhsurv.search.search import Search
from nhsurv.search.second_look import reconsider

_DEFAULT_EFFORT = Effort()
# The share of a flat direction that marks a position as moving along it. On a slow limit some parameters creep, and
# the coefficients drift a little with them.
_SLOT_MOVES, _COEFFICIENT_MOVES = 5e-4, 0.02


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
) -> list[Fit | ValueError]:
    """A fit, or the reason why there is none, for each sample. Samples with the same kinds of row share a search."""
    results: dict[int, Fit | ValueError] = {}
    batches = defaultdict(list)
    with np.errstate(all="ignore"):
        for index, sample in enumerate(samples):
            try:
                problem = _Problem(specification, sample)
                if len(specification.free):
                    batches[tuple((group.kind, group.late) for group in problem.groups)].append((index, problem))
                else:
                    results[index] = problem.fully_fixed()
            except DataError as error:
                results[index] = error
        for batch in batches.values():
            problems = [problem for _, problem in batch]
            held = np.array([problem.coordinates.held() for problem in problems])
            search = Search(specification, [problem.groups for problem in problems], held, effort)
            given = None if start is None else np.array([problem.coordinates.to_point(start) for problem in problems])
            lanes = reconsider(search, search.run(given))
            here = Landscape.of(lanes, specification.free)
            ends = np.searchsorted(lanes.owner, np.arange(len(batch) + 1))
            for owner, (index, problem) in enumerate(batch):
                results[index] = problem.conclude(search, lanes, here, range(ends[owner], ends[owner + 1]))
    return [results[index] for index in range(len(samples))]


def _check_enough(specification: Specification, sample: Sample, groups: Sequence[Group]) -> None:
    if not sample.events:
        raise DataError(
            "There are no events: every row is right-censored, so the likelihood has no maximum. Check that events "
            "are coded as 1."
        )
    needed = int(np.count_nonzero(specification.free >= specification.n_coefficients))
    for rows in (slice(50), slice(None)):  # the first few rows nearly always settle it
        exits = [times[rows] for group in groups for times in group.times[: len(group.times) - group.late]]
        distinct = len(np.unique(np.concatenate(exits)))
        if distinct >= needed:
            break
    else:
        raise DataError(
            f"There are too few distinct times ({distinct}) for the {needed} parameters of "
            f"{specification.family.name}. Use a family with fewer parameters, or hold some with fixed=."
        )
    if specification.n_coefficients and sum(map(len, groups)) < len(specification.free):
        raise DataError(f"There are too few rows for {len(specification.free)} parameters. Drop some covariates.")


class _Problem:
    """One sample on its way through the search."""

    def __init__(self, specification: Specification, sample: Sample) -> None:
        self.specification, self.sample = specification, sample
        self.coordinates = Coordinates.of(specification, sample)
        self.groups = arrange(sample, self.coordinates)
        if len(specification.free):
            _check_enough(specification, sample, self.groups)
        # The search's tolerances are in units of one subject's information, so fractional counts are scaled up to it.
        self.unit = min(1.0, sum(group.total for group in self.groups) / max(sum(map(len, self.groups)), 1)) or 1.0
        if self.unit < 1:
            self.groups = [replace(group, weights=group.counts / self.unit) for group in self.groups]

    def _fit(
        self,
        point: Array,
        value: float,
        inverse: Array,
        flat: Array,
        diagnosis: Diagnosis,
        signs: Array,
        iterations: int,
    ) -> Fit:
        sample = self.sample
        longest = float(sample.time.max())
        if sample.upper is not None:
            longest = float(sample.upper.max(where=np.isfinite(sample.upper), initial=longest))
        counts = sample.size, sample.events, sample.sampling, longest
        fit = Fit(
            self.coordinates,
            point,
            value,
            inverse,
            inverse,
            "nonrobust",
            flat,
            diagnosis,
            signs,
            iterations,
            *counts,
            sample,
        )
        return with_sandwich(fit) if sample.sampling else fit

    def fully_fixed(self) -> Fit:
        counts, point = self.sample.counts, self.coordinates.held()
        value = by_row(self.specification, self.sample, self.specification.held)[0][counts > 0] @ counts[counts > 0]
        diagnosis = Diagnosis("converged", None, [], [], "Every parameter is fixed, so nothing was estimated.")
        return self._fit(
            point,
            float(value),
            np.zeros((len(point), len(point))),
            np.empty((len(point), 0)),
            diagnosis,
            np.zeros(len(point), int),
            0,
        )

    def _failure(self, effort: Effort, found_a_start: bool) -> ConvergenceError:
        name = self.specification.family.name
        if not found_a_start:
            return ConvergenceError(
                f"The likelihood of {name} is zero or undefined at every start. Check the fixed values and the offset "
                "against the unit of time, or pass a start."
            )
        if effort.iterations is not None:
            return ConvergenceError(
                f"The fit of {name} did not converge in {effort.iterations} iterations. Raise maxiter, or leave it out."
            )
        return ConvergenceError(
            f"The fit of {name} did not converge. Look for extreme times or covariates, hold a shape with fixed=, or "
            "use a family with fewer parameters."
        )

    def conclude(self, search: Search, lanes: Lanes, here: Landscape, mine: range) -> Fit | ValueError:
        """The fit from this sample's lanes, which come best first."""
        if not mine or not (lanes.converged[mine[0]] or lanes.edge[mine[0]]):
            return self._failure(search.effort, bool(mine))
        best, specification = mine[0], self.specification
        free, point, value = specification.free, lanes.point[best].copy(), float(lanes.value[best])
        inverse, outward = here.split(best, lanes.hessian[best], search.tolerance)
        status = "edge" if lanes.edge[best] else "limit" if outward.size else "converged"
        if status == "converged":
            # The last Newton step is far too short to need checking, and it squares the error.
            step = inverse @ lanes.gradient[best]
            point[free] += step
            value += float(step @ lanes.gradient[best]) / 2
        elif status == "edge":
            inverse, outward = np.full_like(inverse, np.nan), np.eye(len(free))
        rivals = [
            Maximum(
                float(lanes.value[lane] * self.unit),
                specification.values(self.coordinates.to_vector(lanes.point[lane])),
                "limit" if here[lane].irregular(search.tolerance) else "converged",
            )
            for lane in mine[1:]
            if lanes.converged[lane] and not lanes.edge[lane] and 1e-3 < value - lanes.value[lane] <= RIVAL_MARGIN
        ]
        edge_above = status != "edge" and bool(lanes.edge[mine[-1]] and lanes.value[mine[-1]] > value)
        flat = np.eye(len(point))[:, free] @ outward
        moves, coefficients, signs = {}, [], np.zeros(len(point), int)
        if status != "converged":
            lost, signs = self._runoff(point, flat, search.origin[lanes.owner[best]])
            for index in free[lost[free]]:
                entry = specification.entries[index]
                if index < specification.n_coefficients:
                    coefficients.append(entry.name)
                else:
                    moves[entry.name] = f"{entry.natural(signs[index] * np.inf):g}" if signs[index] else ""
        full = np.zeros((len(point), len(point)))
        full[free[:, None], free] = inverse / self.unit
        limit = self._limit(point, signs) if moves else None
        diagnosis = describe(status, moves, coefficients, limit, rivals, edge_above)
        return self._fit(point, value * self.unit, full, flat, diagnosis, signs, int(lanes.iterations[best]))

    def _runoff(self, point: Array, flat: Array, origin: Array) -> tuple[Array, Array]:
        """Which positions are unidentified, and which way each ran."""
        specification, size = self.specification, self.specification.n_coefficients
        directions = flat.copy()
        directions[:size] *= np.linalg.norm(directions[:size], axis=1, keepdims=True) > _COEFFICIENT_MOVES
        own = np.linalg.norm(directions, axis=1) > _SLOT_MOVES
        if not own[:size].any():
            return own, np.sign(point - origin).astype(int) * (own & (np.abs(point - origin) > 2))
        # A level without events drags the centre of the covariates along, but users see the baseline at 0.
        lost = np.linalg.norm(self.coordinates.jacobian(point) @ directions, axis=1) > _SLOT_MOVES
        lost[:size] = own[:size]
        signs = np.sign(point - origin).astype(int) * (own & lost & (np.abs(point - origin) > 2))
        signs[:size] = np.sign(point[:size]) * (own[:size] & (np.abs(point[:size]) > 0.5))
        # So only a shape that ran off shows a limit of the family itself.
        signs[size:] *= np.any(signs[size:] * ~specification.loadings.any(axis=0))
        return lost, signs

    def _limit(self, point: Array, signs: Array) -> Limit | None:
        size, family = self.specification.n_coefficients, self.specification.family
        slots = slice(size, size + len(family.parameters))
        last = max(float(group.times[0].max()) for group in self.groups)
        limit = family.limit(Runoff(list(point[slots]), list(signs[slots]), last))
        if limit and size and "rate =" in limit.remark:
            return replace(limit, remark=f"{limit.remark} at the average covariates")
        return limit
