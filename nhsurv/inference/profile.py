"""The profile likelihood of one parameter, on its link scale."""

from typing import Any

import numpy as np
from scipy import optimize, special

from nhsurv._errors import ConvergenceError, check_level
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.inference.refusals import refuse_edge, require_likelihood
from nhsurv.search.race import Effort

# An end that has not closed within this distance of the estimate, a factor of 7e10, is taken to be open.
_FAR = 25.0


def cutoff(alpha: float) -> float:
    """The fall in log-likelihood at the ends of an interval."""
    check_level(alpha)
    return float(special.chdtri(1, alpha)) / 2


class Profile:
    def __init__(self, fit: Fit, name: Any) -> None:
        require_likelihood(fit, "A profile likelihood")
        refuse_edge(fit, "A profile likelihood")
        specification = fit.specification
        # lifelines labels a coefficient by a pair, such as ("scale_", "age").
        pairs: dict[Any, str] = {
            (f"{specification.effect if each.block == 'main' else each.block}_", each.column): each.name
            for each in fit.estimated
        }
        self.index = specification.position(pairs.get(name, name))
        self.fit, self.entry = fit, specification.entries[self.index]
        if self.index not in specification.free:
            raise ValueError(f"{self.entry.name} is fixed in this fit, so it has no profile.")
        self.centre = float(fit.vector[self.index])
        self.unit = 1 / fit.coordinates.spread[self.index] if self.index < specification.n_coefficients else 1.0
        self._known = {self.centre: (0.0, fit.vector)}

    def fall(self, link: float) -> float:
        """How far the log-likelihood falls when the parameter is held there. Each value has a full search behind it."""
        if link not in self._known:
            start = self._known[min(self._known, key=lambda known: abs(known - link))][1].copy()
            start[self.index] = link
            held = self.fit.specification.holding({self.entry.name: float(self.entry.natural(link))})
            try:
                fit = estimate(
                    held, self.fit.sample, Effort(margin=0.0), start if len(start) == len(held.entries) else None
                )
            except ConvergenceError:
                return np.inf  # so far from the data that no start has a finite likelihood
            if fit.diagnosis.status == "edge":
                return np.inf
            self._known[link] = (
                self.fit.log_likelihood - fit.log_likelihood,
                fit.vector if len(fit.vector) == len(start) else start,
            )
        return self._known[link][0]

    def _excess(self, link: float, drop: float) -> float:
        """Zero where the fall is `drop`. The square root makes it nearly linear."""
        return float(np.sqrt(np.clip(self.fall(link), 0, 1e3)) - np.sqrt(drop))

    def _to_link(self, value: float) -> float:
        return float(self.entry.parameter.to_link(value)) if self.entry.parameter else value

    def end(self, side: int, drop: float) -> float:
        """The outermost link on that side (−1 or 1) at which the fall is `drop`; infinite if there is none."""
        fit, parameter = self.fit, self.entry.parameter
        if fit.runoff[self.index] == side:
            return side * np.inf
        rivals = (rival for rival in fit.diagnosis.other_maxima if fit.log_likelihood - rival.log_likelihood < drop)
        inside = side * max(
            side * link for link in (self.centre, *(self._to_link(rival.params[self.entry.name]) for rival in rivals))
        )
        error = np.nan_to_num(fit.standard_errors[self.index])
        step = min(np.sqrt(2 * drop) * error, 5 * self.unit + error / 4) or self.unit
        # A parameter that ran off one way must first come all the way back.
        back = abs(self.centre) + (abs(np.log(fit.longest)) * 2) if fit.runoff[self.index] else 0.0
        # A rate at covariates 0 may be far less certain than its ridge is long.
        extrapolated = 10 * error if fit.specification.blocks and (not parameter or parameter.rate) else 0.0
        last = side * (side * inside + max(_FAR * self.unit, extrapolated) + back)
        if parameter and not parameter.rate:
            last = float(np.clip(last, -parameter.reach, parameter.reach))
        while side * (last - inside) > 0:
            outside = side * min(side * inside + step, side * last)
            if self.fall(outside) > drop:
                root = optimize.brentq(self._excess, inside, outside, args=(drop,), xtol=1e-7 * step)
                # A jump is no crossing: there the other parameters ran out of range, and the data set no bound.
                return root if abs(self.fall(root) - drop) < 0.02 else side * np.inf
            inside, step = outside, 2 * step
        return side * np.inf

    def interval(self, alpha: float) -> tuple[float, float]:
        return self.end(-1, cutoff(alpha)), self.end(1, cutoff(alpha))
