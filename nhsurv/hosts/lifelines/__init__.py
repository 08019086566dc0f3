"""nhsurv as lifelines fitters.

Both fitters stand on `base`, which prints by `report`. The one in `univariate` adds `univariate_curves`. The one in
`regression` reads its `column_arguments`, and adds `coefficients` and `predictions`. `named` has each family's classes.
"""
