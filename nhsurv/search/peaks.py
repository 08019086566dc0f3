"""The peaks of one model's likelihood, for a batch of samples with the same forms of row.

Callers silence numpy's floating-point warnings.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Samples
from nhsurv.model.objective import Objective
from nhsurv.model.specification import Specification
from nhsurv.search._cure import search_with_cure
from nhsurv.search._general_hazard import widened
from nhsurv.search._multistart import Multistart
from nhsurv.search._second_look import reconsider
from nhsurv.search._with_covariates import search_for
from nhsurv.search.effort import Effort
from nhsurv.search.mixtures import put_parts_in_order
from nhsurv.search.newton import Lanes
from nhsurv.search.quadratic import QuadraticModel


@dataclass(frozen=True, eq=False)
class Peaks:
    """Where a search ended."""

    specification: Specification
    lanes: Lanes  # by sample: its distinct peaks, best first, and then its best edge
    origin: Array  # samples × P: where each position would be for a typical sample on this time scale
    tolerance: float  # the gain at which the lanes stopped

    def __post_init__(self) -> None:
        put_parts_in_order(self.specification, self.lanes)

    @cached_property
    def quadratic(self) -> QuadraticModel:
        return self.lanes.quadratic(self.specification.layout.free)

    def of(self, sample: int) -> range:
        """A sample's lanes. There are none if its likelihood was zero at every start."""
        return range(*np.searchsorted(self.lanes.owner, [sample, sample + 1]))


def find_peaks(
    specification: Specification, samples: Samples, held: Array, effort: Effort, start: Array | None = None
) -> Peaks:
    """The whole search, with its second look.

    `held` is samples × P, with NaN where a value is estimated. `start`, likewise, is tried along with the other starts.
    """
    search = search_for(specification, samples, held, widened(effort, specification, held))
    more = [] if start is None else [search.begin(start, np.arange(len(samples)))]
    lanes = search_with_cure(search, more) if specification.cure else reconsider(search, search.run(*more))
    return Peaks(specification, lanes, search.stages.origin, search.stages.tolerance)


def finish_from(
    objective: Objective, points: Array, owners: Array, held: Array, origin: Array, effort: Effort
) -> Peaks:
    """The search's last stage alone, from points (L × P) that each belong to one of the likelihood's samples.

    `held` and `origin` are samples × P.
    """
    specification, samples = objective.specification, objective.samples
    stages = Multistart(specification, samples, samples, held, origin, effort)
    lanes = stages.finish(objective, stages.begin(objective, points, owners), effort.margin)
    return Peaks(specification, lanes, origin, stages.tolerance)
