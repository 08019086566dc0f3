"""How the factors of a formula combine into columns. patsy chooses the contrasts and the names."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.formulas.factor import Factor
from nhsurv.data.formulas.syntax import MAX_COLUMNS

_CELLS_AT_ONCE = 2**17  # keeps the work in the processor's cache, and its memory small beside the matrix


@dataclass(frozen=True, eq=False)
class Product:
    """Adjacent columns: every product of one column from each factor, the first changing fastest."""

    factors: tuple[str, ...]
    contrasts: Mapping[str, tuple[Array, list[str]]]  # for each factor with levels, its matrix and column suffixes
    width: int

    def columns(self, values: Mapping[str, Array]) -> Array | float:
        """From each factor's numbers or positions among its levels."""
        coded = [
            self.contrasts[code][0][values[code]] if code in self.contrasts else values[code] for code in self.factors
        ]
        return reduce(_every_pair, coded) if coded else 1.0


@dataclass(frozen=True, eq=False)
class Coding:
    columns: tuple[str, ...]
    terms: Mapping[tuple[str, ...], Sequence[Product]]  # by the codes of their factors, in the order of the columns
    written: tuple[tuple[str, ...], ...] = ()  # the terms in the formula's own order, which old stored fits lack

    @classmethod
    def choose(cls, terms: list[patsy.Term], factors: Mapping[str, Factor], contrasts: Mapping[str, Any]) -> Coding:
        _check_width(terms, factors)
        # patsy needs only each factor's levels or width, so it gets a stand-in without the rows.
        stand_ins = {
            code: np.zeros((1, factor.width))
            if factor.levels is None
            else patsy.builtins.C([], contrasts[code], factor.levels)
            for code, factor in factors.items()
        }
        looked_up = [patsy.Term([patsy.LookupFactor(each.code) for each in term.factors]) for term in terms]
        try:
            (info,) = patsy.design_matrix_builders([looked_up], lambda: iter([stand_ins]), patsy.EvalEnvironment([]))
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise DataError(f"The formula's factors cannot be coded: {error}") from error
        products = {_codes(term): list(map(_product, parts)) for term, parts in info.term_codings.items()}
        return cls(tuple(info.column_names), products, tuple(map(_codes, terms)))

    def design_info(self, factors: Mapping[str, Factor]) -> patsy.DesignInfo:
        """patsy's description of the columns. It names and locates them, but cannot build them."""
        known = {code: patsy.EvalFactor(code) for code in factors}
        infos = {
            known[code]: patsy.FactorInfo(known[code], "numerical", {}, num_columns=factor.width)
            if factor.levels is None
            else patsy.FactorInfo(known[code], "categorical", {}, categories=factor.levels)
            for code, factor in factors.items()
        }

        def subterm(product: Product) -> patsy.SubtermInfo:
            contrasts = {known[code]: patsy.ContrastMatrix(*coded) for code, coded in product.contrasts.items()}
            return patsy.SubtermInfo([known[code] for code in product.factors], contrasts, product.width)

        codings = OrderedDict(
            (patsy.Term([known[code] for code in codes]), list(map(subterm, products)))
            for codes, products in self.terms.items()
        )
        return patsy.DesignInfo(list(self.columns), infos, codings)

    def matrix(self, values: Mapping[str, Array], rows: Array) -> Array:
        """The design of the `rows` that are True."""
        products = [product for products in self.terms.values() for product in products]
        ends = np.cumsum([0, *(product.width for product in products)])
        positions, step = np.flatnonzero(rows), _CELLS_AT_ONCE // max(len(self.columns), 1)
        result = np.empty((len(positions), len(self.columns)))
        for top in range(0, len(positions), step):
            part = {code: each[positions[top : top + step]] for code, each in values.items()}
            for product, (left, right) in zip(products, pairwise(ends), strict=True):
                result[top : top + step, left:right] = product.columns(part)
        return result


def _every_pair(first: Array, second: Array) -> Array:
    with np.errstate(all="ignore"):
        pairs = np.multiply(first[:, None, :], second[:, :, None], dtype=float)
    return pairs.reshape(len(first), first.shape[1] * second.shape[1])


def _codes(term: patsy.Term | patsy.SubtermInfo) -> tuple[str, ...]:
    return tuple(factor.name() for factor in term.factors)


def _product(part: patsy.SubtermInfo) -> Product:
    contrasts = {each.name(): (coded.matrix, coded.column_suffixes) for each, coded in part.contrast_matrices.items()}
    return Product(_codes(part), contrasts, part.num_columns)


def _check_width(terms: list[patsy.Term], factors: Mapping[str, Factor]) -> None:
    """Refuse a huge design before patsy builds its contrast matrices."""
    levels = {code: len(each.levels) if each.levels else each.width for code, each in factors.items()}
    contrasts = {code: max(levels[code] - 1, 1) if each.levels else each.width for code, each in factors.items()}
    # A term has a column for each of its cells, less those that other terms already span.
    cells = {term.name(): math.prod(levels[factor.code] for factor in term.factors) for term in terms}
    least = sum(math.prod(contrasts[factor.code] for factor in term.factors) for term in terms)
    if (size := max(least, *cells.values(), 0)) > MAX_COLUMNS:
        raise DataError(
            f"The formula expands to about {size:,} columns, and at most {MAX_COLUMNS:,} can be "
            f"fitted. The widest term is {max(cells, key=cells.__getitem__)!r}: is an ID being used as a factor? Drop "
            "it, group its levels, or use it for cluster-robust errors."
        )
