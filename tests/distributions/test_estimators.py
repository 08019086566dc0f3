"""Estimators other than maximum likelihood, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import nhsurv
from nhsurv import distributions

TIMES = np.sort(distributions.enh.rvs(0.7, 1.5, 2, size=60, random_state=1))


def distance(method, law, x=TIMES):
    n, i, failed = len(x), np.arange(1, len(x) + 1), law.cdf(x)
    return {
        "mps": lambda: -np.log(np.diff(failed, prepend=0, append=1)).sum(),
        "ls": lambda: np.sum((failed - i / (n + 1)) ** 2),
        "wls": lambda: np.sum((n + 1) ** 2 * (n + 2) / (i * (n - i + 1)) * (failed - i / (n + 1)) ** 2),
        "cvm": lambda: np.sum((failed - (2 * i - 1) / (2 * n)) ** 2),
        "ad": lambda: -np.sum((2 * i - 1) * (law.logcdf(x) + law.logsf(x)[::-1])) / n,
        "rad": lambda: -2 * failed.sum() - np.sum((2 * i - 1) * law.logsf(x)[::-1]) / n,
        "percentile": lambda: np.sum((x - law.ppf(i / (n + 1))) ** 2),
    }[method]()


@pytest.mark.parametrize("method", ["mps", "ls", "wls", "cvm", "ad", "rad", "percentile"])
def test_each_method_minimises_its_distance(method):
    def weibull(links):
        return stats.weibull_min(np.exp(links[0]), scale=np.exp(-links[1]))

    best = optimize.minimize(lambda links: distance(method, weibull(links)), [0, 0], method="Nelder-Mead", tol=1e-8)
    assert_allclose(distributions.weibull.fit(TIMES, method=method), [*np.exp(best.x), 0, 1], rtol=1e-5)
    own = nhsurv.families.baseline("own", lambda t, shape, rate: (rate * t) ** shape)
    assert_allclose(
        distributions.from_family(own).fit(1e4 * TIMES, method=method)[:2], np.exp(best.x) / [1, 1e4], rtol=1e-5
    )
    smaller, larger = (getattr(distributions, name) for name in ("nh", "enh"))
    found = [distance(method, each(*each.fit(TIMES, method=method))) for each in (smaller, larger)]
    assert found[1] < min(found[0], distance(method, larger(0.7, 1.5, 2)))
    assert larger.fit(TIMES, fbeta=1, method=method)[:2] == pytest.approx(
        smaller.fit(TIMES, method=method)[:2], rel=1e-3
    )


def test_spacings_agree_with_scipy_and_take_ties_and_censoring():
    theirs = stats.fit(
        stats.weibull_min, TIMES, {"c": (0.1, 9), "scale": (0.1, 9)}, method="mse", guess=(1, 0, 1)
    ).params
    assert distributions.weibull.fit(TIMES, method="mps")[:2] == pytest.approx((theirs.c, 1 / theirs.scale), rel=5e-3)

    def log_spacings(rate):
        failed = -np.expm1(-rate * np.array([0, 1, 2, 5, np.inf]))
        return np.log(np.diff(failed)).sum() + 2 * (np.log(rate) - 2 * rate) - (3 + 9) * rate

    data = stats.CensoredData([1, 2, 2, 2, 5], right=[3, 9])
    best = optimize.minimize_scalar(lambda rate: -log_spacings(rate), bounds=(0.01, 2), options={"xatol": 1e-9}).x
    assert distributions.exponential.fit(data, method="mps")[0] == pytest.approx(best, rel=1e-6)


def test_a_limit_warns_and_what_has_no_meaning_is_refused():
    with pytest.warns(nhsurv.LimitWarning, match="Gompertz"):
        distributions.nh.fit(np.arange(1.0, 21), method="cvm")
    with pytest.raises(nhsurv.DataError, match="'mps'"):
        distributions.nh.fit(stats.CensoredData(TIMES, right=[1]), method="ad")
    with pytest.raises(nhsurv.DataError, match="interval-censored"):
        distributions.nh.fit(stats.CensoredData(TIMES, left=[1]), method="mps")
    with pytest.raises(ValueError, match="percentile"):
        distributions.nh.fit(TIMES, method="MM")


def test_percentiles_of_a_family_with_a_part_held_at_zero():
    times = nhsurv.distributions.nh(0.5, 1.8).rvs(60, random_state=1)
    held = nhsurv.distributions.nhl.fit(times, fgamma=0, method="percentile")
    assert_allclose(held[:2], nhsurv.distributions.nh.fit(times, method="percentile")[:2], rtol=1e-5)


def test_a_start_may_give_only_the_first_shapes():
    time = nhsurv.distributions.enh(0.6, 2, 1.5).rvs(80, rng=0)
    assert nhsurv.distributions.enh.fit(time, 0.5) == pytest.approx(nhsurv.distributions.enh.fit(time), rel=1e-4)
    with pytest.raises(TypeError, match="at most"):
        nhsurv.distributions.nh.fit(time, 1, 1, 1)
