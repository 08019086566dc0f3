"""Find the peaks of a likelihood.

The packages above use:

- `peaks`: `find_peaks`, the whole search; `finish_from`, its last stage from given points; and their result, `Peaks`.
- `resamples`: `starts_for_resamples` and `follow_peaks`, a shortcut for the bootstrap.
- `staged`: `StagedSearch`, for models with strata, a frailty, a penalty or exposure.
- `effort`: `Effort`, how hard to search.
- `newton`: `Lanes`, `begin` and `climb`, Newton's method on a batch of points.
- `quadratic`: the likelihood's shape at those points.
- `edges`: `show_edges`, which tells a hard edge from a peak or a true limit.
- `mixtures`: the order and the `events_by_part`, of a mixture's two parts.
- `summary_rows`: few weighted rows that stand for many.
"""
