"""The log of a tail over its density, by Gauss's rules. Arrays `at` have a row for v and one for each shape."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.densities import LogConcave
from nhsurv.calculus.expression import Expression, cosh, derivative, exp, sinh, symbol, with_derivatives
from nhsurv.calculus.program import Program

_DEPTH = 34.0  # the integral ends where the log density has fallen this far
_PAST_KNEE = 3.3  # in widths: a fall that is doubly exponential is nearly complete here
_ROUNDING = 1e-15  # of a knee so far ahead that a few widths are lost in it
_EVEN = 1.5  # in widths: nodes are spread evenly this near to the knee, and geometrically beyond
# A rule's nodes, and the longest span that it integrates to 3e-13, found on shapes from e^−200 to e^200.
_RULES = ((20, 1.45), (24, 2.15), (32, 3.9), (40, 6.8), (48, 13.0), (64, 30.0), (96, 68.0), (256, np.inf))
_BLOCK = 12288  # nodes × points at once, which stay in the cache
_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = special.roots_laguerre(10)

_STEP, _NODE = symbol("step"), symbol("node")


@cache
def _rule(size: int) -> tuple[Array, Array]:
    """Legendre nodes on [0, 1], as a column, and their weights."""
    x, _ = special.roots_legendre(size)  # its weights lose two digits in the longer rules
    slope = size * (special.eval_legendre(size - 1, x) - x * special.eval_legendre(size, x))
    return (1 + x[:, None]) / 2, (1 - x) * (1 + x) / slope**2


def _integrate(program: Program, nodes: Array, weights: Array, inputs: Array) -> Array:
    """A program's outputs, integrated over its first input. `inputs` has a row for each of the others."""
    step = _BLOCK // len(nodes)
    blocks = (program(nodes, *inputs[:, start : start + step]) for start in range(0, inputs.shape[1], step))
    return np.concatenate([[weights @ heights for heights in block] for block in blocks], axis=1)


def by_kind(kinds: Array, compute: Callable[..., Array], *arrays: Array) -> Array:
    """`compute(kind, *arrays)` for the points of each kind, 0 or 1. Every array has a column for each point."""
    count = np.count_nonzero(kinds)
    if count in (0, len(kinds)):
        return compute(int(count > 0), *arrays)
    zeros, ones = (compute(kind, *(each[:, kinds == kind] for each in arrays)) for kind in (0, 1))
    result = np.empty((len(zeros), len(kinds)))
    result[:, ~kinds], result[:, kinds] = zeros, ones
    return result


def _by_case(density: LogConcave, compute: Callable[..., Array], at: Array, *more: Array) -> Array:
    """As `by_kind`, for the density's own cases."""
    return compute(0, at, *more) if density.case is None else by_kind(density.case(*at), compute, at, *more)


def _jet(formula: Expression, at: Sequence[Expression], count: int) -> list[Expression]:
    """By the last `count` arguments: the value, the gradient and the Hessian's upper triangle."""
    return with_derivatives(formula, at[len(at) - count :], 2)


def _log_of(jet: Array, count: int) -> Array:
    relative, (i, j) = jet[1:] / jet[0], np.triu_indices(count)
    relative[count:] -= relative[i] * relative[j]
    return np.vstack([np.log(jet[0]), relative])


@cache
def survey(density: LogConcave) -> Program:
    """The side, how far the knee lies ahead, its width, and k′ with its derivatives."""
    v, *shapes = at = density.symbols
    side = density.side(*at)
    knee = [side * (density.knee(*shapes) - v), density.width(*shapes)]
    return Program(at, [side, *knee, *with_derivatives(density.slope(*at), at, 1)])


@cache
def _newton_step(density: LogConcave, case: int) -> Program:
    """A better s at which k has fallen by `_DEPTH`. The fall is convex, so it is never too short."""
    change = density.changes[case](_STEP, *density.symbols)
    return Program([_STEP, *density.symbols], [_STEP - (change + _DEPTH) / derivative(change, _STEP)])


@cache
def _integrand(density: LogConcave, case: int, count: int) -> Program:
    """With its derivatives by the last `count` arguments."""
    anchor, scale, start, span = placement = [symbol(name) for name in ("anchor", "scale", "start", "span")]
    at, angle = density.symbols, start + span * _NODE
    height = exp(density.changes[case](anchor + scale * sinh(angle), *at)) * cosh(angle)
    return Program([_NODE, *placement, *at], _jet(height, at, count))


@cache
def _scaled_integrand(density: LogConcave, case: int, count: int) -> Program:
    """At s = step·node."""
    at = density.symbols
    height = exp(density.changes[case](_STEP * _NODE, *at))
    return Program([_NODE, _STEP, *at], _jet(height, at, count))


def _placement(density: LogConcave, case: int, at: Array) -> list[Array]:
    """Where the nodes lie: s = anchor + scale·sinh(start + span·node), with the anchor at the knee if that is ahead."""
    side, lead, width, slope, curvature, *_ = survey(density)(*at)
    lead, improve = np.maximum(lead, 0.0), _newton_step(density, case)
    if_parabola = 2 * _DEPTH / (np.hypot(slope, np.sqrt(2 * _DEPTH * np.abs(curvature))) - side * slope)
    rough = side * np.fmin(if_parabola, lead * (1 + _ROUNDING) + _PAST_KNEE * width)
    (end,) = improve(*improve(rough, *at), *at)
    length, scale = np.abs(np.where(np.isfinite(end), end, rough)), _EVEN * width
    anchor = np.minimum(lead, length)
    start = -np.arcsinh(anchor / scale)
    return [side * anchor, side * scale, start, np.arcsinh((length - anchor) / scale) - start]


def log_ratios(density: LogConcave, at: Array, count: int) -> Array:
    """The jets by the last `count` arguments."""

    def compute(case: int, there: Array) -> Array:
        _, scale, _, span = placement = _placement(density, case, there)
        size = next(size for size, longest in _RULES if not (span > longest).any())
        total = _integrate(_integrand(density, case, count), *_rule(size), np.array([*placement, *there]))
        return total * (np.abs(scale) * span)

    return _log_of(_by_case(density, compute, at), count)


def nearly_exponential(density: LogConcave, at: Array, count: int, slope: Array) -> Array:
    """As `log_ratios`, by Laguerre's rule, for tails that fall at nearly their first slope throughout."""
    nodes, weights = _LAGUERRE_NODES[:, None], _LAGUERRE_WEIGHTS * np.exp(_LAGUERRE_NODES)

    def compute(case: int, there: Array, steps: Array) -> Array:
        return _integrate(_scaled_integrand(density, case, count), nodes, weights, np.concatenate([steps, there]))

    jets = _log_of(_by_case(density, compute, at, -1 / slope[None]), count)
    jets[0] -= np.log(np.abs(slope))
    return jets
