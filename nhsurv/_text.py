"""Numbers and users' text for summaries, in plain text, HTML and LaTeX."""

import html
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence

import numpy as np

_SIGNIFICANT_DIGITS = 3

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "#$%&_{}"},
        **{character: "{" + character + "}" for character in "[]*"},  # or the line break before a row would read them
        **dict.fromkeys("\n\r\t", " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class Mathematics(str):
    """A cell of ours that is LaTeX already."""


def number(value: float, decimals: int) -> str:
    """Fixed-point, unless that would hide a small rate or spell out a huge one."""
    if value != 0 and not 10.0 ** -min(decimals, 3) <= abs(value) < 1e6:
        return f"{value:.{min(max(decimals, 1), 3)}e}"
    return f"{value:.{decimals}f}"


def significant(value: float, decimals: int = 0) -> str:
    """As `number`, with more decimals where three significant digits need them: 0.0123, 1.23, 1.23e-05."""
    if value == 0 or not np.isfinite(value):
        return f"{value + 0.0:g}"
    scientific = f"{value:.{_SIGNIFICANT_DIGITS - 1}e}"
    exponent = int(scientific.partition("e")[2])
    if not -3 <= exponent < 6:
        return f"{value:.{max(min(decimals, 3), _SIGNIFICANT_DIGITS - 1)}e}"
    return f"{value:.{max(decimals, _SIGNIFICANT_DIGITS - 1 - exponent)}f}"


def cell(value: object, write: Callable[[float], str]) -> str:
    """For a table. Words stand as they are, and a number that does not exist leaves a blank."""
    if not isinstance(value, float | np.floating):
        return str(value)
    return "" if np.isnan(value) else write(float(value))


def p_value(value: float, decimals: int) -> str:
    smallest = 0.5 * 10.0**-decimals
    return f"<{smallest:.{decimals + 1}f}" if value < smallest else f"{value:.{decimals}f}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def count(value: float) -> str:
    return f"{value:.12g}"


def wrapped(notes: Iterable[str], width: int = 88) -> str:
    return "\n".join(textwrap.fill(note, width, break_on_hyphens=False) for note in notes)


def html_notes(notes: Iterable[str]) -> str:
    return "".join(f"\n<p>{html.escape(note)}</p>" for note in notes)


def latex(text: object) -> str:
    return str(text).translate(_LATEX)


def _latex_cell(cell: object) -> str:
    """A negative number gets a minus sign and not a hyphen, and an arrow and infinity their symbols."""
    if isinstance(cell, Mathematics):
        return f"${cell}$"
    if re.fullmatch(r"-[0-9.]+|(-> )?-?inf|-> -?[0-9]", str(cell)):
        return "$" + str(cell).replace("inf", r"\infty").replace("->", r"\to") + "$"
    return latex(cell)


def latex_table(rows: Sequence[Sequence[object]], header: bool = True, labels: int = 1) -> str:
    """The first `labels` columns are set flush left, and the others flush right."""
    lines = [" & ".join(map(_latex_cell, row)) + r" \\" for row in rows]
    if header:
        lines.insert(1, r"\hline")
    alignment = "l" * labels + "r" * (len(rows[0]) - labels)
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *lines, r"\end{tabular}"])


def latex_document(tables: Iterable[str], notes: Iterable[str]) -> str:
    return "\n\n".join([*tables, *map(latex, notes)])
