"""Steps that follow a curved ridge: geodesic acceleration, as in Transtrum and Sethna's Levenberg-Marquardt method.

Along a ridge the parameters move far while each row's log-likelihood hardly changes. So a step d is bent to
d − Γ(d, d)/2, which keeps those log-likelihoods as nearly linear along it as can be. Γ, the Christoffel symbols, is the
regression of the rows' second derivatives on their scores, so it needs no derivative that Newton's method does not.
"""

import numpy as np

from nhsurv._types import Array
from nhsurv.model.objective import Objective

_DAMPING = 1.0  # added to the information, so that steps bend only into directions with a standard error under about 1
_HUGE_PRODUCT = 1e13  # beside products this large the damping is lost in rounding; such a point is on no ridge
_SHARPEST = 0.7  # a step is shortened until its bend is at most this share of it, or the next order would tell


def _as_index(positions: Array) -> Array | slice:
    """A slice if one will do, since numpy takes it several times faster."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions


class Geodesics:
    """Bends steps in the objective's `scored` positions. The others, such as coefficients, go straight."""

    def __init__(self, objective: Objective) -> None:
        free = objective.specification.layout.free
        bent = np.argmax(objective.scored[:, None] == free, axis=1)  # among the estimated
        self._size = len(bent)
        self._bent = _as_index(bent)
        self._square = (self._bent, self._bent) if isinstance(self._bent, slice) else (bent[:, None], bent)
        self._damping = _DAMPING * np.eye(self._size)

    def symbols(self, products: Array, at_bound: Array) -> Array:
        """Lanes × slots × slots²: Γ, from the result of `with_products`. A position at a bound is not bent."""
        size = self._size
        if np.count_nonzero(at_bound) or not np.abs(products).max(initial=0.0) < _HUGE_PRODUCT:
            is_moderate = np.abs(products).max(axis=(1, 2), initial=0.0) < _HUGE_PRODUCT
            usable = ~at_bound[:, self._bent] & is_moderate[:, None]
            products = np.where(usable[..., None], products, 0.0)
            products[..., :size] *= usable[:, None]
        information = products[..., :size] + self._damping
        try:
            inverse = np.linalg.inv(information)
        except np.linalg.LinAlgError:  # where all rows have one huge score, centring leaves only rounding error
            inverse = np.linalg.pinv(information)
        return inverse @ products[..., size:]

    def straighten(self, hessian: Array, gradient: Array, symbols: Array) -> None:
        """Change the Hessian, in place, to that along bent steps: standing a little off a ridge does not spoil it."""
        change = gradient[:, None, self._bent] @ symbols
        hessian[:, *self._square] -= change.reshape(len(hessian), self._size, self._size)

    def bend(self, move: Array, length: Array, symbols: Array) -> tuple[Array, Array]:
        """The bent moves, and their lengths."""
        straight = move[:, self._bent]
        pairs = (straight[:, :, None] * straight[:, None]).reshape(len(move), 1, self._size**2)
        bend = -0.5 * np.vecdot(symbols, pairs)
        share = np.fmin(_SHARPEST * length / np.sqrt(np.vecdot(bend, bend)), 1.0)
        move[:, self._bent] += bend * share[:, None]
        return move * share[:, None], length * share
