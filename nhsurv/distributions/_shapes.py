"""The mode and the hazard's shape, from slopes on a grid of quantiles. Callers silence numpy's warnings."""

import numpy as np
from scipy.optimize import elementwise

from nhsurv._types import Array
from nhsurv.distributions.law import Law

# log H from F = 1e-12 to S = 1e-12 among the subjects that fail, closer together where the mass is.
_LEVELS = np.r_[np.linspace(-27.6, -6, 100, endpoint=False), np.linspace(-6, np.log(27.6), 400)]
_SHAPES = {(): "constant", (1,): "increasing", (-1,): "decreasing", (-1, 1): "bathtub", (1, -1): "upside-down bathtub"}


def _on_grid(law: Law, form: str) -> tuple[Array, Array, Array]:
    """Log times along a new last axis, and a form's values and slopes there."""
    wide = law[..., None]
    log_times = wide.log_time_of_failures(_LEVELS)
    values, *_, slopes = law.family.evaluate(form, log_times, wide.links, 1)
    return log_times, values, slopes


def mode(law: Law) -> Array:
    log_times, heights, _ = _on_grid(law, "log_density")
    top = np.argmax(np.nan_to_num(heights, nan=-np.inf), axis=-1, keepdims=True)
    bracket = [np.take_along_axis(log_times, np.clip(top + side, 0, len(_LEVELS) - 1), -1)[..., 0] for side in (-1, 1)]
    peak = elementwise.find_root(
        lambda x, *links: law.family.evaluate("log_density", x, links, 1)[-1], bracket, args=tuple(law.links)
    )
    best = np.where(peak.success, peak.x, bracket[0])
    at_zero = law.log_density(0.0) >= law.at("log_density", best) - 1e-12
    return np.where(at_zero, 0.0, np.exp(best))


def hazard_shape(law: Law) -> Array:
    def name(slopes: Array) -> str:
        if np.isnan(slopes).all():
            return "undefined"
        signs = np.sign(slopes[np.abs(slopes) > 1e-9]).astype(int)
        return _SHAPES.get(tuple(signs[np.diff(signs, prepend=0) != 0].tolist()), "other")

    log_times, _, slopes = _on_grid(law, "log_hazard")
    return np.vectorize(name, otypes=[object], signature="(n)->()")(np.where(np.isnan(log_times), np.nan, slopes))
