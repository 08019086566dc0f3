"""Numbers and users' text for summaries, in plain text, HTML and LaTeX."""

import html
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

_LATEX = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}


def number(value: float, decimals: int) -> str:
    """Fixed-point, unless that would hide a small rate or spell out a huge one."""
    if np.isnan(value):
        return "nan"
    if value != 0 and not 10.0 ** -min(decimals, 3) <= abs(value) < 1e6:
        return f"{value:.{min(max(decimals, 1), 3)}e}"
    return f"{value:.{decimals}f}"


def p_value(value: float, decimals: int) -> str:
    smallest = 0.5 * 10.0**-decimals
    return f"<{smallest:.{decimals + 1}f}" if value < smallest else f"{value:.{decimals}f}"


def count(value: float) -> str:
    return f"{value:.12g}"


def wrapped(notes: Iterable[str], width: int = 88) -> str:
    return "\n".join(textwrap.fill(note, width, break_on_hyphens=False) for note in notes)


def html_notes(notes: Iterable[str]) -> str:
    return "".join(f"\n<p>{html.escape(note)}</p>" for note in notes)


def latex(text: object) -> str:
    return "".join(_LATEX.get(character, character) for character in str(text))


def latex_table(rows: Sequence[Sequence[object]], header: bool = True) -> str:
    lines = [" & ".join(map(latex, row)) + r" \\" for row in rows]
    if header:
        lines.insert(1, r"\hline")
    return "\n".join([rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", *lines, r"\end{tabular}"])


def latex_document(tables: Iterable[str], notes: Iterable[str]) -> str:
    return "\n\n".join([*tables, *map(latex, notes)])
