"""Laws in which a share never fails."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from nhsurv import distributions, families
from nhsurv.distributions import from_family, integrals
from nhsurv.families.catalogue import definition_of
from nhsurv.families.extensions import extended

signedgompertz, apgw = families.signedgompertz, families.apgw
SHARE = np.exp(-1)
LAWS = {
    "signedgompertz": (distributions.signedgompertz(0.7, -1), SHARE),
    "apgw": (distributions.apgw(-0.5, 2, 1.5), SHARE),
    "exponentiated": (from_family(families.exponentiated(apgw))(-0.5, 2, 1.5, 2), 1 - (1 - SHARE) ** 2),
    "beta": (from_family(families.beta(signedgompertz))(0.7, -1, 1, 1.5), SHARE**1.5),
    "series": (from_family(families.series(signedgompertz, apgw))(0.7, -4, -0.5, 2, 1.5), np.exp(-1.25)),
    "twins": (from_family(families.series(signedgompertz, signedgompertz))(0.7, -2, 0.7, -2), SHARE),
    "mixture": (from_family(extended(definition_of("nhl"), "mixture").public)(2, 0, 1, 0.3), 0.3),
    "nonmixture": (from_family(extended(definition_of("gnh"), "nonmixture").public)(2, 1, 1.5, 0.3), 0.3),
}


@pytest.mark.parametrize("name", LAWS)
def test_survival_levels_off(name):
    law, share = LAWS[name]
    assert_allclose([law.sf(1e300), law.sf(np.inf), 1 - law.cdf(np.inf)], share, rtol=1e-12)
    shares = (1 - share) * np.array([1e-9, 0.5, 1 - 1e-9])
    assert_allclose(law.cdf(law.ppf(shares)), shares, rtol=1e-11)
    assert_array_equal(law.ppf([1.001 - share, 1]), np.inf)
    assert_array_equal([law.hazard(np.inf), law.pdf(np.inf), law.reversed_hazard(np.inf)], 0)
    draws = pickle.loads(pickle.dumps(law)).rvs(2000, random_state=0)
    assert stats.binomtest(np.isinf(draws).sum(), 2000, share).pvalue > 1e-3
    assert stats.kstest(draws[np.isfinite(draws)], lambda t: law.cdf(t) / (1 - share)).pvalue > 1e-3


@pytest.mark.parametrize("name", LAWS)
def test_properties_count_the_share_as_living_for_ever(name):
    law, share = LAWS[name]
    infinite = [law.mean(), law.var(), law.moment(2), law.mean_residual_life(1), law.mgf(1e-3), law.expect()]
    assert_array_equal([*infinite, law.mean_deviation("median"), law.incomplete_moment(0.01, np.inf)], np.inf)
    assert np.isnan([law.entropy(), law.renyi_entropy(2), law.lorenz(0.3)]).all()
    assert_allclose([law.moment(0), law.mgf(0), law.incomplete_moment(0, 1e300) + share], 1, rtol=1e-9)
    assert law.expect(lambda t: t > 1, points=[1]) == pytest.approx(law.sf(1), rel=1e-7)
    assert law.stress_strength(stats.expon()) == pytest.approx(1 - law.mgf(-1), rel=1e-9)
    assert law.pdf(law.mode()) >= law.pdf(np.geomspace(1e-3, 100, 300)).max()
    assert law.hazard_shape() in ("decreasing", "upside-down bathtub")
    for horizon in (0.5, 1e3):
        restricted = integrate.tanhsinh(law.sf, [0, 0.3, min(horizon, 9)], [0.3, min(horizon, 9), horizon])
        with np.errstate(all="ignore"):
            found = np.exp(integrals.log_time_alive(law._law, 0.0, horizon))
        assert found == pytest.approx(restricted.integral.sum(), rel=1e-8)


def test_only_the_rows_that_level_off_have_no_mean():
    law = distributions.signedgompertz(2, [-1e-5, 0, 1])
    assert_allclose(law.mean(), [np.inf, 0.5, distributions.gompertz(2, 2).mean()])


def test_a_series_system_fails_if_either_part_must():
    law = from_family(families.series(signedgompertz, families.exponential))(0.7, -1, 0.01)
    assert law.sf(np.inf) == 0
    assert law.sf(law.isf(1e-3)) == pytest.approx(1e-3)
    assert law.mean() == pytest.approx(integrate.quad(law.sf, 0, np.inf)[0])
