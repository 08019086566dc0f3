"""VedoVatto et al. (2016): the exponentiated generalized NH distribution."""

import common
import matplotlib.pyplot as plt
import numpy as np

import nhsurv
from nhsurv.distributions import egnh

options = common.start(__doc__)

laws = [egnh(1.5, 0.5, 1, 2), egnh(0.6, 1, 1, 0.7), egnh(3, 0.3, 0.5, 0.4), egnh(0.4, 6, 1.5, 6)]
common.shapes(options, laws)
common.moments(laws)

shares, ax = np.linspace(0.01, 0.49, 100), plt.figure().gca()
for law in laws:
    ax.plot(shares, law.macgillivray_skewness(shares), label=repr(law))
ax.set(xlabel="u", ylabel="MacGillivray skewness")
ax.legend(fontsize="small")
common.save(options, "egnh-skewness", ax)

common.refit(options, "aarset", nhsurv.datasets.load_aarset()["time"])
common.refit(options, "kevlar49", nhsurv.datasets.load_kevlar49()["time"])

# The truth is the paper's printed fit to the Aarset data.
common.study(options, "egnh-simulation", egnh(47.066, 0.00175, 0.0018, 0.283), [10, 25, 50, 100, 150, 200, 250])
