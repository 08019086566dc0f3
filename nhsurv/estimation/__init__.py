"""From a model and its rows to an immutable fit with its diagnosis.

The packages above use:

- `estimate`: `estimate` and `estimate_many`.
- `fit`: `Fit`.
- `diagnosis`: `Diagnosis`, what kind of maximum was found.
- `hazard_factor`: models that estimate only a factor on H, whose events are a Poisson count.
- `sandwich`: the covariances that do not assume that the model is true.
"""
