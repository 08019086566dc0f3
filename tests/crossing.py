"""The options of a fit, the forms of its data and the public calls, for `test_crossing`. Each joins by one line."""

import pickle
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from by_hand import OPTIONS, study
from matplotlib import pyplot as plt

import nhsurv
from nhsurv import families, plots

# name → the family, and keys of `_OPTIONS`
CASES = {
    "plain": ("nh", ()),
    "absorbed factor": ("signedgompertz", ("hazard", "strata")),
    "mixture cure": ("weibull", ("mixture", "entry")),
    "non-mixture cure": ("weibull", ("nonmixture", "strata")),
    "frailty": ("weibull", ("frailty", "hazard")),
    "late frailty": ("exponential", ("frailty", "entry", "offset")),
    "excess": ("weibull", ("background", "param_formulas", "upper")),
    "truncated": ("lognormal", ("right_truncation",)),
    "intervals": ("loglogistic", ("upper", "entry")),
    "sampled": ("loglogistic", ("sample_weights", "strata")),
    "clustered": ("weibull", ("clusters", "entry")),
    "penalised": ("weibull", ("penalty", "strata")),
    "spline": (families.spline(1), ("hazard", "strata", "entry")),
    "exposure": ("weibull", ("exposure", "offset")),
    "threshold": (families.threshold("lognormal"), ("delayed", "entry")),
    "pieces": (families.piecewise([0.8, 4]), ("entry", "offset")),
    "two parts": (families.mixture("exponential", "exponential"), ("offset",)),
}
# case → call → words of its refusal. Every other cell must answer.
REFUSED = {
    "plain": {"translate": "no NH family"},
    "mixture cure": {"translate": "no cure models"},
    "non-mixture cure": {"translate": "no cure models"},
    "frailty": {
        "forecast": "with frailty=",
        "spares": "with frailty=",
        "schedule": "with frailty=",
        "translate": "no frailty",
    },
    "late frailty": {
        "forecast": "with frailty=",
        "spares": "with frailty=",
        "schedule": "with frailty=",
        "translate": "no frailty",
    },
    "excess": {
        "forecast": "with background=",
        "spares": "with background=",
        "goodness": "with background=",
        "plots.probability": "with background=",
        "plots.pp": "with background=",
        "plots.ttt": "with background=",
        "parametric": "for interval-censored data",
    },
    "truncated": {"forecast": "With right_truncation="},
    "intervals": {"goodness": "shared inspections", "parametric": "for interval-censored data"},
    "sampled": {
        "forecast": "do not say how many units",
        "goodness": "with sampling weights",
        "criteria": "with sampling weights",
        "parametric": "whole counts",
        "posterior": "with sampling weights",
    },
    "clustered": dict.fromkeys(("goodness", "criteria", "parametric", "posterior"), "with clusters"),
    "penalised": {
        "profile": "with a penalty",
        "forecast": "with a penalty",
        "spares": "with a penalty",
        "goodness": "with a penalty",
        "criteria": "with a penalty",
        "likelihood ratio": "with a penalty",
        "translate": "a penalty leaves no covariance",
        "parametric": "shrunk twice",
        "posterior": "with a penalty",
    },
    "exposure": {"forecast": "the stress that they have met", "translate": "no cumulative exposure"},
    "threshold": {"translate": "no log-normal with a threshold"},
    "pieces": {"translate": "no piecewise exponential"},
    "two parts": {"translate": "no mixture"},
}
# case → call → how many of its numbers are NaN. Every other cell has none.
UNKNOWN = {
    "excess": {"criteria": 1},
    "intervals": {"criteria": 1},
    "penalised": {"average": 6, "contrast": 4, "without data": 4},
}
NEW = pd.DataFrame({"x": [1.0, -0.5], "z": [1, 0], "site": ["north", "south"], "known": [0.1, 0.0]})
TIMES = [1.0, 6.0]
_OPTIONS = OPTIONS | {"delayed": {}, "clusters": {"cluster": "ward"}}
_LIFELINES = {"status": "event_col", "entry": "entry_col", "freq_weights": "weights_col", "subject": "id_col"}
_OF_THE_MODEL = ("cure", "effect", "param_formulas", "recurrent")


def keywords_of(options):
    return (
        {"status": "e", "freq_weights": "count"}
        | {name: value for option in options for name, value in _OPTIONS[option].items()}
        | ({"freq_weights": None} if "sample_weights" in options else {})
    )


def rows_for(options, size=150, seed=0, may_change=True):
    table = study(size, seed, spells=may_change and "subject" in keywords_of(options))
    table = table.assign(entry=table["entry"] * ("entry" in keywords_of(options)))
    table[["t", "upper", "limit"]] += 0.3 * ("delayed" in options)
    # A row that is censored stays so only if it has no limit.
    return table.assign(limit=table["limit"].where(table["e"] == 1, np.inf))


def fit(family, table, keywords, penalised=False):
    of_model = {name: value for name, value in keywords.items() if name != "cluster"}
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": keywords["cluster"]}} if "cluster" in keywords else {}
    model = nhsurv.FamilyModel.from_formula("t ~ x", table, family=family, **of_model)
    return model.fit_regularized(alpha=0.05, L1_wt=0.5) if penalised else model.fit(**errors)


def fit_with_lifelines(family, table, keywords, penalised=False):
    given = {name: value for name, value in keywords.items() if value is not None and name != "upper"}
    named = {name if name in _OF_THE_MODEL else _LIFELINES.get(name, f"{name}_col"): given[name] for name in given}
    fitter = nhsurv.FamilyRegressionFitter(family)
    if "upper" in keywords:
        return fitter.fit_interval_censoring(table, "t", "upper", formula="x", **named)
    return fitter.fit(table, "t", formula="x", **named)


def _cut(table, keywords):
    middle = table["entry"] + 0.3 * (table["t"] - table["entry"])
    spells = pd.concat([table.assign(entry=middle), table.assign(t=middle, e=0, upper=np.inf)], ignore_index=True)
    return spells, keywords | {"entry": "entry", "subject": "id"}


def _repeated(table, keywords):
    if "sample_weights" in keywords:  # which are no counts, and may be scaled instead
        return table.assign(count=7.5 * table["count"]), keywords
    copies = table.loc[table.index.repeat(table["count"])]
    copies["id"] += 10_000 * copies.groupby(level=0).cumcount()
    return copies.reset_index(drop=True), keywords | {"freq_weights": None}


def _with_weightless_rows(table, keywords):
    idle = table[:9].assign(count=0, x=9.0, id=lambda rows: -1 - rows["id"])
    idle[["t", "upper", "limit"]] *= 50
    return pd.concat([idle, table], ignore_index=True), keywords


def _recoded(table, keywords):
    site = pd.Categorical(table["site"], ["north", "unused", "south"])
    recoded = table.assign(site=site, ward="w" + (99 - table["ward"]).astype(str), e=table["e"] == 1)
    return recoded.set_axis([f"row {each}" for each in table.index]), keywords


def _by_values(table, keywords):
    return table, {
        name: table[value] if name not in _OF_THE_MODEL and value else value for name, value in keywords.items()
    }


def _shuffled(table, keywords):
    return table.sample(frac=1, random_state=0), keywords


def _together(*forms):
    def form(table, keywords):
        for each in forms:
            table, keywords = each(table, keywords)
        return table, keywords

    return form


# Each gives the same data in another form. One costs a run of every call, so forms that combine share an entry.
FORMS = {
    "cut": _together(_cut, _shuffled),
    "repeated": _together(_repeated, _shuffled, _by_values),
    "weightless rows": _together(_with_weightless_rows, _recoded),
}


def _lines(draw):
    def call(fit):
        ax = plt.subplots()[1]
        draw(fit, ax)
        lines = [line.get_xydata() for line in ax.get_lines()]
        drawn = [points[~np.isnan(points).any(axis=1)] for points in lines]  # NaN makes a gap in a line
        assert all(2 * len(kept) >= len(points) for kept, points in zip(drawn, lines, strict=True))
        return np.concatenate(drawn)

    return call


def _predicted(which, **options):
    return lambda fit: fit.get_prediction(NEW, which, **options).predicted


def _without_data(fit):
    stripped = pickle.loads(pickle.dumps(fit))
    # Nothing here reads the profiles that are kept for the summary, which has a test of its own.
    with mock.patch("nhsurv.hosts.statsmodels.results.worth_keeping", lambda intervals: intervals.found):
        getattr(stripped, "remove_data", lambda: None)()
    return stripped.get_prediction(NEW, "survival", times=TIMES, interval="wald").se


def _against_no_covariates(fit):
    return -np.log(fit.llr_pvalue if isinstance(fit, nhsurv.FamilyResults) else fit.log_likelihood_ratio_test().p_value)


def _criteria(fit):
    return nhsurv.Comparison.from_fits({"one": fit}).table[["k", "loglik", "aicc", "bic", "ks"]]


# name → the numbers that it gives for a fit of either host
CALLS = {
    **{which: _predicted(which, times=TIMES) for which in ("survival", "hazard", "cumhazard", "density", "rmst")},
    **{which: _predicted(which) for which in ("median", "cure")},
    "discounted": _predicted("mean", discount=0.05),
    "waned": _predicted("rmst", times=20, waning=(1, 4), toward=NEW[1:]),
    "schedule": _predicted("rmst", times=8, schedule=[0, 1.5]),
    "given": _predicted("quantile", q=0.2, given=0.5),
    "average": lambda fit: fit.get_prediction(None, "marginal_hazard", times=TIMES).summary_frame(),
    "contrast": lambda fit: fit.get_prediction(NEW[:1], "survival", times=2, versus=NEW[1:]).summary_frame(),
    "average quantile": lambda fit: fit.get_prediction(None, "quantile", q=0.2, average=True).predicted,
    "contrast by row": _predicted("rmst", times=3, versus=NEW[1:], average=False),
    "distribution": lambda fit: fit.get_distribution(NEW).sf(2),
    "profile": lambda fit: nhsurv.profile_interval(fit, "x"),
    "forecast": lambda fit: nhsurv.forecast(fit, [5, 1e6], rng=0),
    "spares": lambda fit: nhsurv.forecast(fit, 8, ages=[0, 2], exog=NEW, repair="new", rng=0),
    "goodness": lambda fit: nhsurv.goodness_of_fit(fit, 0)["statistic"],
    "criteria": _criteria,
    "likelihood ratio": _against_no_covariates,
    "translate": lambda fit: nhsurv.translate(fit)[1],
    "stored": lambda fit: pickle.loads(pickle.dumps(fit)).get_prediction(None, "cdf", times=2, average=True).predicted,
    "without data": _without_data,
    "plots.survival": _lines(lambda fit, ax: plots.survival(fit, by="z", alpha=None, at_risk=True, ax=ax)),
    "plots.hazard": _lines(lambda fit, ax: plots.hazard(fit, alpha=None, ax=ax)),
    "plots.cumhazard": _lines(lambda fit, ax: plots.cumhazard(fit, alpha=None, ax=ax)),
    "plots.density": _lines(lambda fit, ax: plots.density(fit, ax=ax)),
    "plots.probability": _lines(lambda fit, ax: plots.probability(fit, exog=NEW, alpha=None, ax=ax)),
    "plots.pp": _lines(lambda fit, ax: plots.pp(fit, ax=ax)),
    "plots.ttt": _lines(lambda fit, ax: plots.ttt(fit, ax=ax)),
    "plots.contrast": _lines(lambda fit, ax: plots.contrast(fit, NEW[:1], NEW[1:], alpha=None, ax=ax)),
}


def _draws(analysis, *arguments, **options):
    return lambda fit: analysis(fit, *arguments, **options, rng=0).draws(NEW, "survival", times=2)


# name → draws of the survival of `NEW` at 2. They need only agree with the fit's estimate and error.
DRAWN = {
    "rows": _draws(nhsurv.bootstrap, 16),
    "parametric": _draws(nhsurv.bootstrap, 16, "parametric"),
    "posterior": _draws(nhsurv.posterior, n_steps=4, n_burn=20),
}


def answer(case, name, fit):
    """The numbers of a call, or None where it is refused. It fails unless `REFUSED` and `UNKNOWN` say just that."""
    call = (CALLS | DRAWN)[name]
    try:
        if words := REFUSED.get(case, {}).get(name):
            with pytest.raises(ValueError, match=re.escape(words)):
                call(fit)
            return None
        numbers = np.asarray(call(fit), dtype=float)
        assert numbers.size
        assert np.isnan(numbers).sum() == UNKNOWN.get(case, {}).get(name, 0), f"NaN in {numbers}"
        return numbers
    except BaseException as error:
        error.add_note(f"In the cell {case!r} × {name!r}.")
        raise
    finally:
        plt.close("all")
