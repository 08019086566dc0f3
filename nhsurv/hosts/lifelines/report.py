"""Summaries in lifelines' layout. Small rates stay visible, notes follow, and users' names stay text."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lifelines.utils.printer import Printer
from numpy.typing import ArrayLike

from nhsurv import _text
from nhsurv._errors import check_choice
from nhsurv._types import Array
from nhsurv.hosts.lifelines.column_arguments import chosen_columns
from nhsurv.inference.intervals.parameters import ParameterIntervals, Positions
from nhsurv.inference.permits import LIKELIHOOD
from nhsurv.inference.reporting.notes import further_counts, model_facts
from nhsurv.inference.reporting.parameters import printed_tests

_Pairs = list[tuple[str, Any]]
_TEST_COLUMNS = ["cmp to", "z", "p", "-log2(p)"]
_MOST_COLUMNS = 7  # that fit on a line of a terminal


def columns_of_tests(intervals: ParameterIntervals, positions: Positions, nulls: ArrayLike) -> dict[str, Array]:
    """`nulls` has the value of each parameter at which its link is 0."""
    z, log_p = printed_tests(intervals, positions)
    return {"cmp to": np.where(np.isnan(z), np.nan, nulls), "z": z, "p": np.exp(log_p), "-log2(p)": -log_p / np.log(2)}


def _headers(fitter: Any, decimals: int) -> _Pairs:
    core, tally = fitter._core, fitter._tally
    settings = [(name.replace("_", " "), repr(value)) for name, value in chosen_columns(fitter).items()]
    if penalty := core.specification.penalty:
        settings += [("penalizer", str(penalty.given.strength)), ("l1 ratio", str(penalty.given.l1_share))]
    elif core.covariance_type != "nonrobust":
        settings.append(("robust variance", "True"))
    subjects = "subjects" if "spells" in tally else "observations"
    counts = {f"number of {subjects}": core.size, "number of events observed": core.events}
    names = {"spells": "number of spells", "groups": "number of frailty groups", "exact": "exact"}
    counts |= {names.get(kind, f"{kind}-censored"): count for kind, count in further_counts(tally).items()}
    return [
        *settings,
        *model_facts(core.specification),
        *((name, _text.count(count)) for name, count in counts.items()),
        ("log-likelihood", f"{core.log_likelihood:.{decimals}f}"),
        ("status", core.diagnosis.status),
    ]


def _footers(fitter: Any, decimals: int) -> _Pairs:
    core, (is_wald, test) = fitter._core, fitter._overall_test()
    criteria = {"AIC": core.aic, "BIC": core.bic} if LIKELIHOOD.permits(core) else {}
    footers = [(name, f"{value:.{decimals}f}") for name, value in criteria.items()]
    if test.df and np.isfinite(test.statistic):
        result = f"{test.statistic:.{decimals}f} on {test.df} df, p = {test.pvalue:.3g}"
        footers.append(("Wald test" if is_wald else "log-likelihood ratio test", result))
    return footers


def _as_text(table: pd.DataFrame, decimals: int) -> pd.DataFrame:
    def written(name: object) -> Callable[[float], str]:
        form = _text.p_value if name == "p" else _text.number if name in _TEST_COLUMNS else _text.significant
        return partial(form, decimals=decimals)

    cells = {name: [_text.cell(value, written(name)) for value in column] for name, column in table.items()}
    return pd.DataFrame(cells, index=table.index)


def _latex(table: pd.DataFrame) -> str:
    header = [*[""] * table.index.nlevels, *table.columns]
    return _text.latex_table([header, *table.reset_index().to_numpy().tolist()])


class SummaryPrinter(Printer):
    """`model` is either fitter, and `extra` holds the user's own headers."""

    def __init__(
        self, model: Any, intervals: ParameterIntervals, decimals: int, columns: Sequence[str] | None, extra: dict
    ) -> None:
        super().__init__(model, _headers(model, decimals), _footers(model, decimals), str, extra, decimals, columns)
        summary, natural = model._printed_tables(intervals)
        ends = _text.level(model.alpha)
        natural = natural.set_axis(["estimate", "se", f"lower {ends}", f"upper {ends}"], axis=1)
        if columns is None:
            columns = summary.dropna(axis="columns", how="all").columns
        for name in columns:
            check_choice("summary column", name, summary.columns)
        self.notes = model._notes(intervals, model.alpha)
        self.table = _as_text(summary.loc[:, summary.columns.isin(columns)], decimals)
        self.further = [_as_text(natural.dropna(axis="columns", how="all"), decimals)] if len(natural) else []

    def to_ascii(self) -> str:
        parts = [self.table]
        if self.table.shape[1] > _MOST_COLUMNS:
            tests = self.table.filter(_TEST_COLUMNS)
            parts = [self.table.drop(columns=tests.columns), tests[(tests != "").any(axis=1)]]
        tables = [part.rename(columns=" {}".format).to_string() for part in (*parts, *self.further) if len(part)]
        head = [repr(self.model), *(f"{name:>25} = {value}" for name, value in self.headers)]
        foot = [f"{name} = {value}" for name, value in self.footers]
        return "\n".join([*head, "\n---", "\n\n".join(tables), "---", *foot, "", _text.wrapped(self.notes)])

    def to_html(self) -> str:
        headers = [("model", f"nhsurv.{type(self.model).__name__}"), *self.headers]
        top, bottom = (pd.Series(dict(pairs)).to_frame().to_html(header=False) for pairs in (headers, self.footers))
        tables = "".join(table.to_html(index_names=False) for table in (self.table, *self.further))
        return top + tables + bottom + _text.html_notes(self.notes)

    def to_latex(self) -> str:
        pairs = _text.latex_table([*self.headers, *self.footers], header=False)
        return _text.latex_document([*map(_latex, (self.table, *self.further)), pairs], self.notes)
