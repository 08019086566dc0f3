"""Abdul-Moniem (2015): the exponentiated NH distribution."""

import common

import nhsurv
from nhsurv.distributions import enh

options = common.start(__doc__)

laws = [enh(1.5, 0.5, 2), enh(0.6, 1, 0.7), enh(3, 0.2, 0.4), enh(0.5, 8, 8)]
common.shapes(options, laws)
common.moments(laws)

fit = common.refit(options, "kevlar373", nhsurv.datasets.load_kevlar373()["time"]).fits["enh"]
common.show("Goodness of fit of ENH", nhsurv.goodness_of_fit(fit, 9_999 if options.full else 99, rng=1))
common.save(options, "kevlar373-diagnostics", nhsurv.plots.diagnostics(fit))
