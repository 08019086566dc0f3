"""Summaries in lifelines' layout. Small rates stay visible, notes follow, and users' names stay text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from lifelines.utils.printer import Printer

from nhsurv import _text
from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.inference.permits import LIKELIHOOD
from nhsurv.inference.reporting.parameters import is_extension, wald_tests
from nhsurv.results.fitted import model_facts

Pairs = list[tuple[str, Any]]
TEST_COLUMNS = ["cmp to", "z", "p", "-log2(p)"]
_MOST_COLUMNS = 7  # that fit on a line of a terminal


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def wald_columns(core: Fit, positions: Sequence[int] | Array) -> dict[str, Array]:
    """The tests that each link is 0. For a cured share or a frailty variance that is no hypothesis of interest."""
    entries = (core.specification.entries[index] for index in positions)
    untested = np.array([is_extension(core.specification, entry) for entry in entries], dtype=bool)
    z, log_p = (np.where(untested, np.nan, each) for each in wald_tests(core, positions))
    return {"z": z, "p": np.exp(log_p), "-log2(p)": -log_p / np.log(2)}


def _counts(core: Fit, tally: dict[str, float]) -> Pairs:
    subjects = "subjects" if "spells" in tally else "observations"
    counts = {f"number of {subjects}": core.size, "number of events observed": tally["exact"]}
    optional = {"number of spells": tally.get("spells"), "number of frailty groups": tally.get("groups")}
    if tally["left"] or tally["interval"]:
        optional |= {f"{kind}-censored": tally[kind] for kind in ("left", "interval", "right")}
    counts |= {name: count for name, count in optional.items() if count}
    return [(name, _text.count(count)) for name, count in counts.items()]


def facts(fitter: Any, decimals: int) -> Pairs:
    """The headers that every fitter has."""
    core = fitter._core
    return [
        *model_facts(core.specification),
        *_counts(core, fitter._tally),
        ("log-likelihood", f"{core.log_likelihood:.{decimals}f}"),
        ("status", core.diagnosis.status),
    ]


def criteria(core: Fit, decimals: int) -> Pairs:
    if not LIKELIHOOD.permits(core):
        return []
    return [("AIC", f"{core.aic:.{decimals}f}"), ("BIC", f"{core.bic:.{decimals}f}")]


def _cell(column: str, value: float, decimals: int) -> str:
    if column == "p":
        return _text.p_value(value, decimals)
    return _text.number(value, decimals) if column in TEST_COLUMNS else _text.significant(value, decimals)


def _as_text(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    cells = {name: [_cell(str(name), value, decimals) for value in column] for name, column in table.items()}
    return pd.DataFrame(cells, index=table.index)


def _latex(table: pd.DataFrame) -> str:
    header = [*[""] * table.index.nlevels, *table.columns]
    return _text.latex_table([header, *table.reset_index().to_numpy().tolist()])


class SummaryPrinter(Printer):
    """`natural` holds rows of `natural_estimates` to show below the fitter's own summary."""

    def __init__(
        self,
        model: Any,
        headers: Pairs,
        footers: Pairs,
        decimals: int,
        columns: Sequence[str] | None,
        natural: pd.DataFrame,
    ) -> None:
        super().__init__(model, headers, footers, str, {}, decimals, columns)
        summary, ends = model.summary, level(model.alpha)
        natural = natural.set_axis(["estimate", "se", f"lower {ends}", f"upper {ends}"], axis=1)
        for name in columns or ():
            check_choice("summary column", name, summary.columns)
        if columns is not None:
            summary = summary[[name for name in summary.columns if name in columns]]
        elif model._core.specification.penalty:
            summary, natural = summary[["coef", "exp(coef)"]], natural[["estimate"]]
        self.notes = model._notes(model.alpha)
        self.table = _as_text(summary, decimals)
        self.further = [_as_text(natural, decimals)] if len(natural) else []

    def to_ascii(self) -> str:
        parts = [self.table]
        if self.table.shape[1] > _MOST_COLUMNS:
            parts = [self.table.drop(columns=TEST_COLUMNS, errors="ignore"), self.table.filter(TEST_COLUMNS)]
        return "\n".join(
            [
                repr(self.model),
                *(f"{name:>25} = {value}" for name, value in self.headers),
                "\n---",
                "\n\n".join(part.rename(columns=" {}".format).to_string() for part in (*parts, *self.further)),
                "---",
                *(f"{name} = {value}" for name, value in self.footers),
                "",
                _text.wrapped(self.notes),
            ]
        )

    def to_html(self) -> str:
        headers = [("model", f"nhsurv.{type(self.model).__name__}"), *self.headers]
        top, bottom = (pd.Series(dict(pairs)).to_frame().to_html(header=False) for pairs in (headers, self.footers))
        tables = "".join(table.to_html(index_names=False) for table in (self.table, *self.further))
        return top + tables + bottom + _text.html_notes(self.notes)

    def to_latex(self) -> str:
        pairs = _text.latex_table([*self.headers, *self.footers], header=False)
        return _text.latex_document([*map(_latex, (self.table, *self.further)), pairs], self.notes)
