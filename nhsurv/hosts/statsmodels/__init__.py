"""nhsurv as statsmodels models.

`inputs` reads the arguments of a `model`, whose `results` add `hypotheses` and a `summary`. `named` has each family's
class.
"""
