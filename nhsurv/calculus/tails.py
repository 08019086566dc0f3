"""The tail of a log-concave density, with its derivatives by the argument and by the shapes.

scipy has no shape derivatives of the incomplete gamma and beta functions, and its values underflow. Both are tails of
densities that are log-concave on the right scale. A tail over the density at its start v is the integral of
exp(k(v + s) − k(v)) over s, where k is the log density. Gauss's rules integrate that function and its exact
derivatives to about 1e-13, at any depth and for any shapes. The tail is always the one away from the median, so its
complement never cancels.

Arrays `at` have a row for v and one for each shape. A jet has a row for the value, then for the gradient and the
Hessian's upper triangle by the last `count` of those arguments.
"""

from functools import cache, partial
from operator import itemgetter

import numpy as np
from scipy import special

from nhsurv._types import Array
from nhsurv.calculus.densities import LogConcave
from nhsurv.calculus.expression import Operation, cosh, derivative, exp, hessian_places, sinh, symbol, with_derivatives
from nhsurv.calculus.program import Program

# A tail is nearly exponential where k″/k′² is below the first of these, and k falls by more than the second within a
# width; or past the knee, where k″ is lost to rounding.
_SLIGHT_BEND, _STEEP, _NO_BEND = 0.02, 20.0, 1e-16
_DEPTH = 34.0  # the integral ends where the log density has fallen this far
_PAST_KNEE = 3.3  # in widths: a fall that is doubly exponential is nearly complete here
_ROUNDING = 1e-15  # of a knee so far ahead that a few widths are lost in it
_EVEN = 1.5  # in widths: nodes are spread evenly this near to the knee, and geometrically beyond
# A rule's nodes, and the longest span that it integrates to 3e-13, found on shapes from e^−200 to e^200.
_RULES = ((20, 1.45), (24, 2.15), (32, 3.9), (40, 6.8), (48, 13.0), (64, 30.0), (96, 68.0), (256, np.inf))
_POINTS_AT_ONCE = 8192
_CELLS_AT_ONCE = 12288  # nodes × points, which stay in the cache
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
    step = _CELLS_AT_ONCE // len(nodes)
    blocks = (program(nodes, *inputs[:, start : start + step]) for start in range(0, inputs.shape[1], step))
    return np.concatenate([[weights @ heights for heights in block] for block in blocks], axis=1)


def _jet_length(count: int) -> int:
    return 1 + count * (count + 3) // 2


def _log_of(jet: Array, count: int) -> Array:
    relative, (i, j) = jet[1:] / jet[0], np.triu_indices(count)
    relative[count:] -= relative[i] * relative[j]
    return np.vstack([np.log(jet[0]), relative])


@cache
def _survey(density: LogConcave) -> Program:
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
    """Its jet where s = anchor + scale·sinh(start + span·node)."""
    anchor, scale, start, span = placement = [symbol(name) for name in ("anchor", "scale", "start", "span")]
    at, angle = density.symbols, start + span * _NODE
    height = exp(density.changes[case](anchor + scale * sinh(angle), *at)) * cosh(angle)
    return Program([_NODE, *placement, *at], with_derivatives(height, at[len(at) - count :], 2))


@cache
def _scaled_integrand(density: LogConcave, case: int, count: int) -> Program:
    """Its jet where s = step·node."""
    at = density.symbols
    height = exp(density.changes[case](_STEP * _NODE, *at))
    return Program([_NODE, _STEP, *at], with_derivatives(height, at[len(at) - count :], 2))


def _placement(density: LogConcave, case: int, at: Array, surveyed: Array) -> list[Array]:
    """Where the nodes of `_integrand` lie, with the anchor at the knee if that is ahead."""
    side, lead, width, slope, curvature, *_ = surveyed
    lead, improve = np.maximum(lead, 0.0), _newton_step(density, case)
    if_parabola = 2 * _DEPTH / (np.hypot(slope, np.sqrt(2 * _DEPTH * np.abs(curvature))) - side * slope)
    rough = side * np.fmin(if_parabola, lead * (1 + _ROUNDING) + _PAST_KNEE * width)
    (end,) = improve(*improve(rough, *at), *at)
    length, scale = np.abs(np.where(np.isfinite(end), end, rough)), _EVEN * width
    anchor = np.minimum(lead, length)
    start = -np.arcsinh(anchor / scale)
    return [side * anchor, side * scale, start, np.arcsinh((length - anchor) / scale) - start]


def _curved(density: LogConcave, order: int, case: int, at: Array, surveyed: Array) -> Array:
    """The jet of the log ratio, by Legendre's rule."""
    count, shapes = len(at), density.n_shapes if order else 0
    _, scale, _, span = placement = _placement(density, case, at, surveyed)
    size = next(size for size, longest in _RULES if not (span > longest).any())
    total = _integrate(_integrand(density, case, shapes), *_rule(size), np.array([*placement, *at]))
    by_shapes = _log_of(total * (np.abs(scale) * span), shapes)
    if not order:
        return by_shapes
    jets = np.empty((_jet_length(count), at.shape[1]))
    jets[[0, *range(2, 1 + count), *range(1 + 2 * count, len(jets))]] = by_shapes
    # The derivatives by v follow from d(tail)/dv = ∓density. Only in a nearly exponential tail would these cancel.
    side, _, _, slope, *slope_by = surveyed
    rate = side * np.exp(-jets[0])
    jets[1] = -rate - slope
    for index in range(count):
        jets[hessian_places(count)[0, index]] = rate * jets[1 + index] - slope_by[index]
    return jets


def _nearly_exponential(density: LogConcave, order: int, case: int, at: Array, surveyed: Array) -> Array:
    """The same by Laguerre's rule, for tails that fall at nearly their first slope throughout."""
    count, (_, _, _, slope, *_) = len(at) if order else 0, surveyed
    nodes, weights = _LAGUERRE_NODES[:, None], _LAGUERRE_WEIGHTS * np.exp(_LAGUERRE_NODES)
    total = _integrate(_scaled_integrand(density, case, count), nodes, weights, np.array([-1 / slope, *at]))
    jets = _log_of(total, count)
    jets[0] -= np.log(np.abs(slope))
    return jets


def _fill(jets: Array, density: LogConcave, order: int, at: Array) -> None:
    """Each point by the rule, and in the density's case, that suits it."""
    surveyed = np.array(np.broadcast_arrays(*_survey(density)(*at)))
    _, lead, width, slope, curvature, *_ = surveyed
    bend, fall = -curvature, np.abs(slope)
    steep = (bend < _SLIGHT_BEND * fall * fall) & (fall * width > _STEEP)
    straight = (lead < 0) & (bend * width * width < _NO_BEND)
    is_exponential, cases = steep | straight, density.case(*at)
    for rule, suited in ((_curved, ~is_exponential), (_nearly_exponential, is_exponential)):
        for case in range(len(density.changes)):
            if (these := suited & (cases == case)).any():
                jets[:, these] = rule(density, order, case, at.compress(these, 1), surveyed.compress(these, 1))


def _table(density: LogConcave, order: int, *arguments: Array) -> Array:
    """The log ratio, as a jet at order 2."""
    stacked = np.array(np.broadcast_arrays(*arguments), dtype=float)
    at = stacked.reshape(len(arguments), -1)
    table = np.empty((_jet_length(len(at) if order else 0), at.shape[1]))
    for start in range(0, at.shape[1], _POINTS_AT_ONCE):
        points = slice(start, start + _POINTS_AT_ONCE)
        _fill(table[:, points], density, order, at[:, points])
    return table.reshape(len(table), *stacked.shape[1:])


@cache
def log_ratio(density: LogConcave) -> Operation:
    """(v, *shapes) → log(the tail on `density.side`/the density)."""
    count = len(density.symbols)
    # Whatever reads an entry of the table supplies that entry's derivatives.
    table = Operation(f"{density.name}_table", partial(_table, density, 2), lambda y, *at: [0.0] * count)
    entries = [Operation(f"entry{row}", itemgetter(row)) for row in range(_jet_length(count))]

    def by(i: int) -> Operation:
        again = [entries[row] for row in hessian_places(count)[i]]
        return Operation(
            f"{density.name}_by{i}",
            lambda jets, *at: jets[1 + i],
            lambda y, jets, *at: [0.0, *(entry(jets) for entry in again)],
            cheaper=lambda jets, *at: entries[1 + i](jets),
        )

    firsts = [by(i) for i in range(count)]
    return Operation(
        f"{density.name}_ratio",
        lambda *at: _table(density, 0, *at)[0],
        lambda y, *at: [first(table(*at), *at) for first in firsts],
        cheaper=lambda *at: entries[0](table(*at)),
    )
