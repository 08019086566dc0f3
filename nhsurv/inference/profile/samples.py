"""Profiles of one model without covariates on many samples, side by side, as a simulation study needs them."""

from collections.abc import Iterator, Sequence

import numpy as np

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.estimands.estimand import Estimand
from nhsurv.inference.estimands.restricted import Restricted
from nhsurv.inference.profile._region import AT_ONCE, regions_of
from nhsurv.inference.profile.precision import FOR_COVERAGE
from nhsurv.inference.profile.profiler import Profiler
from nhsurv.model.groups import batches


class SideBySide:
    """Some such fits, whose samples have the same forms of row."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        self.fits, self._regions = fits, regions_of(fits, FOR_COVERAGE)

    @classmethod
    def covering(cls, fits: Sequence[Fit]) -> Iterator["SideBySide"]:
        for numbers in batches({number: fit.objective.samples[0] for number, fit in enumerate(fits)}, AT_ONCE):
            yield cls([fits[number] for number in numbers])

    def ends(self, estimand: Estimand, score: float, is_wanted: Array | bool = True) -> Array:
        """Fits × cells × 2. The estimand may be that of any of them, since it is the same function of x for all."""
        count, size = len(self.fits), len(estimand.space)
        owners, cells = np.divmod(np.arange(count * np.prod(estimand.shape)), np.prod(estimand.shape))
        own = Restricted(estimand, cells, np.tile(np.eye(size), (count, 1, 1)), owners)
        centre = own.lanes(self._regions.peaks.x[owners], np.arange(len(cells)), 1)
        inflation = np.where(is_wanted, np.ones(count), np.nan)[owners]
        profiler = Profiler(own, centre, inflation, FOR_COVERAGE, self._regions)
        return profiler.ends(np.array([score])).reshape(count, -1, 2)
