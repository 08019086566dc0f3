"""`get_prediction`, which every fit has."""

from __future__ import annotations

import inspect
from typing import Any, cast

from numpy.typing import ArrayLike

from nhsurv._errors import spell_checked
from nhsurv.data.life_tables.life_table import LifeTable
from nhsurv.results.fitted_model import HoldsFits, fitted_models
from nhsurv.results.prediction import Prediction
from nhsurv.results.questions import PredictionOptions, estimate


class Predicting(HoldsFits):
    @spell_checked
    def get_prediction(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        times: ArrayLike | None = None,
        q: ArrayLike | None = None,
        given: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        average: bool | None = None,
        agg_weights: ArrayLike | None = None,
        versus: Any = None,
        contrast: str = "difference",
        paired: bool | None = None,
        interval: str | None = None,
        group: Any = None,
        life_table: LifeTable | None = None,
        discount: float | None = None,
        waning: tuple[float, float] | None = None,
        toward: Any = None,
        schedule: Any = None,
        transform: bool = True,
        row_labels: ArrayLike | None = None,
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
        average : bool, optional
            Average over the rows, which is the default for a contrast and for ``"marginal_hazard"``. A median or
            quantile is then that of the averaged survival curve. The fitted rows have their own weights, and a subject
            with several spells counts once, by its first.
        agg_weights : array or column name, optional
            The weight of each row in an average. For the fitted rows it replaces both of those rules.
        versus : DataFrame or fit, optional
            Compare with these other rows, or with another fit. With ``average=False`` each row has its own contrast,
            and `versus` holds one row for each, or one for all.
        contrast : str
            ``"difference"``, the prediction less that of `versus`, or ``"ratio"``.
        paired : bool, optional
            Whether the other fit has the same subjects, so that the errors of the two are correlated. Fits to the same
            rows and outcome are paired by default. Fits to different outcomes of one table need True or False.
        interval : str, optional
            ``"profile"`` for the profile likelihood, or ``"wald"`` for the delta method. The default is the profile,
            unless this fit's Wald interval is all but the same, or chi-squared's is exact. Both allow for sampling
            weights and robust or cluster errors.
        group : label, array or column name, optional
            In a frailty model, predict at this fitted group's posterior mean frailty, whose uncertainty the interval
            includes. By default the prediction is for the population.
        life_table : LifeTable, optional
            Add the population's mortality to an excess-hazard fit. The rows give the age, year and group at time 0.
        discount : float, optional
            In ``"mean"`` and ``"rmst"``, weight the time alive at t by (1 + discount)^−t. The rate is per unit of the
            fit's time, and t is counted from `given`.
        waning : (float, float), optional
            Between these two times the log hazard moves linearly from the rows' own to that of `toward`, and then
            stays with that. Equal times make a switch. The side of `versus` never wanes.
        toward : DataFrame or fit, optional
            One other row for each row, or one for all, or another fit. By default it is `versus`.
        schedule : column name or array, optional
            The time at which each row of `exog` takes over, from 0. The rows are then the steps of one history, which
            gets one prediction. Under ``effect="exposure"`` the damage of earlier steps carries over, and otherwise
            the hazard is that of the present step. `versus` is another such history, or one row.
        transform : bool
            As in statsmodels, False says that the rows are the formula's design matrix, such as `model.exog`.
        row_labels : list, optional
            Labels for the rows of `summary_frame`, in place of their own.

        Examples
        --------
        >>> import nhsurv
        >>> fit = nhsurv.NHModel(range(1, 11)).fit()
        >>> fit.get_prediction(which="survival", times=15).conf_int().round(3)
        array([[0.   , 0.121]])
        """
        arguments = locals()
        options = cast(PredictionOptions, {name: arguments[name] for name in PredictionOptions.__annotations__})
        return Prediction(*estimate(fitted_models(self), exog, which, options), getattr(self, "alpha", 0.05))


def prediction_keywords(*, without: tuple[str, ...] = ()) -> list[inspect.Parameter]:
    """`get_prediction`'s, for the results that predict as a single fit does."""
    parameters = inspect.signature(Predicting.get_prediction).parameters.values()
    return [each for each in parameters if each.kind is each.KEYWORD_ONLY and each.name not in without]
