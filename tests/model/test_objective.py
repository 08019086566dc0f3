"""The objective that a fit owns, and sums over groups of rows."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import simulated
from numpy.testing import assert_allclose

import nhsurv
from nhsurv.calculus.expression import exp, log
from nhsurv.model._group_sums import GroupSums, Level
from nhsurv.model._sums import RowSums


def model_of(table, **options):
    return nhsurv.FamilyModel.from_formula("t ~ x", table, status="e", family="weibull", **options)


def test_a_fit_is_at_the_top_of_its_objective():
    results = model_of(simulated(100)).fit_regularized(alpha=0.1, L1_wt=0.0)
    fit = results._core
    (value,), (gradient,), _ = fit.objective(fit.point[None])
    assert value == pytest.approx(results.llf - 100 * 0.1 * results.params["x"] ** 2 / 2)
    assert_allclose(gradient, 0, atol=1e-5)
    doubled = fit.objective.on([[replace(group, weights=2 * group.counts) for group in fit.objective.samples[0]]])
    assert doubled(fit.point[None], order=0)[0] == pytest.approx(2 * value)


def test_a_function_of_two_sums_and_of_the_links_has_exact_derivatives(monkeypatch):
    monkeypatch.setattr("nhsurv.model._group_sums.BLOCK", 8)
    specification, rng = model_of(simulated(30))._specification, np.random.default_rng(0)
    x, column, shares, weights = rng.normal(size=(20, 1)), rng.random(20), rng.random((2, 20)), rng.random(5)
    firsts, sums = np.array([0, 1, 4, 13, 15]), RowSums(specification, specification.slots)
    total = GroupSums(
        Level(sums, lambda law, column: exp(law.symbols[1] + column * law.symbols[0]), (column,), (x,)),
        shares,
        firsts,
        Level(sums, lambda law, one, two: log(one + two * two) * law.symbols[1] * law.symbols[0], (), (x[firsts],)),
        weights,
    )

    def by_hand(point):
        shape, rate = specification.layout.links(point, [x])
        one, two = np.add.reduceat(shares * np.exp(rate + column * shape), firsts, axis=1)
        return np.log(one + two**2) * rate[firsts] * shape

    points, steps = rng.normal(size=(2, 3)), 1e-6 * np.eye(3)
    for point, value, gradient, hessian in zip(points, *total(points, 2), strict=True):
        slopes = np.transpose([by_hand(point + step) - by_hand(point - step) for step in steps]) / 2e-6
        assert_allclose([value, *gradient], weights @ np.c_[by_hand(point), slopes], rtol=1e-6)
        assert_allclose(np.column_stack(total.by_group(point)), np.c_[by_hand(point), slopes], rtol=1e-6, atol=1e-8)
        assert_allclose(hessian, (total(point + steps, 2)[1] - total(point - steps, 2)[1]) / 2e-6, rtol=1e-6)
