"""All-cause predictions: the fitted, net hazard plus the population's, as subjects age."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from nhsurv._types import Array
from nhsurv.calculus.jets import Jet
from nhsurv.data.life_tables.life_table import population_of
from nhsurv.data.life_tables.population import Population
from nhsurv.distributions.integrals import log_time_alive
from nhsurv.distributions.law import Law, log_of
from nhsurv.inference.quantities._forms import cumulative_at, form_at
from nhsurv.inference.quantities.derivatives import by_links
from nhsurv.inference.quantities.query import Query
from nhsurv.model.blocks import row_chunks

_CELLS_AT_ONCE = 512  # each has some 200 steps or nodes, which then stay in the processor's cache
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Panels end at these shares of the net law's failures, and at these levels of the population's cumulative hazard.
# Less than 1e-8 of the failures lie outside the first, and of the population beyond the second.
_SHARES = -np.expm1(-np.exp([-19.0, -10.0, -5.0, -2.0, 0.0, 1.2, 2.2, 3.0]))
_LEVELS = np.array([[0.01, 0.05, 0.15, 0.4, 0.9, 1.8, 3.5, 8.0, 24.0]])
_LOG_TIME_RANGE = (-700.0, 700.0)  # what a float holds


def all_cause(quantity: Query, life_table: Any, table: pd.DataFrame | None, follow_up: float = 0.0) -> Query:
    """The quantity with the population's mortality added, for the rows of `table`.

    `follow_up` is the longest fitted time, which shows whether the life table has the right unit.
    """
    if quantity.which == "cure":
        raise ValueError("which='cure' is a share of the net survival, so it takes no life_table=. Leave that out.")
    net = {field.name: getattr(quantity, field.name) for field in fields(quantity)}
    return AllCause(**net, population=population_of(life_table, table, follow_up))


@dataclass(frozen=True, eq=False, kw_only=True)
class AllCause(Query):
    """A quantity of the earlier of two independent deaths: by the fitted law, and by the life table."""

    population: Population

    def rows(self, rows: Any) -> AllCause:
        return replace(cast(AllCause, super().rows(rows)), population=self.population.take(rows))

    @property
    def row_keys(self) -> Array:
        return np.hstack([self.population.group, self.population.age, self.population.year])

    def jet(self, laws: Sequence[Law], order: int) -> Jet | None:
        """The population's part is a constant. A quantile, and a mean that the table does not end, have none."""
        population, ahead = self.population.after(self.given), np.maximum(self.at - self.given, 0.0)
        if self.is_integral:
            horizon = np.minimum(ahead, population.time_at(_LEVELS[:, -1:]))
            return None if np.isinf(horizon).any() else _time_alive_jet(laws[0], population, self.given, horizon, order)
        if self.which == "quantile":
            return None

        def with_population(which: str, part: Array) -> Jet:
            return by_links(Query(which, self.at, self.given, self.is_single), laws, order).log_add(np.log(part))

        if self.which not in ("hazard", "density"):
            return with_population("cumhazard", population.cumulative(ahead))
        log_hazard = with_population("hazard", population.hazard(ahead) * (self.at >= self.given))
        if self.which == "hazard":
            return log_hazard
        return log_hazard - with_population("cumhazard", population.cumulative(ahead)).exp()

    def unbounded(self, law: Law) -> Array:
        shape = np.broadcast(self.at, self.given, self.population.age, *law.links).shape
        links = [np.atleast_2d(link) for link in law.links]
        result = np.empty(shape)
        cells_per_row = max(result[..., :1, :].size, 1)
        for rows in row_chunks(shape[-2], max(_CELLS_AT_ONCE // cells_per_row, 1)):
            part = Law(law.family, [link if link.shape[-2] == 1 else link[..., rows, :] for link in links])
            result[..., rows, :] = self.rows(rows)._unbounded(part)
        return result

    def _net(self, which: str, law: Law) -> Array:
        return Query.unbounded(replace(self, which=which), law)

    def _unbounded(self, law: Law) -> Array:
        population, ahead = self.population.after(self.given), np.maximum(self.at - self.given, 0.0)
        if self.which == "quantile":
            return _log_time_left(law, population, self.given, -np.log1p(-self.at))
        if self.which in ("mean", "rmst"):
            return np.log(_time_alive(law, population, self.given, ahead))
        log_cumulative = np.logaddexp(self._net("cumhazard", law), np.log(population.cumulative(ahead)))
        if self.which not in ("hazard", "density"):
            return log_cumulative
        background = population.hazard(ahead) * (self.at >= self.given)
        log_hazard = np.logaddexp(self._net("hazard", law), np.log(background))
        if self.which == "hazard":
            return log_hazard
        cumulative = np.exp(log_cumulative)
        return np.where(cumulative == np.inf, -np.inf, log_hazard - cumulative)


def _log_time_left(law: Law, population: Population, given: Array, level: Array) -> Array:
    """The log of the time after `given` in which the two cumulative hazards together rise by `level`."""
    spent = law.log_cumulative(given)

    def first_to_reach(level: Array) -> Array:
        net = np.exp(law.log_time(np.logaddexp(spent, np.log(level)))) - given
        return np.clip(log_of(np.minimum(net, population.time_at(level))), *_LOG_TIME_RANGE)

    # One of the two supplies at least half of the rise. The margin keeps a root off the bracket's ends.
    low, high = first_to_reach(level / 2) - 0.1, first_to_reach(level) + 0.1

    def excess(log_left: Array) -> Array:
        left = np.exp(log_left)
        return np.exp(law.log_cumulative(given + left)) - np.exp(spent) + population.cumulative(left) - level

    def excess_in_cells(log_left: Array, cells: Array) -> Array:
        """scipy passes the unsolved cells alone, but the population needs its rows in place."""
        everywhere = low.copy()
        everywhere.flat[cells] = log_left
        return excess(everywhere).take(cells)

    root = elementwise.find_root(excess_in_cells, (low, high), args=(np.arange(low.size).reshape(low.shape),)).x
    unknown, never = np.isnan(low), (level == np.inf) | (excess(high) < 0)
    at_once = (level == 0) | (excess(low) > 0)  # too soon to tell from `given`
    return np.select([unknown, at_once, never], [np.nan, -np.inf, np.inf], root)


def _time_alive(law: Law, population: Population, given: Array, ahead: Array) -> Array:
    """The mean time lived in the span `ahead` of `given`."""
    horizon = np.minimum(ahead, population.time_at(_LEVELS[:, -1:]))
    endless = np.isinf(horizon)
    if not endless.any():
        return _time_alive_within(law, population, given, horizon)
    # The table ends with a hazard of 0, so from its last step on the net law acts alone.
    horizon = np.where(endless, population.steps.starts[:, -1:], horizon)
    spent = np.exp(law.log_cumulative(given + horizon)) - np.exp(law.log_cumulative(given))
    beyond = np.exp(log_time_alive(law, given + horizon) - spent - population.cumulative(horizon))
    return _time_alive_within(law, population, given, horizon) + np.where(endless, beyond, 0.0)


def _time_alive_within(law: Law, population: Population, given: Array, horizon: Array) -> Array:
    """E W(min(T − given, horizon)), where T follows the net law and W is the population's `time_alive`.

    That is ∫ S_net·S_population by parts. W is exact, and smoother at each birthday than S_population, so a fixed
    Gauss rule needs no panel for each year. A fixed rule also keeps the result smooth in the parameters.
    """
    spent = np.exp(law.log_cumulative(given))
    failing = -np.expm1(spent - np.exp(law.log_cumulative(given + horizon)))
    log_times, weights, lived = _rule(law, population, given, horizon, spent, failing)
    masses = weights * np.exp(law.at("log_density", log_times) + log_times + spent)
    masses = np.where(np.isfinite(masses), masses, 0.0)  # a formula may overflow where nobody fails
    total = masses.sum(axis=0)
    if_failing = np.where(total > 0, (masses * lived).sum(axis=0) / total, 0.0)
    return failing * if_failing + (1 - failing) * population.time_alive(horizon)


def _time_alive_jet(law: Law, population: Population, given: Array, horizon: Array, order: int) -> Jet:
    """The log of `_time_alive_within`, differentiated with its nodes held."""
    spent, at_horizon = cumulative_at(law, given, order), cumulative_at(law, given + horizon, order)
    failing = -np.expm1(spent.value - at_horizon.value)
    log_times, weights, lived = _rule(law, population, given, horizon, spent.value, failing)
    log_density = form_at(law, "log_density", log_times, order)
    log_weights = np.where(log_density.is_finite, np.log(weights * lived) + log_times, -np.inf)
    parts = [log_density.log_sum(0, log_weights), (-at_horizon).plus(np.log(population.time_alive(horizon)))]
    return Jet.join([part[None] for part in parts]).log_sum(0) + spent


def _rule(
    law: Law, population: Population, given: Array, horizon: Array, spent: Array, failing: Array
) -> tuple[Array, Array, Array]:
    """The log times of a Gauss rule along a new first axis, its weights, and the population's time alive until each."""
    ends = _panel_ends(law, population, given, horizon, spent, failing)
    half_widths = np.diff(ends, axis=0) / 2
    nodes, weights = (each.reshape(-1, *[1] * ends.ndim) for each in (_NODES, _WEIGHTS))
    log_times = np.concatenate(ends[:-1] + half_widths * (1 + nodes))
    lived = population.time_alive(np.maximum(np.exp(log_times) - given, 0.0))
    return log_times, np.concatenate(weights * half_widths), lived


def _panel_ends(law: Law, population: Population, given: Array, horizon: Array, spent: Array, failing: Array) -> Array:
    """Log times in order, along a new first axis."""
    shares = _SHARES.reshape(-1, *[1] * failing.ndim)
    by_law = law.log_time(np.log(spent - np.log1p(-shares * failing)))
    times = np.moveaxis(given + population.time_at(_LEVELS), -1, 0)[..., None]
    by_population = [np.broadcast_to(log_of(time), failing.shape) for time in times]
    last = np.clip(log_of(given + horizon), *_LOG_TIME_RANGE)
    first = np.clip(by_law[0], _LOG_TIME_RANGE[0], last)
    return np.clip(np.sort([*by_law, *by_population], axis=0), first, last)
