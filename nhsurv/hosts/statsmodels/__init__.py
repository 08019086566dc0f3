"""nhsurv as statsmodels models.

A `model` reads its `inputs`, and adds `evaluation` at any parameters. Its `results` add `wald_tests` and a `summary`.
`named` has each family's class.
"""
