"""Numbers and users' text for summaries, in plain text, HTML and LaTeX."""

import html
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

_SIGNIFICANT_DIGITS = 3

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_MORE_GREEK = "pi rho varsigma sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_SIGNS = "mu leq geq neq approx pm times cdot infty rightarrow"
_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{
        character: f"$\\{name}$"
        for character, name in zip(
            "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΦΨΩµ≤≥≠≈±×·∞→", f"{_GREEK} {_MORE_GREEK} {_SIGNS}".split(), strict=True
        )
    },
    **{character: character for character in "ßæÆœŒøØłŁı°²³¹½–—‘’“”€£§"},  # LaTeX's default fonts have these
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
# Combining marks, and LaTeX's commands for them.
_ACCENTS = dict(
    zip(map(chr, (768, 769, 770, 771, 772, 774, 775, 776, 778, 779, 780, 807)), "`'^~=u.\"rHvc", strict=True)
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


def _typeset(character: str) -> str | None:
    """A character as plain pdflatex takes it, or None if that has no glyph for it."""
    if character in _LATEX:
        return _LATEX[character]
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    if character.isascii():
        return character
    parts = unicodedata.normalize("NFD", character)
    letter, mark = parts[0], parts[1:]
    if letter.isascii() and mark in _ACCENTS:
        return f"\\{_ACCENTS[mark]}{{{letter}}}"
    return None


def latex(text: object) -> str:
    """Any text, so that it compiles without a package. Where pdflatex lacks a script, it prints the code points."""
    parts = []
    composed = unicodedata.normalize("NFC", str(text))
    for is_foreign, run in itertools.groupby(composed, lambda character: _typeset(character) is None):
        if is_foreign:
            letters = "".join(run)
            codes = " ".join(f"U+{ord(letter):04X}" for letter in letters)
            parts.append(rf"\ifdefined\Uchar {letters}\else({codes})\fi{{}}")  # XeTeX and LuaTeX define \Uchar
        else:
            parts += [str(_typeset(character)) for character in run]
    return "".join(parts)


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
