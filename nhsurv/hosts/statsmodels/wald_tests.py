"""statsmodels' Wald tests, on a covariance in which unidentified parameters are NaN."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults, t_test_multi

from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.permits import STANDARD_ERRORS
from nhsurv.results.fitted import Fitted


class _Unlabelled(LikelihoodModelResults):
    """The estimates as the plain arrays that statsmodels' tests expect."""

    core: Fit

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Array:
        covariance = np.asarray(
            self.normalized_cov_params * (1 if scale is None else scale) if cov_p is None else cov_p
        )
        if r_matrix is None or cov_p is not None:
            return super().cov_params(r_matrix, column, None, covariance, other)
        # One unidentified parameter must not spoil the tests that leave it out.
        left, right = (np.atleast_2d(each) for each in (r_matrix, r_matrix if other is None else other))
        whole = np.vstack([left, right]) @ np.eye(len(self.core.point))[self.core.layout.free]
        result = self.core.covariance_of(whole)[: len(left), len(left) :] * (1 if scale is None else scale)
        return result.reshape(np.shape(r_matrix)[:-1] + np.shape(r_matrix if other is None else other)[:-1])[()]


class Hypotheses(Fitted):
    model: Any
    use_t: bool
    df_resid_inference: float

    @property
    def _results(self) -> _Unlabelled:
        """statsmodels' name for the results without labels, which its `MICE` reads."""
        free = self._core.layout.free
        plain = _Unlabelled(
            self.model, self._core.vector[free], self._core.covariance[np.ix_(free, free)], use_t=self.use_t
        )
        plain.core, plain.df_resid = self._core, self.df_resid_inference
        return plain

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of `params`, or of linear combinations. Unidentified parameters have NaN."""
        result = self._results.cov_params(r_matrix, column, scale, cov_p, other)
        names = self.model.exog_names
        return pd.DataFrame(result, names, names) if r_matrix is None and column is None else result

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one by one, such as ``"fin = 0"``."""
        STANDARD_ERRORS.require(self._core, "A Wald test")
        return self._results.t_test(r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly."""
        STANDARD_ERRORS.require(self._core, "A Wald test")
        if cov_p is None and invcov is None and np.isnan(self.t_test(r_matrix).sd).any():
            lost = ", ".join(self._core.diagnosis.unidentified)
            raise ValueError(f"The hypothesis depends on what the data do not identify ({lost}). Use nhsurv.lr_test.")
        return self._results.wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    @cached_property
    def _terms(self) -> dict[str, Array]:
        """The rows of the identity that pick out each term of each formula."""
        entries = self._core.estimated
        terms = {
            term if block.target == "main" else f"{block.target}_{term}": np.eye(len(entries))[
                [entry.is_coefficient and entry.block == block.target and entry.column in columns for entry in entries]
            ]
            for block in self._core.specification.blocks
            for term, columns in block.terms.items()
        }
        return {name: rows for name, rows in terms.items() if len(rows)}

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test for each term of each formula; NaN for a term with an unidentified coefficient."""
        tested = [(name, rows) for name, rows in self._terms.items() if len(rows) > 1 or not skip_single]
        for part in combine_terms or ():
            matching = [rows for name, rows in self._terms.items() if part in name]
            check_choice("term", part, [part] if matching else self._terms)
            tested.append((part, np.vstack(matching)))
        tested += extra_constraints or []
        table = []
        for _, constraint in tested:
            errors = np.ravel(self.t_test(constraint).sd)
            test = None if np.isnan(errors).any() else self.wald_test(constraint)
            row = [np.nan, np.nan] if test is None else [float(test.statistic), float(test.pvalue)]
            table.append([*row, len(errors)])
        frame = pd.DataFrame(table, [name for name, _ in tested], ["statistic", "pvalue", "df_constraint"])
        if self.use_t:
            frame["df_denom"] = self.df_resid_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Sequence[str] | None = None
    ) -> SimpleNamespace:
        """Compare every two levels of a factor in the main formula, correcting for their number. See `result_frame`."""
        STANDARD_ERRORS.require(self._core, "A Wald test")
        main = self._core.specification.main
        factors = main.formula.contrasts if main and main.formula else {}
        check_choice("factor", term_name, factors)
        coding = factors[term_name]
        if any(name in self._core.specification.fixed for name in coding.columns):
            raise NotImplementedError("Pairwise tests are not supported for a factor with a fixed coefficient.")
        levels = coding.reindex(columns=self.model.exog_names, fill_value=0.0).to_numpy()
        names = list(coding.index if factor_labels is None else factor_labels)
        if len(names) != len(levels):
            raise ValueError(f"factor_labels has {len(names)} names for {len(levels)} levels.")
        pairs = list(combinations(range(len(levels)), 2))
        contrasts = np.array([levels[second] - levels[first] for first, second in pairs])
        labels = [f"{names[second]}-{names[first]}" for first, second in pairs]
        frame = t_test_multi(self._results, contrasts, method=method, alpha=alpha, contrast_names=labels)
        return SimpleNamespace(result_frame=frame, contrasts=contrasts, term=term_name, contrast_labels=labels)
