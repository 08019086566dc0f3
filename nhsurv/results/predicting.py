"""`get_prediction`, which translates the user's rows and words for `inference.estimates`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError, spell_checked
from nhsurv.data.columns import numbers
from nhsurv.estimation.fit import Fit, core_of
from nhsurv.inference.intervals.estimates import Estimate, prediction
from nhsurv.inference.quantities.all_cause import all_cause
from nhsurv.inference.quantities.cohort import ANYONE, Cohort
from nhsurv.inference.quantities.frailties import of_groups
from nhsurv.inference.quantities.query import Query
from nhsurv.results.new_rows import Rows, per_row
from nhsurv.results.prediction import Prediction, prediction_index


def _in_groups(fit: Fit, subjects: Cohort, table: pd.DataFrame | None, group: Any) -> Cohort:
    """The subjects with the frailties of fitted groups: one label for all, one for each, or a column of them."""
    frailty = fit.specification.frailty
    if frailty is None:
        raise ValueError("group= names a group of a frailty model, and this fit has no frailty. Leave it out.")
    is_one = not _names_column(fit, table, group) and (np.ndim(group) == 0 or isinstance(group, tuple))
    labels = pd.Series([group], dtype=object) if is_one else per_row(group, table, "group")
    codes = frailty.groups.codes_of(labels, "group")
    if subjects is ANYONE and len(codes) > 1:
        subjects = Cohort((), pd.Index(labels, name="group"))
    if len(codes) not in (1, len(subjects)):
        raise DataError(f"group has {len(codes)} labels for {len(subjects)} rows. Pass one, or one for each.")
    if (codes < 0).any():
        raise DataError("Some of the rows have a missing group. Predict for those without group=.")
    return replace(subjects, frailties=np.broadcast_to(of_groups(fit, fit.sample)[codes], len(subjects)))


def _names_column(fit: Fit, table: pd.DataFrame | None, group: Any) -> bool:
    frailty = fit.specification.frailty
    if frailty is None or table is None or not isinstance(group, str):
        return False
    return group in table.columns and group not in frailty.groups.levels


class Predicting(Rows):
    """Predictions for the rows that a host is asked about."""

    def _read(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        offset: Any = None,
        agg_weights: Any = None,
        group: Any = None,
        life_table: Any = None,
    ) -> tuple[Fit, Cohort, Query]:
        """The user's question in the terms of `inference`."""
        fit = core_of(self)
        by_row = isinstance(given, str) or life_table is not None or _names_column(fit, self._table, group)
        subjects, table = self._subjects(exog, offset, by_row=by_row)
        if group is not None:
            subjects = _in_groups(fit, subjects, table, group)
        if agg_weights is not None and subjects is not ANYONE:
            subjects = replace(subjects, weights=numbers(per_row(agg_weights, table, "agg_weights"), "agg_weights"))
        quantity = Query.read(which, times, q, per_row(given, table, "given"))
        if life_table is not None:
            quantity = all_cause(quantity, life_table, table, fit.longest)
        return fit, subjects, quantity

    def _estimate(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        average: bool = False,
        versus: Any = None,
        contrast: str = "difference",
        interval: str | None = None,
        **question: Any,
    ) -> tuple[Estimate, pd.Index]:
        """What `get_prediction` asks for, not yet computed, and the labels of its flattened values."""
        is_average = average or versus is not None or which == "marginal_hazard"
        if question.get("agg_weights") is not None and not is_average:
            raise ValueError("agg_weights applies to an average. Pass average=True too.")
        fit, subjects, quantity = self._read(exog, which, **question)
        other = None
        if versus is not None:
            host, rows = (versus, exog) if isinstance(versus, Predicting) else (self, versus)
            other = host._read(rows, which, **question)
        estimate = prediction(
            fit, subjects, quantity, average=average, versus=other, contrast=contrast, interval=interval
        )
        is_anyone = exog is None and len(subjects) == 1 and not subjects.designs
        return estimate, prediction_index(None if is_average or is_anyone else subjects.labels, quantity)

    @spell_checked
    def get_prediction(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        times: Any = None,
        q: Any = None,
        given: Any = None,
        offset: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        versus: Any = None,
        contrast: str = "difference",
        interval: str | None = None,
        group: Any = None,
        life_table: Any = None,
    ) -> Prediction:
        """Predictions with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows. By default the rows that were fitted, or a single one for a model without covariates.
        which : str
            ``"median"``, ``"mean"``, ``"cure"`` (the share that never fails), ``"quantile"`` (with `q`), or with
            `times`: ``"survival"``, ``"cdf"``, ``"density"``, ``"hazard"``, ``"cumhazard"``, ``"rmst"`` (the
            restricted mean) or ``"marginal_hazard"`` (the hazard of the rows' average survival curve).
        times, q : float or array
            Times, or shares failed.
        given : float, array or column name, optional
            The time survived so far. Times and results are still counted from 0.
        offset : float, array or column name, optional
            The new rows' offset. By default the column that the fit used.
        average : bool
            Average over the rows, weighted by `agg_weights`. The fitted rows have their own weights, and a subject
            with several spells counts once, by its first.
        versus : DataFrame or fit, optional
            Compare the average with that of these other rows, or with that of another fit to independent data.
        contrast : str
            ``"difference"``, the average less that of `versus`, or ``"ratio"``.
        interval : str, optional
            ``"profile"`` for the profile likelihood, or ``"wald"`` for the delta method. The default is the profile,
            except for the exponential, Weibull, log-logistic, Fréchet and log-normal without cure or frailty, and for
            a fit with robust errors, sampling weights or a penalty, or without its data.
        group : label, array or column name, optional
            In a frailty model, predict at this fitted group's posterior mean frailty, which is taken as known. By
            default the prediction is for the population.
        life_table : LifeTable, optional
            Add the population's mortality to an excess-hazard fit. The rows give the age, year and group at time 0.

        Examples
        --------
        >>> import nhsurv
        >>> fit = nhsurv.NHModel(range(1, 11)).fit()
        >>> fit.get_prediction(which="survival", times=15).conf_int().round(3)
        array([[0.   , 0.121]])
        """
        estimate, index = self._estimate(
            exog,
            which,
            times=times,
            q=q,
            given=given,
            offset=offset,
            average=average,
            agg_weights=agg_weights,
            versus=versus,
            contrast=contrast,
            interval=interval,
            group=group,
            life_table=life_table,
        )
        return Prediction(estimate, index, getattr(self, "alpha", 0.05))
