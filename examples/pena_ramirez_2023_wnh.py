"""Peña-Ramírez, Guerra and Cordeiro (2023): the Weibull NH distribution. The Bayesian fit needs the bayes extra."""

import common
from scipy import stats

import nhsurv
from nhsurv.distributions import wnh

SOURCES = {
    "boeing": ("boeing213", "Proschan (1963), the 213 failures of Boeing 720 air conditioning systems"),
    "windshield": ("windshield", "Murthy, Xie and Jiang (2004), the 63 windshield service times in 1000 h"),
}
options = common.start(__doc__, *SOURCES)

common.shapes(
    options,
    [wnh(1, 0.8, 0.5, 1), wnh(0.2, 1, 3, 0.7), wnh(1, 0.8, 0.7, 0.4), wnh(0.05, 9, 300, 2.5), wnh(0.3, 9, 0.3, 1.2)],
)
common.moments(
    [
        *(wnh(2, 0.5, a, 2.5) for a in (0.8, 1.5, 2, 3)),
        *(wnh(2, 0.4, 1.5, b) for b in (1.5, 2, 2.5, 3)),
        *(wnh(alpha, 0.5, 1.4, 0.8) for alpha in (0.8, 1.3, 2, 3)),
        *(wnh(1.8, rate, 2, 1.5) for rate in (0.5, 0.8, 1.2, 1.5)),
    ]
)

fits = {}
for option, (name, source) in SOURCES.items():
    if (table := common.read(options, option, source)) is not None:
        fits[name] = common.refit(options, name, table["time"]).fits["wnh"]
if not fits:
    print("\nThe Bayesian fit is shown on the bundled air conditioning data instead.")
    fits["aircon188"] = nhsurv.WNHFitter().fit(nhsurv.datasets.load_aircon188()["time"])

# Independent gamma priors, as in the paper; their vague hyperparameters are this script's choice.
priors = dict.fromkeys(["alpha", "lambda", "a", "b"], stats.gamma(1, scale=2))
for name, fit in fits.items():
    length = {"n_steps": 10_000, "n_burn": 2_000} if options.full else {}
    drawn = nhsurv.posterior(fit, priors, rng=1, **length)
    common.show(f"Bayesian fit to {name}", drawn)
    at_mean = nhsurv.WNHFitter(fixed=drawn.mean.to_dict()).fit(fit.durations)
    distances = [nhsurv.goodness_of_fit(each, 0).loc["ks", "statistic"] for each in (fit, at_mean)]
    print("KS is {:.3f} at the maximum and {:.3f} at the posterior mean, which lies off the ridge.".format(*distances))
    common.save(options, f"{name}-trace", drawn.plot_trace())
    common.save(options, f"{name}-posterior", drawn.plot_hazard())

for a, b in [(6.5, 3), (3, 6.5), (1.5, 6.5), (5.7, 2.7)][: None if options.full else 1]:
    common.study(options, f"wnh-simulation-{a}-{b}", wnh(0.1, 1, a, b), [20, 50, 100, 300, 500])
