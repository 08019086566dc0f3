"""Confidence distributions: the intervals of an estimate at every level, read as a distribution of its true value.

One is known by its values at a few normal scores. The value at score r is the limit that leaves Φ(−|r|) outside.
"""

import numpy as np
from scipy import special

from nhsurv._errors import check_choice, check_level
from nhsurv._types import Array
from nhsurv.inference.intervals.estimates import Estimate

_MULTIPLES = np.array([0.5, 1.0, 1.5])  # of the critical score, since that is where precision matters
_LEAST_CRITICAL = 0.5


def tail_share(alpha: float, side: str) -> float:
    """The share beyond each limit that is asked for."""
    check_level(alpha)
    check_choice("side", side, ("two-sided", "lower", "upper"))
    return alpha / 2 if side == "two-sided" else alpha


def confidence_nodes(estimate: Estimate, tail: float) -> tuple[Array, Array]:
    """Increasing scores, and the values there (scores × rows × times), for limits that leave `tail` outside."""
    outward = max(abs(special.ndtri(tail)), _LEAST_CRITICAL) * _MULTIPLES
    estimate.prepare(outward.tolist())
    lower, upper = np.swapaxes([estimate.limits(2 * special.ndtr(-score)) for score in outward], 0, 1)
    values = np.concatenate([lower[::-1], [estimate.value], upper])
    return np.r_[-outward[::-1], 0.0, outward], values
