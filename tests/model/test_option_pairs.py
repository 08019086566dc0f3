"""Every pair of a fit's options gives the likelihood that is written out by hand, or a refusal that names both."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from by_hand import OPTIONS, log_likelihood, study
from numpy.testing import assert_allclose

import nhsurv

REFUSED = {
    frozenset(pair)
    for pair in [
        *(("right_truncation", other) for other in ("mixture", "nonmixture", "background", "subject", "exposure")),
        *(
            (frailty, other)
            for frailty in ("frailty", "recurrent")
            for other in ("right_truncation", "background", "sample_weights", "upper", "exposure")
        ),
        ("freq_weights", "sample_weights"),
    ]
}
KEYWORD = {"mixture": "cure", "nonmixture": "cure", "recurrent": "frailty"}
PAIRS = [pair for pair in combinations(OPTIONS, 2) if pair not in (("mixture", "nonmixture"), ("hazard", "exposure"))]
STRENGTH = 0.02


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_a_pair_of_options(first, second):
    keywords = {"status": "e"} | OPTIONS[first] | OPTIONS[second]
    table = study(spells="subject" in keywords)
    if {first, second} in REFUSED:
        with pytest.raises(nhsurv.DataError) as refusal:
            nhsurv.NHModel.from_formula("t ~ x", table, **keywords)
        assert all(KEYWORD.get(name, name) in str(refusal.value) for name in (first, second))
        return
    model, is_penalised = nhsurv.NHModel.from_formula("t ~ x", table, **keywords), "penalty" in (first, second)
    fit = model.fit_regularized(alpha=STRENGTH, L1_wt=0.5) if is_penalised else model.fit()
    assert fit.llf == pytest.approx(log_likelihood(fit.params, table, keywords), abs=1e-6)

    def objective(params):
        slopes = params.filter(items=["x", "alpha_z"])
        penalty = STRENGTH * fit.nobs * (slopes @ slopes / 4 + slopes.abs().sum() / 2) if is_penalised else 0.0
        return log_likelihood(params, table, keywords) - penalty

    # The fit is a maximum of that likelihood, with its curvature.
    steps = 1e-3 * np.eye(len(fit.params))
    below, above = (np.array([objective(fit.params + side * step) for step in steps]) for side in (-1, 1))
    assert np.maximum(below, above).max() <= objective(fit.params) + 1e-7
    if not is_penalised:
        curvature = (above + below - 2 * objective(fit.params)) / 1e-6
        assert_allclose(np.diag(model.hessian(fit.params)), curvature, rtol=1e-3, atol=1e-3)
        assert_allclose(model.score_obs(fit.params + 0.1).sum(axis=0), model.score(fit.params + 0.1), atol=1e-7)
        assert model.loglikeobs(fit.params).sum() == pytest.approx(fit.llf)

    stored = pickle.loads(pickle.dumps(fit))
    assert_allclose(*(each.predict(table[:4], which="survival", times=[1, 5]) for each in (stored, fit)))
