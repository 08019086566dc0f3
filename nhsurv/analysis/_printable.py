"""Results that print as a heading, a table and notes: in a terminal, in a notebook, or as LaTeX."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nhsurv import _text
from nhsurv._errors import spell_checked
from nhsurv.inference.reporting.parameters import natural_estimates, printed_estimates

_ROWS_PER_PAGE = 45
# The heads of LaTeX's columns, as papers print them.
_SYMBOLS = {"n": "n", "k": "k", "loglik": r"-\ell", "w_star": "W^*", "a_star": "A^*"}
_HEADS = {
    **{name: name.upper() for name in ("aic", "bic", "hqic", "ks", "rmse", "se", "sd", "ess")},
    **{name: name.capitalize() for name in ("true", "mean", "median", "bias", "coverage", "weight", "status")},
    **{name: name.capitalize() for name in ("family", "model", "cause", "parameter", "estimator", "estimate")},
    **{name: name.capitalize() for name in ("lower", "upper")},
    "aicc": "AICc",
    "r_hat": "R-hat",
    "median_abs_error": "Median error",
    "median_length": "Median length",
    "share_limit": "At a limit",
    "share_unusable": "Unusable",
    "corrected_bias": "Corrected bias",
    "share_corrected": "Corrected",
    "bias_corrected": "Bias-corrected",
}


def estimates_of(fits: Mapping[Any, Any], name: str, alpha: float = 0.05, *, to_print: bool = False) -> pd.DataFrame:
    """Several hosts' fits in one table, under their keys: values on the natural scale, with their intervals."""
    tables, estimates = {}, printed_estimates if to_print else natural_estimates
    for key, fit in fits.items():
        intervals = fit._intervals()  # the host's own, which follow `use_t`
        tables[key] = estimates(intervals, intervals.fit.layout.shown, alpha)
    return pd.concat(tables, names=[name, "parameter"]).rename(columns={"value": "estimate"})


def _latex_rows(table: pd.DataFrame) -> list[list[object]]:
    """The header and the rows. An outer label is written once."""
    if "loglik" in table:  # papers print its negative
        table = table.assign(loglik=[each and f"{-float(each):.2f}" for each in table["loglik"]])
    labels = table.index.to_frame(index=False).astype(object)
    for level in labels.columns[:-1]:
        labels[level] = labels[level].mask(labels[level] == labels[level].shift(), "")
    names = (*table.index.names, *table.columns)
    header = [_text.Mathematics(_SYMBOLS[name]) if name in _SYMBOLS else _HEADS.get(name, name or "") for name in names]
    rows = zip(labels.itertuples(index=False), table.itertuples(index=False), strict=True)
    return [header, *([*label, *(_text.cell(each, _text.significant) for each in values)] for label, values in rows)]


class Printable:
    def _report(self) -> Report:
        raise NotImplementedError

    def _written(self) -> tuple[str, pd.DataFrame, list[str]]:
        report = self._report()
        return report.heading, report.table.map(_text.cell, write="{:.4g}".format), report.notes

    def __repr__(self) -> str:
        heading, table, notes = self._written()
        return "\n".join([heading, table.to_string(), _text.wrapped(notes)]).rstrip()

    def _repr_html_(self) -> str:
        heading, table, notes = self._written()
        return f"<p><b>{html.escape(heading)}</b></p>{table.to_html()}{_text.html_notes(notes)}"

    @spell_checked
    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """The printed table and its notes as a LaTeX ``table``, which needs no package. `caption` is plain text.

        Rows that would not fit on one page continue in further tables.
        """
        report, floats = self._report(), []
        for start in range(0, len(report.table), _ROWS_PER_PAGE):
            title = _text.latex(report.heading if caption is None else caption)
            lines = [r"\begin{table}[htbp]", rf"\caption{{{title}{' (continued)' if start else ''}}}"]
            if label is not None and not start:
                lines.append(rf"\label{{{label}}}")
            rows = _latex_rows(report.table.iloc[start : start + _ROWS_PER_PAGE])
            tabular = _text.latex_table(rows, labels=report.table.index.nlevels)
            lines += [r"\footnotesize\setlength{\tabcolsep}{3pt}\smallskip", rf"\centerline{{{tabular}}}"]
            if start + _ROWS_PER_PAGE >= len(report.table):
                lines += [rf"\par\smallskip\noindent {_text.latex(note)}" for note in report.notes]
            floats.append("\n".join([*lines, r"\end{table}"]))
        return "\n\n".join(floats)


@dataclass(frozen=True, eq=False, repr=False)
class Report(Printable):
    heading: str
    table: pd.DataFrame
    notes: list[str]

    def _report(self) -> Report:
        return self

    def as_latex(self) -> str:
        """statsmodels' word for `to_latex`."""
        return self.to_latex()
