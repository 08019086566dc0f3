"""`print_summary`, in lifelines' layout. Small rates stay visible, notes follow, and users' names stay text."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from lifelines.utils.printer import Printer

from nhsurv import _text
from nhsurv._errors import check_choice

Pairs = list[tuple[str, Any]]
_TESTS = ["cmp to", "z", "p", "-log2(p)"]


def _cell(column: str, value: float, decimals: int) -> str:
    if column == "p":
        return _text.p_value(value, decimals)
    return _text.number(value, decimals) if column in _TESTS else _text.significant(value, decimals)


class Report(Printer):
    def __init__(
        self, model: Any, headers: Pairs, footers: Pairs, decimals: int, columns: Sequence[str] | None
    ) -> None:
        super().__init__(model, headers, footers, str, {}, decimals, columns)
        summary = model.summary
        for name in columns or ():
            check_choice("summary column", name, summary.columns)
        self.notes = model._notes()
        self.table = pd.DataFrame(
            {
                name: [_cell(name, value, decimals) for value in column]
                for name, column in summary.items()
                if columns is None or name in columns
            },
            index=summary.index,
        )

    def to_ascii(self) -> str:
        wide = self.table.shape[1] > 7
        parts = [self.table.drop(columns=_TESTS, errors="ignore"), self.table.filter(_TESTS)] if wide else [self.table]
        return "\n".join(
            [
                repr(self.model),
                *(f"{name:>25} = {value}" for name, value in self.headers),
                "\n---",
                "\n\n".join(part.rename(columns=" {}".format).to_string() for part in parts),
                "---",
                *(f"{name} = {value}" for name, value in self.footers),
                "",
                _text.wrapped(self.notes),
            ]
        )

    def to_html(self) -> str:
        headers = [("model", f"nhsurv.{type(self.model).__name__}"), *self.headers]
        top, bottom = (pd.Series(dict(pairs)).to_frame().to_html(header=False) for pairs in (headers, self.footers))
        return top + self.table.to_html(index_names=False) + bottom + _text.html_notes(self.notes)

    def to_latex(self) -> str:
        flat = self.table.reset_index()
        header = [*[""] * self.table.index.nlevels, *self.table.columns]
        tables = [
            _text.latex_table([header, *flat.to_numpy().tolist()]),
            _text.latex_table([*self.headers, *self.footers], header=False),
        ]
        return _text.latex_document(tables, self.notes)
