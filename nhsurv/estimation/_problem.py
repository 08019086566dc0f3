"""One sample, checked and arranged for the search."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.estimation.diagnosis import Diagnosis
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.hazard_factor import lone_parameter
from nhsurv.estimation.sandwich import with_sandwich
from nhsurv.families.definition import SLACK_TOLERANCE
from nhsurv.model.contributions import by_row
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.groups import Group, named_strata
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification

_LOG_OF_NONE = -1e5  # of the expected events, at which every hazard is 0 and every time infinite to the last digit
_FIRST_ROWS = 50  # these nearly always hold enough distinct times, which spares sorting the rest


def _check_distinct(times: Sequence[Array], needed: int, family: str, where: str) -> None:
    for rows in (slice(_FIRST_ROWS), slice(None)):
        distinct = len(np.unique(np.concatenate([each[rows] for each in times])))
        if distinct >= needed:
            return
    raise DataError(
        f"There are too few distinct times ({distinct}){where} for the {needed} parameters of {family}. Use a family "
        "with fewer parameters, or hold some with fixed=."
    )


def _check_enough(specification: Specification, sample: Sample, groups: Sequence[Group]) -> None:
    name = specification.family.name
    layout = specification.layout
    baselines = layout.baselines[:, : len(specification.without_frailty.parameters)]
    needed = np.isnan(layout.held[baselines]).sum(axis=1)
    strata = {f" in the stratum {title}": rows for title, rows in named_strata(specification, groups).items()}
    for (where, rows), count in zip((strata or {"": groups}).items(), needed, strict=True):
        if any(group.kind != RIGHT for group in rows):
            _check_distinct([times for group in rows for times in group.bounds], count, name, where)
    is_bare = len(layout.coefficients) and not specification.penalty
    if is_bare and np.count_nonzero(sample.counts) < len(layout.free):
        raise DataError(f"There are too few rows for {len(layout.free)} parameters. Drop some covariates.")


def _check_fixed_times(specification: Specification, sample: Sample) -> None:
    """A threshold that is held, and cuts, must suit the data."""
    family, layout = specification.family, specification.layout
    if layout.threshold is not None:
        link = layout.held[layout.threshold]
        if link >= np.log(sample.first_failure):
            raise DataError(
                f"The threshold cannot be {np.exp(link):g}, since the first failure came by {sample.first_failure:g}. "
                "Hold it at an earlier time."
            )
    if family.cuts:
        lower, upper = (each[sample.counts > 0] for each in sample.bounds())
        entries, exits = sample.entries[sample.counts > 0], np.where(np.isinf(upper), lower, upper)
        for slot, (start, end) in enumerate(pairwise([0.0, *family.cuts, np.inf])):
            if np.isnan(layout.held[layout.baselines[:, slot]]).any() and not ((entries < end) & (exits > start)).any():
                when = f"after {start:g}" if np.isinf(end) else f"from {start:g} to {end:g}"
                raise DataError(
                    f"Nobody is at risk {when}, so the data say nothing of the hazard there. Drop a "
                    f"cut, or give that hazard with fixed={{{family.parameter_names[slot]!r}: ...}}."
                )


class Problem:
    def __init__(self, specification: Specification, sample: Sample) -> None:
        if specification.collinearity:
            raise DataError(specification.collinearity)
        self.specification, self.sample = specification, sample
        self.coordinates = Coordinates.of(specification, sample)
        self.objective = Objective.of(self.coordinates, sample)
        if len(specification.layout.free) and sample.events:
            _check_fixed_times(specification, sample)
            _check_enough(specification, sample, self.groups)
        # The search's tolerances are in units of one subject's information, so fractional counts are scaled up to it.
        # A frailty's likelihood is not proportional to the counts.
        mean_count = sum(group.total for group in self.groups) / max(sum(map(len, self.groups)), 1)
        self.unit = mean_count if 0 < mean_count < 1 and not specification.frailty else 1.0
        if self.unit < 1:
            scaled = [replace(group, weights=group.counts / self.unit) for group in self.groups]
            self.objective = self.objective.on([scaled])

    @property
    def groups(self) -> Sequence[Group]:
        return self.objective.samples[0]

    @cached_property
    def constrained_rows(self) -> list[Sequence[Array]]:
        """The designs at which the family's constraints must hold. A resample answers for all the fit's rows."""
        if self.sample.fitted_designs:
            return [self.coordinates.standardise(self.sample.fitted_designs)]
        return [group.designs for group in self.groups]

    def slack(self, point: Array) -> float:
        """The least of the constraints in any row. At 0, some row's hazard touches 0."""
        model = self.objective.specification
        if not model.slots.is_constrained:
            return np.inf
        return min(float(model.slots.slack(model.layout.links(point, rows)).min()) for rows in self.constrained_rows)

    def is_on_constraint(self, point: Array) -> bool:
        return self.slack(point) < SLACK_TOLERANCE

    def log_likelihood(self, vector: Array) -> float:
        counts = self.sample.counts
        return float(by_row(self.specification, self.sample, vector)[0][counts > 0] @ counts[counts > 0])

    def fit(
        self, point: Array, value: float, inverse: Array, flat: Array, diagnosis: Diagnosis, runoff: Array, steps: int
    ) -> Fit:
        sample = self.sample
        longest = float(sample.time.max(where=sample.counts > 0, initial=0.0))
        if sample.upper is not None:
            longest = float(sample.upper.max(where=np.isfinite(sample.upper) & (sample.counts > 0), initial=longest))
        fit = Fit(
            self.coordinates,
            point,
            log_likelihood=value,
            inverse_information=inverse,
            point_covariance=inverse,
            covariance_type="nonrobust",
            flat=flat,
            diagnosis=diagnosis,
            runoff=runoff,
            iterations=steps,
            size=sample.size,
            events=sample.events,
            sampling=sample.sampling,
            longest=longest,
            data=sample,
        )
        return with_sandwich(fit) if sample.sampling and not self.specification.penalty else fit

    def without_events(self) -> Fit:
        """The limit where nothing ever fails. Only a lone rate gets a bound from such data."""
        layout, point = self.specification.layout, self.coordinates.held()
        factor = None if self.sample.sampling else lone_parameter(self.objective, point, events=0)
        if factor is None:
            raise DataError(
                "There are no events: every row is right-censored. If something has failed, its status must be 1. If "
                "not, the data can bound only a rate that scales time or the hazard. Hold every other parameter at "
                "its known value, as with fixed={'alpha': 2} for a Weibull's shape, and use neither covariates nor "
                "sampling weights."
            )
        point[layout.free] = factor.link_for(_LOG_OF_NONE)
        runoff, entry = np.zeros(len(point), int), layout.entries[layout.free[0]]
        runoff[layout.free] = -np.sign(factor.power)
        message = (
            f"There are no events, so the estimate is that nothing ever fails ({entry.name} -> "
            f"{entry.natural(-factor.power * np.inf):g}). Use the one-sided bounds that the test has demonstrated."
        )
        diagnosis = Diagnosis("limit", "no failures", [entry.name], [], message, _warning=message)
        flat = np.eye(len(point))[:, layout.free]
        return self.fit(point, 0.0, np.zeros((len(point),) * 2), flat, diagnosis, runoff, 0)

    def fully_fixed(self) -> Fit:
        point, value = self.coordinates.held(), self.log_likelihood(self.specification.layout.held)
        size = len(point)
        diagnosis = Diagnosis("converged", None, [], [], "Every parameter is fixed, so nothing was estimated.")
        return self.fit(point, value, np.zeros((size, size)), np.empty((size, 0)), diagnosis, np.zeros(size, int), 0)
