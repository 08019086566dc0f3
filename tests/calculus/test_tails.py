"""The incomplete gamma and beta functions, and their derivatives, against mpmath."""

from itertools import combinations_with_replacement

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import upper_gamma

from nhsurv.calculus import normal
from nhsurv.calculus.densities import BETA, GAMMA, PRENTICE
from nhsurv.calculus.exprel import exprel2, log_exprel
from nhsurv.calculus.expression import symbol, with_derivatives
from nhsurv.calculus.program import Program
from nhsurv.calculus.tails import log_ratio


def ours(function, at):
    symbols = [symbol(f"x{index}") for index in range(len(at))]
    with np.errstate(all="ignore"):
        return Program(symbols, with_derivatives(function(*symbols), symbols, 2))(*map(np.float64, at))


def exact(function, at, digits=60):
    """The value, gradient and Hessian's upper triangle, by differences at a precision where they are exact."""
    with mp.workdps(digits):
        axes, step = range(len(at)), mp.mpf(10) ** -14

        def moved(*along, by=step):
            return function(*(mp.mpf(x) + by * along.count(i) for i, x in enumerate(at)))

        centre = moved()
        first = [(moved(i) - moved(i, by=-step)) / (2 * step) for i in axes]
        bend = {
            pair: (moved(*set(pair)) + moved(*set(pair), by=-step) - 2 * centre) / step**2
            for pair in combinations_with_replacement(axes, 2)
        }
        second = [value if i == j else (value - bend[i, i] - bend[j, j]) / 2 for (i, j), value in bend.items()]
        return [float(each) for each in (centre, *first, *second)]


def gamma_ratio(upper, v, log_a):
    a, x = mp.exp(log_a), mp.exp(v)
    tail = upper_gamma(a, x) * mp.gamma(a) if upper else mp.gammainc(a, 0, x)
    return mp.log(tail) - (a * v - x)


def beta_ratio(upper, v, log_a, log_b):
    if upper:
        return beta_ratio(False, -v, log_b, log_a)
    a, b, x = mp.exp(log_a), mp.exp(log_b), 1 / (1 + mp.exp(-v))
    return mp.log(mp.betainc(a, b, 0, x)) - a * mp.log(x) - b * mp.log1p(-x)


def prentice_ratio(upper, w, q):
    log_a = -mp.log(q**2)
    return gamma_ratio(upper == (q > 0), q * w + log_a, log_a) - mp.log(abs(q))


CASES = [
    *((GAMMA, gamma_ratio, at) for at in [(-1, -0.5), (0.5, 1.2), (2, 1.2), (-900, 0.3), (25, 1), (6.05, 6)]),
    *((GAMMA, gamma_ratio, at) for at in [(-3, -20), (-2000, -9), (-9000, -8), (1, -20), (4.0, 0), (4.1, 0)]),
    *((GAMMA, gamma_ratio, at) for at in [(5.6, 6), (6.33, 6), (-1, 3.1), (-38, -2), (-35, 2)]),
    *((BETA, beta_ratio, at) for at in [(-1, -0.5, 0.7), (0.3, 1, 1), (2, -1, -2), (-800, 1, 0), (1e9, 1, -2)]),
    *((BETA, beta_ratio, at) for at in [(3, 1, -20), (-11, 0.5, 12), (-1, -7, -6), (0.1, 5, 5), (30, -3, -9)]),
    *((PRENTICE, prentice_ratio, at) for at in [(0.4, 0.049), (-2, 0.051), (1, -0.04), (-1, 2), (3, -1), (20, 0.7)]),
    *((BETA, beta_ratio, at) for at in [(-2, 3.3, 0), (0.5, 1, 4), (40, 1, -1), (-1.2, 5, 5)]),
    (PRENTICE, prentice_ratio, (7.5, 0.06)),
    (PRENTICE, prentice_ratio, (-15, 60)),
]


@pytest.mark.parametrize(("density", "ratio", "at"), CASES, ids=[f"{case[0].name}{case[2]}" for case in CASES])
def test_a_tail_and_its_derivatives(density, ratio, at):
    upper = density.side(*map(np.float64, at)) > 0
    expected = exact(lambda *moved: ratio(upper, *moved), at, 90)
    found = ours(log_ratio(density), at)
    assert found[0] == pytest.approx(expected[0], abs=1e-12)
    assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("z", [-50, -0.6, -0.19, 1e-5, 0.21, 0.49, 3, 29, 31, 300])
def test_functions_that_are_smooth_through_zero(z):
    pairs = [
        (log_exprel, lambda z: mp.log(mp.expm1(z) / z)),
        (exprel2, lambda z: (mp.expm1(z) - z) / z**2),
        (normal.log_hazard, lambda z: mp.log(mp.npdf(z) / mp.ncdf(-z))),
    ]
    for function, truth in pairs:
        assert_allclose(ours(function, [z]), exact(truth, [z]), rtol=1e-9)
