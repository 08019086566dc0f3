"""Find the peaks of a likelihood.

The rooms above use:

- `peaks`: `find_peaks`, the whole search; `finish_from`, its last stage from given points; and their result, `Peaks`.
- `effort`: `Effort`, how hard to search.
- `newton`: `Lanes`, `begin` and `climb`, Newton's method on a batch of points.
- `quadratic`: `QuadraticModel`, the likelihood's shape at those points.
- `edges`: `EdgeProbe`, which tells a hard edge from a true limit.
"""
