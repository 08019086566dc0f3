"""The distribution of a likelihood ratio where the smaller model lies on the boundary of the larger."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from nhsurv._types import Array, Seed
from nhsurv.data.rows.sample import Sample
from nhsurv.estimation.fit import Fit
from nhsurv.inference.parallel import Workers
from nhsurv.inference.resampling.replicates import refit
from nhsurv.inference.resampling.simulate import replicas, template
from nhsurv.model.specification import Specification

TIE = 1e-5  # on a boundary the ratio is often 0, up to the optimiser's tolerance


def half_boundary_pvalue(statistic: float, df: int) -> float:
    """Where one of the parameters gained is on its boundary: an even mixture of two chi-squared laws.

    See Self and Liang (1987), JASA 82, 605–610.
    """
    if statistic <= TIE:
        return 1.0
    return float(special.chdtrc(df, statistic) + (special.chdtrc(df - 1, statistic) if df > 1 else 0.0)) / 2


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
