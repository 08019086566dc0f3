"""The lasso's maximum, one orthant at a time: where no coefficient changes sign, its penalty is smooth.

With many coefficients there are too many orthants to visit, so proximal Newton steps find the right one first.
"""

import numpy as np
from scipy import optimize

from nhsurv._types import Array
from nhsurv.data.rows.sample import RIGHT
from nhsurv.model.objective import ElasticNet, Objective
from nhsurv.search.newton import begin, climb

_MOST_STEPS = 150  # proximal ones, and orthants
_ITERATIONS = 12  # in one orthant, before the signs are looked at again
_TOLERANCE = 1e-12  # for the gain in an orthant, relative to the log-likelihood
_MANY = 30  # coefficients, from which proximal steps come first
_NEAR_ENOUGH = 1e-6  # a proximal step that gains less has found the orthant
_MOST_PIVOTS = 30  # for each unknown of a step, in scipy's solver
_LEAST_DAMPING = 1e-3  # it starts at 1, which is one subject's information
_RUNNING_OFF = 4.0  # on the link scale: a Weibull shape of 55
_SATURATED = 0.8  # coefficients for each event


def is_saturated(objective: Objective, points: Array, origin: Array) -> Array:
    """Whether each point has coefficients enough to pass through the events, and its spread is on its way to 0."""
    specification = objective.specification
    events = sum(len(group) for group in objective.samples[0] if group.kind != RIGHT)
    active = np.count_nonzero(points[:, specification.layout.coefficients], axis=1)
    is_far = np.abs(points - origin)[:, specification.layout.baselines].max(axis=(1, 2), initial=0.0) > _RUNNING_OFF
    return is_far & (active >= _SATURATED * events)


def _proximal_step(x: Array, gradient: Array, information: Array, lasso: Array, damping: float) -> Array:
    """The y that minimises (y − x)ᵀI(y − x)/2 − gᵀ(y − x) + lassoᵀ|y|, with steps damped.

    With y as the difference of two parts that are not negative, that is a least-squares problem with bounds.
    """
    curvature, vectors = np.linalg.eigh(information)
    root, parts = np.sqrt(np.abs(curvature))[:, None] * vectors.T, np.maximum(np.r_[x, -x], 0.0)
    matrix = np.vstack([np.hstack([root, -root]), np.sqrt(damping) * np.eye(len(parts))])
    wanted = np.r_[root @ x, np.sqrt(damping) * (parts + np.r_[gradient - lasso, -gradient - lasso] / damping)]
    return np.subtract(*np.split(optimize.nnls(matrix, wanted, maxiter=_MOST_PIVOTS * len(parts))[0], 2))


def _proximal_newton(
    objective: Objective, lasso: Array, point: Array, origin: Array, bounds: tuple[Array, Array]
) -> Array:
    """Lee, Sun and Saunders (2014), with Levenberg's damping, on the coefficients that are not 0 or would leave it."""
    free, damping = objective.specification.layout.free, 1.0
    value = objective(point[None], order=0)[0][0]
    for _ in range(_MOST_STEPS):
        _, (gradient,), (hessian,) = objective.smooth_part(point[None])
        if not np.isfinite(hessian).all():
            break
        used, trial = free[(point[free] != 0) | (np.abs(gradient) >= lasso)[free]], point.copy()
        trial[used] = _proximal_step(point[used], gradient[used], -hessian[np.ix_(used, used)], lasso[used], damping)
        trial = np.clip(trial, bounds[0][0], bounds[1][0])
        gain = objective(trial[None], order=0)[0][0] - value
        if gain > 0:
            point, value = trial, value + gain
        damping = max(damping * (0.3 if gain > 0 else 10.0), _LEAST_DAMPING)
        if abs(gain) < _NEAR_ENOUGH or is_saturated(objective, point[None], origin)[0]:
            break
    return point


def climb_orthants(
    objective: Objective, penalty: ElasticNet, points: Array, origin: Array, bounds: tuple[Array, Array]
) -> Array:
    """Where each point climbs to. A step that would cross 0 stops there, which is what makes zeros exact."""
    free, owners = objective.specification.layout.free, np.arange(len(points))
    has_corner, values = penalty.lasso > 0, np.full(len(points), -np.inf)
    if np.count_nonzero(has_corner) > _MANY:
        points = np.reshape(
            [_proximal_newton(objective, penalty.lasso, point, origin, bounds) for point in points], points.shape
        )
        if is_saturated(objective, points, origin).all():
            return points
    for _ in range(_MOST_STEPS):
        slopes = objective(points, owners)[1]
        is_negative = np.where(points == 0, slopes, points) < 0
        lower = np.where(has_corner & ~is_negative, 0.0, bounds[0])
        upper = np.where(has_corner & is_negative, 0.0, bounds[1])
        lanes = begin(objective, points, owners, (lower[:, free], upper[:, free]))
        tolerance = _TOLERANCE * np.abs(lanes.value[np.isfinite(lanes.value)]).min(initial=1e3)
        climb(objective, lanes, tolerance, _ITERATIONS)
        points = penalty.snapped(lanes.point)
        if not ((lanes.value > values + tolerance) & ~is_saturated(objective, points, origin)).any():
            break
        values = lanes.value
    return points
