"""A block's columns under the names, and in the order, that R gives them."""

import io
import re
import tokenize
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from nhsurv._errors import DataError
from nhsurv.data.formulas.coding import Product
from nhsurv.data.formulas.formula import Formula
from nhsurv.model.blocks import Block

_SAME_IN_R = {"I", "abs", "exp", "expm1", "log", "log10", "log1p", "log2", "sqrt", "sin", "cos"}
_OPERATORS = {"**": "^", "/": "/", "(": "(", ")": ")"} | {
    each: f" {each} " for each in ("+", "-", "*", "<", "<=", ">", ">=", "==", "!=", "&", "|")
}
_TREATMENT = re.compile(r"C\((?P<code>.+?)(?P<reference>, Treatment\(.*\))?\)")
_QUOTED = re.compile(r"""\bQ\((['"])(.*?)\1\)""")


@dataclass(frozen=True)
class Column:
    """A product of factors. Each is its code in R and a level, which is "" for a number."""

    factors: tuple[tuple[str, str], ...]

    @property
    def name(self) -> str:
        return ":".join(code + level for code, level in self.factors)

    @property
    def term(self) -> tuple[str, ...]:
        return tuple(code for code, _ in self.factors)

    @property
    def is_indicator(self) -> bool:
        return all(level for _, level in self.factors)


def _no_name(code: str) -> DataError:
    return DataError(f"R has no term that is known to equal {code!r}. Put its values into columns, and fit those.")


def _level(level: Any) -> str:
    if isinstance(level, float):
        return _number(level)
    return str(level).upper() if isinstance(level, bool | np.bool_) else str(level)


def _number(value: float) -> str:
    """R prints the shorter notation."""
    fixed = np.format_float_positional(value, trim="-")
    return min(fixed, np.format_float_scientific(value, trim="-"), key=len)


def _variable(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d_][\w.]*", name) else f"`{name}`"


def _code(code: str) -> str:
    """Arithmetic, comparisons and the functions that both languages have, as R prints them."""
    quoted = (match[2] for match in _QUOTED.finditer(code))
    plain = re.sub(r"\b(np|numpy)\.", "", _QUOTED.sub("Q", code))
    tokens = [token for token in tokenize.generate_tokens(io.StringIO(plain).readline) if token.string]
    words: list[str] = []
    for token, following in zip(tokens, [*(each.string for each in tokens[1:]), ""], strict=True):
        text = token.string
        if token.type == tokenize.NUMBER:
            words.append(_number(float(text)))
        elif token.type == tokenize.STRING:
            words.append(f'"{text[1:-1]}"')
        elif token.type == tokenize.NAME and (following != "(" or text in _SAME_IN_R):
            words.append(_variable(next(quoted, text) if text == "Q" else text))
        elif text in _OPERATORS:
            is_sign = text in "+-" and words[-1] != ")" and words[-1] in _OPERATORS.values()
            words.append(text if is_sign else _OPERATORS[text])
        else:
            raise _no_name(code)
    return "".join(words)


def _factor(formula: Formula, code: str, part: Product) -> list[tuple[str, str]]:
    """The code in R and the level of each of a factor's columns."""
    levels = formula.factors[code].levels
    if levels is None:
        if formula.factors[code].width > 1:
            raise _no_name(code)
        return [(_code(code), "")]
    coded, wrapped = part.contrasts[code][0], _TREATMENT.fullmatch(code)
    name = f"factor({_code(wrapped['code'])})" if wrapped else _code(code)
    if wrapped and wrapped["reference"] and (reference := coded.any(axis=1).argmin()):
        name = f'relevel({name}, ref = "{_level(levels[reference])}")'
    return [(name, _level(levels[row])) for row in coded.argmax(axis=0)]


def _ranked_columns(formula: Formula) -> Iterator[tuple[tuple[Any, ...], Column]]:
    """In patsy's order, each with its rank in R's: by degree and then as written, the first factor changing fastest."""
    variables = list(formula.factors)
    written = formula.coding.written or sorted(formula.coding.terms, key=lambda term: [*map(variables.index, term)])
    for term, parts in formula.coding.terms.items():
        for part in parts:
            factors = [list(enumerate(_factor(formula, code, part))) for code in part.factors]
            order = np.argsort([variables.index(code) for code in part.factors])
            for chosen in product(*factors[::-1]):
                places, named = ([chosen[::-1][index][item] for index in order] for item in (0, 1))
                yield (len(term), written.index(term), places[::-1]), Column(tuple(named))  # type: ignore[arg-type]


def columns_of(block: Block) -> tuple[list[Column], list[Column]]:
    """In the block's order, and in R's. Of strata, the first is the reference and has no column."""
    if block.strata:
        columns = [Column(((":".join(block.strata.columns), _level(each)),)) for each in block.strata.levels[1:]]
    elif block.formula is None:
        columns = [Column(((_variable(str(name)), ""),)) for name in block.columns]
    else:
        by_name = dict(zip(block.source_columns, _ranked_columns(block.formula), strict=True))
        ranked = [by_name[name] for name in block.columns]
        return [column for _, column in ranked], [column for _, column in sorted(ranked, key=lambda pair: pair[0])]
    return columns, columns
