"""A statsmodels `Summary` that reads like a survival summary, and in which users' names stay text."""

import html
from collections.abc import Sequence
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from nhsurv import _text
from nhsurv.inference.intervals.parameters import ParameterIntervals
from nhsurv.inference.reporting.notes import further_counts, model_facts
from nhsurv.inference.reporting.parameters import link_estimates, printed_baseline, printed_tests

Rows = list[list[str]]


def _table(rows: Rows, title: str | None = None) -> SimpleTable:
    """The table with the title holds pairs; the others have a header and a name for each row."""
    if title is not None:
        style = fmt_2cols | {"data_aligns": "lrlr", "colsep": "  ", "colwidths": None, "data_fmts": ["%s"]}
        return SimpleTable(rows, title=title, txt_fmt=style)
    return SimpleTable([row[1:] for row in rows[1:]], rows[0][1:], [row[0] for row in rows[1:]], txt_fmt=fmt_params)


class SurvivalSummary(Summary):
    def __init__(self, title: str, facts: Rows, estimates: Sequence[Rows], notes: Sequence[str]) -> None:
        super().__init__()
        self._title, self._facts, self._estimates, self._notes = title, facts, estimates, list(notes)
        self.tables = [_table(facts, title), *map(_table, estimates)]
        self.extra_txt = _text.wrapped(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines below the notes, in every format."""
        self._notes += etext
        self.extra_txt = "\n".join([self.extra_txt, *etext])

    def as_html(self) -> str:
        def escaped(rows: Rows) -> Rows:
            return [[html.escape(cell) for cell in row] for row in rows]

        tables = [
            _table(escaped(self._facts), html.escape(self._title)),
            *(_table(escaped(rows)) for rows in self._estimates),
        ]
        return "\n".join(table.as_html() for table in tables) + _text.html_notes(self._notes)

    def as_latex(self) -> str:
        tables = [
            _text.latex(self._title),
            _text.latex_table(self._facts, header=False),
            *map(_text.latex_table, self._estimates),
        ]
        return _text.latex_document(tables, self._notes)


def _counts(results: Any) -> list[tuple[str, str]]:
    core, further = results._core, further_counts(results._tally)
    counts = {"No. Subjects:": core.size, "No. Events:": core.events}
    names = {"spells": "No. Spells:", "groups": "No. Frailty groups:", "exact": "Exact:"}
    counts |= {names.get(kind, f"{kind.capitalize()}-censored:"): count for kind, count in further.items()}
    if dropped := results.model._inputs.dropped:
        counts["Rows dropped (missing):"] = dropped
    return [(name, _text.count(count)) for name, count in counts.items()]


def _criteria(results: Any) -> list[tuple[str, str]]:
    core, (is_wald, test) = results._core, results._overall_test()
    pairs = [("Log-Likelihood:", f"{core.log_likelihood:.3f}")]
    if core.specification.penalty:
        penalty = core.specification.penalty.given
        strength = f"{penalty.strength:g}" if np.ndim(penalty.strength) == 0 else "by coefficient"
        return [*pairs, ("Penalty (alpha):", strength), ("Lasso share (L1_wt):", f"{penalty.l1_share:g}")]
    if not is_wald:
        pairs += [("AIC:", f"{core.aic:.3f}"), ("BIC:", f"{core.bic:.3f}")]
    if not test.df or np.isnan(test.statistic):
        return pairs
    if not is_wald:
        pairs.append(("LL-Null:", f"{test.null_log_likelihood:.3f}"))
    name, pvalue = "Wald" if is_wald else "LR", test.pvalue
    if is_wald and results.use_t:
        pvalue = stats.f.sf(test.statistic / test.df, test.df, results.df_resid_inference)
    return [
        *pairs,
        (f"{name} test vs no covariates:", f"{test.statistic:.2f} on {test.df} df"),
        (f"{name} p-value:", f"{pvalue:.3g}"),
    ]


def facts_table(results: Any, yname: str | None) -> Rows:
    core = results._core
    left = [
        ("Dep. Variable:", yname or results.model.endog_names),
        *((f"{name.capitalize()}:", value) for name, value in model_facts(core.specification)),
        *_counts(results),
        ("Status:", core.diagnosis.status),
        ("Covariance Type:", "none" if core.specification.penalty else core.covariance_type),
    ]
    return [[*one, *two] for one, two in zip_longest(left, _criteria(results), fillvalue=("", ""))]


def _cells(table: pd.DataFrame, tests: Sequence[str] = ()) -> Rows:
    """The header and the rows, each after its name."""
    writers = ["{:.3f}".format if each in tests else partial(_text.significant, decimals=4) for each in table.columns]
    rows = [[str(name), *map(_text.cell, row, writers)] for name, row in table.iterrows()]
    return [["", *table.columns], *rows]


def estimate_tables(results: Any, intervals: ParameterIntervals, xname: Sequence | None, alpha: float) -> list[Rows]:
    """A table of the coefficients and one of the baseline, where the model has any."""
    core, free = intervals.fit, intervals.fit.layout.free
    if xname is not None and len(xname) != core.k:
        raise ValueError(f"xname has {len(xname)} names for {core.k} parameters.")
    intervals.limits(free, alpha)  # together, which is quicker than table by table
    ends, names = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], pd.Index(results.params.index if xname is None else xname)
    tests = ["t", "P>|t|"] if results.use_t else ["z", "P>|z|"]
    is_parameter = np.array([entry.parameter is not None for entry in core.estimated], dtype=bool)

    coefficients = link_estimates(intervals, free[~is_parameter], alpha, printed=True).set_axis(names[~is_parameter])
    z, log_p = printed_tests(intervals, free[~is_parameter])
    coefficients.insert(2, "z", z)
    coefficients.insert(3, "p", np.exp(log_p))
    coefficients.columns = ["coef", "std err", *tests, *ends, "exp(coef)", *ends]

    baseline = printed_baseline(intervals, free[is_parameter], alpha).set_axis(["baseline", "std err", *ends], axis=1)
    if xname is not None:
        baseline.index = [*names[is_parameter], *baseline.index[is_parameter.sum() :]]
    return [_cells(table.dropna(axis="columns", how="all"), tests) for table in (coefficients, baseline) if len(table)]
