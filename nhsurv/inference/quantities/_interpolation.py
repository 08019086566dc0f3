"""A dear function of many rows' links, from its values at a few: a main formula moves the links along one line."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet

_NODES = (12, 32, 96)  # tried in turn, while there are at least three rows for each
_ON_LINE = 1e-11  # rounding error in a link
_RESOLVED = (1e-10, 1e-6)  # the last Chebyshev coefficients of a value on a log scale, and of its derivatives


def over_rows(function: Callable[[Sequence[Array]], Jet], given: Sequence[Array]) -> Jet:
    """The function at links (…, rows, 1). It is interpolated only where its Chebyshev series has converged."""
    links = np.array(np.broadcast_arrays(*given))
    rows = links.shape[-2] if links.ndim > 2 else 1
    line = _line_through(links) if rows >= 3 * _NODES[0] else None
    if line is None:
        return function(given)
    centre, half_span, places = line
    for count in (count for count in _NODES if rows >= 3 * count):
        nodes = chebyshev.chebpts1(count)
        at_nodes = function(list(centre + half_span * nodes[:, None]))
        if not at_nodes.is_finite.all():
            break
        leading = at_nodes.value.shape[:-2]
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        series = [to_series @ part.reshape(*leading, count, -1) for part in at_nodes.parts]
        errors = [np.abs(each[..., -2:, :]).max(initial=0.0) for each in series]
        if errors[0] < _RESOLVED[at_nodes.order > 0] and max(errors) < _RESOLVED[1]:
            basis = chebyshev.chebvander(places[..., 0], count - 1)
            shapes = ((*leading, rows, *part.shape[len(leading) + 1 :]) for part in at_nodes.parts)
            return Jet(*((basis @ each).reshape(shape) for each, shape in zip(series, shapes, strict=True)))
    return function(given)


def _line_through(links: Array) -> tuple[Array, Array, Array] | None:
    """The middle and half the span of a line through all rows, and each row's place on it from −1 to 1, or None.

    A row with a missing covariate has the place NaN.
    """
    finite = np.where(np.isinf(links), 0.0, links)  # a link that is held at the end of its range
    if np.isnan(finite).all(axis=-2).any():
        return None
    ranges = np.nanmax(finite, axis=-2) - np.nanmin(finite, axis=-2)
    leader = finite[ranges.reshape(len(links), -1).sum(axis=1).argmax()]
    lowest, highest = (pick(leader, axis=-2, keepdims=True)[None] for pick in (np.nanargmin, np.nanargmax))
    low, high = (np.take_along_axis(finite, row, axis=-2) for row in (lowest, highest))
    least, most = (np.take_along_axis(leader, row[0], axis=-2) for row in (lowest, highest))
    places = (2 * leader - least - most) / np.where(most > least, most - least, 1.0)
    centre, half_span = (high + low) / 2, (high - low) / 2
    if np.nanmax(np.abs(centre + half_span * places - finite)) > _ON_LINE:
        return None
    held = np.take_along_axis(links, lowest, axis=-2)
    return np.where(np.isinf(held), held, centre), half_span, places
