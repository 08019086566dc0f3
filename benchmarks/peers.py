"""The same models written the plain way for other libraries: a cumulative hazard, and the library's own optimiser."""

import autograd.numpy as anp
import numpy as np
import surpyval
from lifelines.fitters import ParametricUnivariateFitter
from statsmodels.base.model import GenericLikelihoodModel


def nhl(t, alpha, rate, gamma):
    return (1 + rate * t) ** alpha - 1 + gamma * t - anp.log1p(gamma * t / (1 + gamma))


def egnh(t, alpha, rate, a, b):
    return -anp.log1p(-((-anp.expm1(-a * ((1 + rate * t) ** alpha - 1))) ** b))


def wnh(t, alpha, rate, a, b):
    return a * anp.expm1((1 + rate * t) ** alpha - 1) ** b


FORMULAS = {"nhl": (nhl, 3), "egnh": (egnh, 4), "wnh": (wnh, 4)}


def plain_lifelines(family):
    formula, size = FORMULAS[family]

    class Plain(ParametricUnivariateFitter):
        def _cumulative_hazard(self, params, times):
            return formula(times, *params)

    Plain._fitted_parameter_names = [f"p{index}_" for index in range(size)]
    return lambda time, event: Plain().fit(time, event).log_likelihood_


def plain_statsmodels(family):
    formula, size = FORMULAS[family]

    def fit(time, event):
        class Plain(GenericLikelihoodModel):
            def loglikeobs(self, params):
                # A complex step gives the hazard to full precision in one pass.
                cumulative = formula(time * (1 + 1e-20j), *np.exp(params))
                return event * np.log(cumulative.imag / (1e-20 * time)) - cumulative.real

        model = Plain(time, extra_params_names=[f"p{index}" for index in range(size)])
        return model.fit(disp=0).llf

    return fit


def plain_surpyval(family):
    formula, size = FORMULAS[family]
    names = [f"p{index}" for index in range(size)]
    custom = surpyval.CustomDistribution(family, lambda t, *p: formula(t, *p), names, ((0, None),) * size, (0, np.inf))
    return lambda time, event: -custom.fit(time, c=1 - event).neg_ll()
