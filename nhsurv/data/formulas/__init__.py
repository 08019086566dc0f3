"""Formulas, and the designs that they give in fitted and in new rows.

`covariates` picks the rows that a regression can fit, and `formula` holds a fitted `Formula`. `syntax` parses one,
`scope` finds and keeps the caller's variables, and `namespace` evaluates its left side. `factor`, `coding`,
`variables` and `transforms` are its parts, which `storage` writes down.
"""
