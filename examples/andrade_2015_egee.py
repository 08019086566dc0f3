"""Andrade, Bourguignon and Cordeiro (2015): the exponentiated generalized extended exponential distribution."""

import common
import matplotlib.pyplot as plt
import numpy as np

import nhsurv
from nhsurv.distributions import egee

options = common.start(__doc__)

laws = [egee(1, 2, 1.5, 2), egee(1, 0.1, 1, 0.5), egee(0.5, 5, 4, 0.35), egee(1, 0, 1.5, 1)]
common.shapes(options, laws)
common.moments(laws)

common.refit(options, "aircon188", nhsurv.datasets.load_aircon188()["time"])
fitted = common.refit(options, "components", nhsurv.datasets.load_components()["time"]).fits["egee"].distribution_
deviations = {about: round(float(fitted.mean_deviation(about=about)), 3) for about in ("mean", "median")}
common.show("Mean deviations of the EGEE fit to the components", deviations)

shares, ax = np.linspace(0, 1, 101), plt.figure().gca()
ax.plot(shares, fitted.lorenz(shares), label="Lorenz")
ax.plot(shares, fitted.bonferroni(shares), label="Bonferroni")
ax.set(xlabel="Share of components", ylabel="Curve")
ax.legend()
common.save(options, "egee-inequality", ax)
