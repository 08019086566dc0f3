"""The immutable result that every host object carries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._errors import LimitWarning, warn
from nhsurv._storage import Stored
from nhsurv._types import Array
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.diagnosis import Diagnosis
from nhsurv.model.contributions import by_row
from nhsurv.model.coordinates import Coordinates
from nhsurv.model.entry import Entry
from nhsurv.model.exposure import equivalent_spells
from nhsurv.model.layout import Layout
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search.mixtures import reordering

_NO_VARIANCE = 1e-7  # a sandwich variance over the model's; the search leaves scores whose squares are less
_MOST_MISSED = 0.1  # of a variance, which makes an interval 5% too narrow
_ROUNDING = 1e-13  # a share of the largest eigenvalue


def square_root(covariance: Array) -> Array:
    """With a column for each direction that has any variance."""
    variances, directions = np.linalg.eigh(covariance)
    has_any = variances > _ROUNDING * variances.max(initial=0.0)
    return directions[:, has_any] * np.sqrt(variances[has_any])


@dataclass(frozen=True)
class KeptIntervals:
    """The parameters' intervals and tests by one method, on the link scale and by name. They outlast the data."""

    method: str
    limits: dict[float, dict[str, list[float]]]  # by the score of the level, such as 1.96
    scores: dict[str, float]


@dataclass(frozen=True, eq=False)
class ModelAtPoint:
    """A model's parameters in the optimiser's coordinates, where nothing cancels; the user's are derived from them."""

    coordinates: Coordinates
    point: Array

    @property
    def specification(self) -> Specification:
        return self.coordinates.specification

    @property
    def layout(self) -> Layout:
        return self.specification.layout

    @property
    def rebased(self) -> Specification:
        """The specification by which the point is evaluated."""
        return self.specification.rebased

    @cached_property
    def vector(self) -> Array:
        return self.coordinates.to_vector(self.point)

    @property
    def log_frailty_variance(self) -> float:
        """In a model that has one."""
        return self.point[-1]

    def equivalent(self, sample: Sample) -> Sample:
        """The rows at times where the law of their own covariates holds. Only cumulative exposure moves them."""
        return equivalent_spells(self.specification, sample, self.vector)

    def by_row(self, standardised: Sample, point: Array, order: int = 0) -> tuple[Array, Array]:
        """`contributions.by_row` at a point, for rows whose designs are in the point's coordinates."""
        return by_row(self.rebased, standardised, point, order)

    def reordering(self, points: Array) -> tuple[Array, Array]:
        """For each point (L × P), the positions and signs that put two like parts of a mixture in order."""
        return reordering(self.rebased, points)

    def points(self, estimated: Array) -> Array:
        """Copies of the point with other values (…, k) in its estimated positions."""
        points = np.tile(self.point, (*estimated.shape[:-1], 1))
        points[..., self.layout.free] = estimated
        return points


@dataclass(frozen=True, eq=False)
class Fit(ModelAtPoint, Stored):
    """The model at its estimates."""

    _kind = "fit"

    log_likelihood: float
    inverse_information: Array  # P × P, and 0 along held and unidentified directions
    point_covariance: Array  # the same, or a sandwich
    covariance_type: str
    flat: Array  # the unidentified directions, as columns
    diagnosis: Diagnosis
    runoff: Array  # for each element of the vector: +1 or −1 if it ran off toward that infinity, else 0
    iterations: int
    size: float
    events: float
    sampling: bool  # whether the rows have sampling weights
    longest: float  # the longest time, which sets the range of plots
    data: Sample | None  # None once the data are removed
    is_one_cause: bool = False  # of several that compete, so that its survival curve gives no real chance
    kept: KeptIntervals | None = None  # where the data are removed

    @property
    def sample(self) -> Sample:
        if self.data is None:
            raise ValueError("This needs the data, which remove_data() has dropped. Fit the model again.")
        return self.data

    @cached_property
    def objective(self) -> Objective:
        """What the point maximises."""
        return Objective.of(self.coordinates, self.sample)

    @property
    def histories(self) -> Array | None:
        """A code for the rows that follow one another: a subject's, or with recurrent events a frailty group's."""
        sample = self.sample
        return sample.frailty_groups if sample.subjects is None and self.specification.is_recurrent else sample.subjects

    @property
    def has_recurrent_events(self) -> bool:
        return self.specification.is_recurrent or self.specification.fails_repeatedly

    @property
    def has_gap_times(self) -> bool:
        """Whether each of a unit's recurrent events is timed from the one before."""
        return self.specification.is_recurrent and self.sample.subjects is None and not self.sample.entries.any()

    @property
    def k(self) -> int:
        return len(self.layout.free)

    @property
    def is_near_limit(self) -> bool:
        """Whether it is at a limit or nearly so, where Wald's intervals mislead."""
        return self.diagnosis.status == "limit" or bool(self.diagnosis.barely_bounded)

    @property
    def aic(self) -> float:
        return 2 * self.k - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.k * float(np.log(self.size)) - 2 * self.log_likelihood

    @property
    def estimated(self) -> list[Entry]:
        return [self.layout.entries[index] for index in self.layout.free]

    @property
    def unidentified(self) -> Array:
        return np.array([entry.name in self.diagnosis.unidentified for entry in self.layout.entries])

    @property
    def _has_no_error(self) -> Array:
        return np.asarray(self.unidentified | ~np.isnan(self.layout.held))

    @cached_property
    def covariance(self) -> Array:
        """Of the whole vector, with NaN in the rows and columns of what is held or unidentified."""
        with np.errstate(over="ignore", invalid="ignore"):
            covariance = self.covariance_of(np.eye(len(self.point)))
        return np.where(self._has_no_error | self._has_no_error[:, None], np.nan, covariance)

    @cached_property
    def lone(self) -> Array:
        """The part of the `inverse_information` that rests on one unit or cluster alone, as the columns of its root.

        Scores add up to 0, so a sandwich has no variance in those directions, and cannot tell how sure they are.
        """
        if self.covariance_type == "nonrobust" or np.isnan(self.inverse_information).any():
            return np.empty((len(self.point), 0))
        root = square_root(self.inverse_information)
        whitening = np.linalg.pinv(root)
        ratios, directions = np.linalg.eigh(whitening @ self.point_covariance @ whitening.T)
        return root @ directions[:, ratios < _NO_VARIANCE]

    def rests_on_lone_units(self, slopes: Array) -> Array:
        """For functions with those slopes by the point, whether a sandwich misses too much of their variance."""
        missed = slopes @ self.lone
        return np.vecdot(missed, missed) > _MOST_MISSED * np.vecdot(slopes @ self.inverse_information, slopes)

    def covariance_of(self, contrasts: Array) -> Array:
        """Of linear combinations of the vector. One of unidentified parameters may still be identified, as a ridge's
        constant product is; the others have NaN.
        """
        slopes = contrasts @ self.coordinates.jacobian(self.point)
        moving = np.linalg.norm(slopes @ self.flat, axis=1) > 1e-5 * np.linalg.norm(slopes, axis=1)
        lost = moving & (np.abs(contrasts) @ self.unidentified > 0) | self.rests_on_lone_units(slopes)
        return np.where(lost[:, None] | lost, np.nan, slopes @ self.point_covariance @ slopes.T)

    def errors_of(self, contrasts: Array) -> Array:
        """Their standard errors, even where a variance is too large or too small for a float."""
        units = np.abs(contrasts / self.coordinates.scales).max(axis=1, initial=0.0)
        scaled = contrasts / np.where(units > 0, units, 1.0)[:, None]
        return np.sqrt(np.maximum(np.diag(self.covariance_of(scaled)), 0.0)) * units

    @cached_property
    def standard_errors(self) -> Array:
        return np.where(self._has_no_error, np.nan, self.errors_of(np.eye(len(self.point))))

    def values(self) -> dict[str, float]:
        return self.layout.values(self.vector)

    def warn(self, prefix: str = "") -> None:
        if self.diagnosis.status != "converged":
            warn(prefix + self.diagnosis._warning, LimitWarning)
