"""The name by which `inference.profile` still knows the objective."""

from nhsurv.model.objective import Objective

Likelihood = Objective
