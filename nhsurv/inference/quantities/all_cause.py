"""A fitted, net hazard plus one that is known: the population's as subjects age, or the rate of discounting."""

from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.floats import SAFE_LOG
from nhsurv.calculus.jets import Jet
from nhsurv.data.life_tables.population import Population
from nhsurv.distributions.law import log_of
from nhsurv.inference.quantities._panels import gauss_rule, without_empty_panels
from nhsurv.inference.quantities.lifetime import DERIVATIVE_NODES, Lifetime

# Panels end at these levels of the population's cumulative hazard. Less than 1e-10 of it lives beyond the last.
_LEVELS = np.array([[0.01, 0.05, 0.15, 0.4, 0.9, 1.8, 3.5, 8.0, 24.0]])


def with_constant_hazard(population: Population | None, hazard: float, rows: int) -> Population:
    """Weighting the time alive at t by e^(−hazard·t) is the same as adding that hazard."""
    if population is None:
        zeros = np.zeros((rows, 1))
        return Population(np.full((1, 1, 1), hazard), np.zeros(1), np.zeros(1), 1.0, zeros.astype(int), zeros, zeros)
    return replace(population, yearly_hazards=population.yearly_hazards + hazard * population.units_per_year)


@dataclass(frozen=True, eq=False)
class AllCause(Lifetime):
    """The earlier of two independent deaths: by the net law, and by the life table."""

    net: Lifetime
    population: Population

    def cumulative(self, time: Array, given: Array, order: int = 0) -> Jet:
        known = self.population.cumulative(np.maximum(time, given)) - self.population.cumulative(given)
        jet = self.net.cumulative(time, given, order)
        return jet.with_value(jet.value + known)

    def log_hazard(self, time: Array, order: int = 0) -> Jet:
        return self.net.log_hazard(time, order).log_add(np.log(self.population.hazard(np.maximum(time, 0.0))))

    def landmarks(self, given: Array) -> Array:
        return np.hstack([self.net.landmarks(given), log_of(given + self.population.after(given).time_at(_LEVELS))])

    def log_time_alive(self, end: Array, given: Array, order: int = 0) -> Jet:
        """E W(min(T, end) − given), where T follows the net law and W is the population's `time_alive`.

        That is ∫ S_net·S_population by parts. W is exact, and smoother at each birthday than S_population, so Gauss's
        rule needs no panel for each year.
        """
        population = self.population.after(given)
        marks = np.minimum(log_of(given + population.time_at(_LEVELS)), SAFE_LOG)
        never_ends = np.isinf(end) & (marks[:, -1:] == SAFE_LOG)  # a table without deaths
        end = np.minimum(end, np.exp(marks[:, -1:]))
        ends = self.net.panel_ends(end, given)
        ends = np.sort(np.hstack([ends, np.fmax(np.fmin(marks, ends[:, -1:]), ends[:, :1])]), axis=1)
        times, weights = gauss_rule(without_empty_panels(ends), DERIVATIVE_NODES)
        log_density = self.net.log_density(times, given, order)
        # A formula may overflow where nobody fails.
        log_weights = np.where(log_density.is_finite, np.log(weights), -np.inf)
        log_lived = np.log(population.time_alive(np.maximum(times - given, 0.0)))
        log_mass = log_density.log_sum(1, log_weights)
        if_failing = log_density.log_sum(1, log_weights + log_lived) - log_mass
        if_failing = if_failing.with_value(np.where(log_mass.value > -np.inf, if_failing.value, -np.inf))[:, None]
        log_survival = -self.net.cumulative(end, given, order)
        if_surviving = np.log(population.time_alive(np.maximum(end - given, 0.0)))
        parts = [log_survival.log_one_minus_exp() + if_failing, log_survival.plus(if_surviving)]
        jet = Jet.join(parts, 1).log_sum(1)[:, None]
        return jet.with_value(np.where(never_ends & (log_survival.value > -SAFE_LOG), np.inf, jet.value))
