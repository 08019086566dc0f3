"""Any family as a statsmodels model."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from nhsurv._errors import check_choice, check_count, check_keywords, spell_checked
from nhsurv._types import Array
from nhsurv.data.columns import as_frame
from nhsurv.data.formulas.scope import caller_scope
from nhsurv.data.rows.sample import RIGHT
from nhsurv.estimation.estimate import estimate
from nhsurv.estimation.fit import Fit
from nhsurv.families.catalogue import definition_of, get
from nhsurv.families.definition import Definition, Family
from nhsurv.hosts.copying import Copied, attached
from nhsurv.hosts.naming import ROSSI, adopt_family
from nhsurv.hosts.statsmodels.evaluation import AtParameters
from nhsurv.hosts.statsmodels.inputs import ROW_KEYWORDS, Call, keywords_of, read_formula, read_inputs, with_covariance
from nhsurv.hosts.statsmodels.results import FamilyResults
from nhsurv.model.assembly import with_reference_levels
from nhsurv.model.options import Penalty
from nhsurv.model.penalty import penalised
from nhsurv.model.specification import Specification
from nhsurv.results.keywords import MODEL_OPTIONS, RegressionOptions, keywords, shows, takes
from nhsurv.search.effort import Effort
from nhsurv.storage.models import Inputs, ModelRecord, reduce_model
from nhsurv.storage.without_rows import specification_without_rows

_OPTIONS = keywords(["family", *ROW_KEYWORDS.values()], **MODEL_OPTIONS)


class _Keywords(RegressionOptions, total=False):
    """For type checkers. In `from_formula`, a column may be given by its name."""

    family: str | Family | None
    upper: ArrayLike | None
    freq_weights: ArrayLike | None
    sample_weights: ArrayLike | None
    offset: ArrayLike | None
    background: ArrayLike | None
    right_truncation: ArrayLike | None
    subject: ArrayLike | None
    strata: ArrayLike | None
    frailty: ArrayLike | None


class _FormulaKeywords(_Keywords, total=False):
    status: ArrayLike | None
    entry: ArrayLike | None


class FamilyModel(AtParameters, Copied, GenericLikelihoodModel):
    """A lifetime regression on a family, as a statsmodels `GenericLikelihoodModel`.

    The family's own parameters are the intercept, so a constant among the covariates is absorbed.

    Parameters
    ----------
    endog : array
        The time of the event or of censoring; with `upper`, the lower bound.
    exog : array or DataFrame, optional
        The covariates of the main effect.
    status : array, optional
        1 for an event and 0 for a right-censored row.
    entry : array, optional
        The time at which each subject came under observation.
    family : str or Family
        A name from `nhsurv.families.names()`, or a family of your own. The named models, such as `NHLModel`, set it.
    upper : array, optional
        The event lies in (endog, upper]: 0 below for left censoring, inf above for right, equal for exact.
    freq_weights, sample_weights : array, optional
        Counts; or sampling weights, which are normalised to mean 1 and imply sandwich errors.
    offset : array, optional
        Added to the main linear predictor x′β.
    effect : str, optional
        By default ``"scale"``; but a spline's covariates act on its own scale, and piecewise's on the hazard.
        ``"scale"`` multiplies every rate by exp(−x′β), so a positive coefficient means a longer life. ``"hazard"``
        multiplies the hazard by exp(x′β), with an ``Intercept`` unless a parameter of the family absorbs one.
        ``"exposure"`` is for step-stress tests: over a subject's spells it ages at the speed exp(−x′β), and the age
        that it has reached carries over.
    param_formulas : dict, optional
        Covariates on single parameters, through their links, as in ``{"alpha": "z"}``.
    fixed : dict, optional
        Parameters to hold, on their natural scale, or coefficients. They leave `params`.
    cure : str, optional
        A share that never fails, the parameter ``cure``: ``"mixture"`` for S = p + (1 − p) S₀, or ``"nonmixture"`` for
        S = p^F₀. The main formula acts on S₀, and ``param_formulas={"cure": "x"}`` on the share.
    background : array, optional
        The population's hazard at each row's exit, or its mean over the interval that holds the event. The model is
        then of the hazard in excess of it.
    right_truncation : array, optional
        Each row was seen only because its event came by this time.
    subject : array, optional
        Labels that join rows into subjects, as (entry, time] spells whose covariates may differ.
    strata : array or DataFrame, optional
        Labels, in one column or several. Each level has its own baseline parameters, and the coefficients are shared.
    frailty : array, optional
        Labels of groups whose rows share a gamma factor on the hazard, with mean 1 and variance ``frailty_variance``.
    recurrent : bool, optional
        Whether a frailty group's rows are successive spells of one unit, or different subjects who may enter late.
        It is needed where the rows could be either.
    missing : str
        ``"drop"`` leaves out rows with a missing value; otherwise they are an error.

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> from nhsurv import FamilyModel
    >>> results = FamilyModel.from_formula("week ~ fin + age + prio", load_rossi(), status="arrest", family="wnh").fit()
    >>> print(f"{results.llf:.2f} {results.params['fin']:.3f}")
    -681.65 0.232
    """

    _family_name: ClassVar[str | None] = None  # set by the named classes

    def __init_subclass__(cls) -> None:
        example = f'results = nhsurv.{cls.__name__}.from_formula("week ~ fin", load_rossi(), status="arrest").fit()'
        adopt_family(cls, "FamilyModel", ROSSI, example)

    @takes(_OPTIONS)
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        status: Any = None,
        entry: Any = None,
        *,
        missing: str = "none",
        **options: Unpack[_Keywords],
    ) -> None:
        family = self._chosen(options["family"])
        arguments = {**options, "endog": endog, "exog": exog, "status": status, "entry": entry, "missing": missing}
        time_name = str(getattr(endog, "name", None) or "endog")
        call = self.__dict__.pop("_formula_call", None) or Call(caller_scope(), time_name)
        self._set_up(read_inputs(family, arguments, call))

    @classmethod
    @shows(_OPTIONS)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: None = None,
        *,
        missing: str | None = None,
        eval_env: Any = 0,
        **options: Unpack[_FormulaKeywords],
    ) -> Self:
        """A model from a patsy formula, such as ``"week ~ fin + C(group) + np.log(age)"``.

        The keywords are the constructor's, and each column may be given by name. A row with a missing covariate
        leaves every array, and the summary counts it. A blank in the outcome is refused, unless ``missing="drop"``.
        A formula runs code: use only formulas that you trust.

        A subclass's constructor is called with the times, the whole table and the other keywords.
        """
        if drop_cols is not None:
            raise ValueError(
                "drop_cols is not supported. Leave the terms out of the formula, or hold them with fixed=."
            )
        constructor = inspect.signature(cls.__init__).parameters
        if all(each.kind is not each.VAR_KEYWORD for each in constructor.values()):  # a subclass's may take more
            check_keywords(options, list({**inspect.signature(cls.from_formula).parameters, **constructor}))
        table = as_frame(data)
        time, call = read_formula(formula, table, caller_scope(eval_env))
        model = cls.__new__(cls)
        # The formula goes round the constructor's arguments, which a subclass may have changed.
        model._formula_call = replace(call, subset=subset, missing=missing)
        cls.__init__(model, time, table, **options)
        return model

    @classmethod
    def _chosen(cls, family: str | Family | None) -> Definition:
        if family is None and cls._family_name is None:
            raise TypeError("FamilyModel needs family=, such as family='nhl'.")
        chosen = get(family or str(cls._family_name))
        if cls._family_name is not None and chosen != get(cls._family_name):
            raise ValueError(f"{cls.__name__} fits {cls._family_name}. Use FamilyModel for {chosen.name}.")
        return definition_of(chosen)

    def _set_up(self, inputs: Inputs) -> None:
        self._inputs, specification = inputs, inputs.specification
        self._specification, self._layout = specification, specification.layout
        self.family, self.fixed = specification.family.public, dict(specification.fixed)
        self.effect, self.cure = specification.effect, specification.cure
        sample, main = inputs.sample, [block.target for block in specification.blocks[:1]] == ["main"]
        endog = pd.Series(
            np.empty(0) if sample is None else sample.time,
            None if inputs.table is None else inputs.table.index,
            name=inputs.endog_name,
            copy=False,
        )
        columns = specification.blocks[0].as_given(sample.designs[0]) if sample is not None and main else None
        exog = None if columns is None else pd.DataFrame(columns, endog.index, copy=False)
        GenericLikelihoodModel.__init__(self, endog, exog, hasconst=False)
        self.data.ynames = inputs.endog_name
        if sample is None:
            self.endog = self.data.endog = self.data.orig_endog = None
        self.data.xnames = [self._layout.entries[index].label for index in self._layout.free]
        self.nparams, self.df_model = len(self._layout.free), len(self._layout.coefficients)
        self.k_extra = self.nparams - self.df_model
        self.df_resid = inputs.size - self.nparams
        if inputs.formula is not None:
            self.formula, self.data.frame = inputs.formula, inputs.table

    def initialize(self) -> None:
        """Nothing to do: the designs were built with the model."""

    def _get_init_kwds(self) -> dict[str, Any]:
        """With `endog` and `exog`, these build the model again, as statsmodels' tools expect."""
        return keywords_of(self._specification, self._sample, self._inputs.table)

    @classmethod
    def _around(cls, inputs: Inputs) -> Self:
        model = cls.__new__(cls)
        model._set_up(inputs)
        return model

    def _record(self) -> ModelRecord:
        fresh = self._around(self._inputs)
        names = None if self.exog_names == fresh.exog_names else list(self.exog_names)
        return ModelRecord(type(self), self._inputs, names, attached(self, fresh))

    @classmethod
    def _from_record(cls, record: ModelRecord) -> Self:
        model = cls._around(record.inputs)
        model.__dict__.update(record.attributes)
        if record.parameter_names is not None:
            model.data.xnames = list(record.parameter_names)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_model(self._record())

    def _without_data(self) -> Self:
        specification = self._specification
        if self._inputs.sample is not None:
            specification = specification_without_rows(specification, len(self._inputs.sample))
        bare = replace(self._inputs, specification=specification, sample=None, table=None, source=None, kept=None)
        return self._from_record(replace(self._record(), inputs=bare))

    @property
    def status(self) -> Array:
        """1 where the subject is known to have failed."""
        return (self._sample.kind != RIGHT).astype(int)

    @property
    def entry(self) -> Array | None:
        return self._sample.entry

    @spell_checked
    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        full_output: bool = True,
        disp: bool = False,
        callback: None = None,
        retall: bool = False,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        tol: float | None = None,
    ) -> FamilyResults:
        """Find the maximum of the likelihood.

        Parameters
        ----------
        start_params : array or Series, optional
            A start in the form of `params`, tried along with the search's own.
        maxiter : int, optional
            A limit on each stage of the search. A fit that needs more raises `ConvergenceError`.
        disp : bool
            Print the search's progress.
        cov_type : str, optional
            ``"nonrobust"``, ``"HC0"``, ``"HC1"`` or ``"cluster"``, which needs ``cov_kwds={"groups": ...}``.
        tol : float, optional
            Accepted, as statsmodels' Newton method takes it. The search always converges to its own tolerance.
        """
        if method != "newton" or callback is not None or retall:
            raise ValueError(
                "Other methods, callback and retall are not supported: nhsurv runs its own Newton search from many "
                "starts at once. Leave them out; disp=True shows the progress."
            )
        if tol is not None and not tol > 0:
            raise ValueError(f"tol must be positive, not {tol!r}.")
        core = self._estimate(self._specification, start_params, maxiter, disp)
        core = with_covariance(core, self._inputs, cov_type, dict(cov_kwds or {}))
        FamilyResults._check_fractional_counts(core, "freq_weights", "sample_weights")
        core.warn()
        return FamilyResults(self, core, bool(use_t))

    @spell_checked
    def fit_regularized(
        self,
        method: str = "elastic_net",
        alpha: Any = 0.0,
        L1_wt: float = 1.0,
        start_params: Any = None,
        *,
        refit: bool = False,
        maxiter: int | None = None,
        disp: bool = False,
    ) -> FamilyResults:
        """Minimise −ℓ/n + alpha·((1 − L1_wt)/2·‖β‖² + L1_wt·‖β‖₁), on the covariates as they were given.

        The family's parameters are never penalised, and `llf` is ℓ without the penalty.

        Parameters
        ----------
        alpha : float or array
            The strength of the penalty: one for all coefficients, or one for each.
        L1_wt : float
            The lasso's share: 1 sets some coefficients to exactly 0, and 0 is ridge regression.
        start_params, maxiter, disp
            As in `fit`.
        """
        check_choice("or unsupported method", method, ("elastic_net",))
        if refit:
            raise ValueError(
                "refit=True is not supported: its errors would ignore that the lasso chose the terms. To fit them "
                "all the same, hold the others at 0 with fixed=."
            )
        penalty = Penalty.read(alpha, L1_wt, standardised=False, names=("alpha", "L1_wt"))
        model = self if penalty is None else self._with_reference_levels(penalty)
        if model is not self and np.shape(start_params) == (self.nparams,):
            start = self._vector(start_params, "start_params")[self._layout.free]
            start_params = pd.Series(start, self.exog_names).reindex(model.exog_names, fill_value=0.0)
        core = model._estimate(penalised(model._specification, model._sample, penalty), start_params, maxiter, disp)
        core.warn()
        return FamilyResults(model, core)

    def _with_reference_levels(self, penalty: Penalty) -> Self:
        """A penalty needs no reference among a full set of dummies, unless its list of strengths leaves one out."""
        specification, sample = with_reference_levels(self._specification, self._sample, self._inputs.table)
        counts = len(specification.layout.coefficients), len(specification.layout.free)
        if counts[1] == self.nparams or (isinstance(penalty.strength, tuple) and len(penalty.strength) not in counts):
            return self
        return self._around(replace(self._inputs, specification=specification, sample=sample))

    def _estimate(self, specification: Specification, start_params: Any, maxiter: int | None, disp: bool) -> Fit:
        if maxiter is not None:
            check_count("maxiter", maxiter, 0)
        start = None if start_params is None else self._vector(start_params, "start_params")
        return estimate(specification, self._sample, Effort(maxiter, report=print if disp else None), start)
