"""Starts for covariates that act both on the hazard and on a rate: H(t | x) = exp(βx)·H₀(t·exp(γx)).

Where H₀ is a power of time, as it is in one tail or both, only a combination of β and γ matters. So the likelihood has
ridges on which the two effects are large and all but cancel, and on those it peaks wherever the bend in H₀ suits the
few rows that reach it. No start with γ = 0 leads there.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.model.groups import Group
from nhsurv.model.specification import Specification
from nhsurv.search.effort import Effort

_LARGEST_EFFECT = 30.0  # |γ| lies between 1 and this, per standard deviation of its covariate
_BENDS = (0.0, 0.02, 0.1, 0.5, 0.9, 0.98, 1.0)  # the quantiles of the rows at which the bend is put
_MORE_STARTS = 96  # scattered ones. Each brings three that cancel
_LATE_GAIN = 4.0  # in log-likelihood: what a lane may still gain along such a ridge, long after others have settled


def widened(effort: Effort, specification: Specification, held: Array) -> Effort:
    """The effort that a model needs. A general hazard's ridges are many and long, and the leader changes late."""
    on_rates = [np.isnan(held[:, specification.layout.spans[block]]).any() for block in specification.blocks_on_rates]
    if not (specification.is_general_hazard and any(on_rates)):
        return effort
    return replace(
        effort,
        shortcuts=False,
        scattered_starts=effort.scattered_starts + _MORE_STARTS,
        margin=effort.margin + _LATE_GAIN,
        most_kept=8 * effort.most_kept,
        exploring_iterations=2 * effort.exploring_iterations,
        final_iterations=2 * effort.final_iterations,
    )


def cancelling_starts(
    specification: Specification, groups: Sequence[Group], held: Array, centres: Array, effort: Effort
) -> Array:
    """Points from a fixed seed. Each is one of the `centres` with a large γ, and with β set to undo it."""
    rng, is_free, count = np.random.default_rng(0), np.isnan(held), 3 * effort.scattered_starts
    times = np.concatenate([group.times[0] for group in groups])
    designs = [np.concatenate(each) for each in zip(*(group.designs for group in groups), strict=True)]
    layout = specification.layout
    points, slots = centres[rng.integers(len(centres), size=count)], slice(layout.first_slot, None)

    def log_cumulative() -> Array:
        return specification.slots.log_cumulative(times, layout.links(points, designs))

    before = log_cumulative()
    for block in specification.blocks_on_rates:
        span, loading = layout.spans[block], layout.loadings[block]
        directions = rng.standard_normal((count, designs[block].shape[1])) * is_free[span]
        sizes = np.exp(rng.uniform(0.0, np.log(_LARGEST_EFFECT), (count, 1)))
        gamma = np.nan_to_num(sizes * directions / np.linalg.norm(directions, axis=1, keepdims=True))
        places = np.sort(gamma @ designs[block].T + loading @ specification.slots.rates * (times - np.median(times)))
        bend = places[range(count), np.round(rng.choice(_BENDS, count) * (len(times) - 1)).astype(int)]
        points[:, span] += gamma
        points[:, slots] -= np.outer(bend, loading * is_free[slots])
    # The intercept and β that bring each row's log H back to what it was, by least squares.
    main = next(index for index, block in enumerate(specification.blocks) if block.target == "main")
    span = layout.spans[main]
    regressors = np.column_stack([np.ones(len(times)), designs[main] * is_free[span]])
    undoing = np.nan_to_num(before - log_cumulative(), posinf=0.0, neginf=0.0) @ np.linalg.pinv(regressors).T
    points[:, span] += undoing[:, 1:]
    points[:, slots] += np.outer(undoing[:, 0], layout.main_loading * is_free[slots])
    return points
