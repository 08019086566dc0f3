"""From a model and its rows to an immutable fit with its diagnosis.

The rooms above use:

- `estimate`: `estimate` and `estimate_many`.
- `fit`: `Fit`.
- `diagnosis`: `Diagnosis`, what kind of maximum was found.
- `sandwich`: the covariances that do not assume that the model is true.
"""
