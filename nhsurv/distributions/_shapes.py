"""The mode and the hazard's shape, from slopes on a grid of quantiles. Callers silence numpy's warnings."""

import numpy as np
from scipy.optimize import elementwise

from nhsurv._types import Array
from nhsurv.distributions.law import Law

# log H from F = 1e-12 to S = 1e-12 among the subjects that fail, closer together where the mass is.
_LEVELS = np.r_[np.linspace(-27.6, -6, 100, endpoint=False), np.linspace(-6, np.log(27.6), 400)]
_BESIDE = 1e-12  # in log time, on either side of a jump
_SHAPES = {(): "constant", (1,): "increasing", (-1,): "decreasing", (-1, 1): "bathtub", (1, -1): "upside-down bathtub"}


def _on_grid(law: Law, form: str) -> tuple[Array, Array, Array]:
    """Log times along a new last axis, and a form's values and slopes there. Just before a jump, the slope is that."""
    wide = law[..., None]
    log_times = wide.log_time_of_failures(_LEVELS)
    cuts = wide.log_corners if law.family.cuts else []
    sides = [np.broadcast_to(cut + side, log_times[..., :1].shape) for cut in cuts for side in (-_BESIDE, _BESIDE)]
    log_times = np.sort(np.concatenate([log_times, *sides], axis=-1)) if cuts else log_times
    values, *_, slopes = law.family.evaluate(form, log_times, wide.links, 1)
    for before in sides[::2]:
        slopes = np.where(log_times == before, np.roll(values, -1, axis=-1) - values, slopes)
    return log_times, values, slopes


def mode(law: Law) -> Array:
    law, threshold = law.from_threshold, law.threshold
    log_times, heights, _ = _on_grid(law, "log_density")
    top = np.argmax(np.nan_to_num(heights, nan=-np.inf), axis=-1, keepdims=True)
    before, highest, after = (
        np.take_along_axis(log_times, np.clip(top + side, 0, log_times.shape[-1] - 1), -1)[..., 0]
        for side in (-1, 0, 1)
    )
    peak = elementwise.find_root(
        lambda x, *links: law.family.evaluate("log_density", x, links, 1)[-1], (before, after), args=tuple(law.links)
    )
    best = np.where(peak.success, peak.x, highest)
    at_zero = law.log_density(0.0) >= law.at("log_density", best) - 1e-12
    return threshold + np.where(at_zero, 0.0, np.exp(best))


def hazard_shape(law: Law) -> Array:
    def name(slopes: Array) -> str:
        if np.isnan(slopes).all():
            return "undefined"
        signs = np.sign(slopes[np.abs(slopes) > 1e-9]).astype(int)
        return _SHAPES.get(tuple(signs[np.diff(signs, prepend=0) != 0].tolist()), "other")

    log_times, _, slopes = _on_grid(law.from_threshold, "log_hazard")
    return np.vectorize(name, otypes=[object], signature="(n)->()")(np.where(np.isnan(log_times), np.nan, slopes))
