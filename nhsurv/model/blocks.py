"""Blocks of covariates: which columns of a design get a coefficient, and what they act on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.formulas.covariates import Covariates
from nhsurv.data.formulas.formula import Formula
from nhsurv.data.formulas.syntax import MAX_COLUMNS
from nhsurv.data.rows.labels import Labels

_ROWS_AT_ONCE = 8192
# A column is dependent if others leave less than this share of its variance. Beyond it, X′X cannot be inverted.
_DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Block:
    """One linear predictor. `target` is "main", "offset" or the name of a parameter."""

    target: str
    columns: tuple[str, ...]  # those with a coefficient
    source_columns: tuple[str, ...]  # all that the formula or the caller supplied, an absorbed constant included
    terms: Mapping[str, tuple[str, ...]]  # term → its columns
    formula: Formula | None = None
    strata: Labels | None = None  # if the columns indicate strata, whose coefficients are the target's own links
    empty_terms: tuple[str, ...] = ()  # factors with one level, which have no column
    origin: tuple[float, ...] = ()  # what has been subtracted from its columns, if anything; see `origins`

    @property
    def absorbed(self) -> list[str]:
        """The covariates that the baseline took up, as constants."""
        constants = (name for name in self.source_columns if name not in (*self.columns, "Intercept", "const"))
        return [*constants, *self.empty_terms]

    @property
    def is_main(self) -> bool:
        """Whether it is part of the main linear predictor, as an offset is."""
        return self.target in ("main", "offset")

    def from_origin(self, columns: Array) -> Array:
        """Its design, from the columns as the user gave them."""
        return columns - self.origin if self.origin else columns

    def as_given(self, design: Array) -> Array:
        return design + self.origin if self.origin else design

    def level_name(self, term: str, coding: Array) -> str:
        """The level of a term whose columns have those values, as in "site = east"."""
        levels = None if self.formula is None else self.formula.contrasts.get(term)
        if levels is None:
            return ", ".join(f"{name} = {value:g}" for name, value in zip(self.terms[term], coding, strict=True))
        return f"{term} = {(levels[list(self.terms[term])] - coding).abs().sum(axis=1).idxmin()}"

    def select(self, source: Array) -> Array:
        """The columns with a coefficient; a view where they are adjacent."""
        kept = [self.source_columns.index(name) for name in self.columns]
        adjacent = kept and kept[-1] - kept[0] == len(kept) - 1
        return source[:, kept[0] : kept[-1] + 1] if adjacent else source[:, kept]


OFFSET = Block("offset", ("offset",), ("offset",), {})


def row_chunks(size: int, step: int = _ROWS_AT_ONCE) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, size, step))


def moments(designs: Sequence[Array], weights: Array) -> tuple[Array, Array, Array]:
    """The weighted means, standard deviations and correlations of the designs' columns, without a centred copy.

    A constant column has the correlation 0, even with itself.
    """
    origin = np.hstack([design[np.argmax(weights)] for design in designs])  # makes a constant column exactly 0
    ranges = np.hstack([np.ptp(design, axis=0) for design in designs])
    unit = np.where(ranges > 0, ranges, 1.0)  # in which no square overflows or underflows
    total, products = np.zeros(len(origin)), np.zeros((len(origin), len(origin)))
    for rows in row_chunks(len(weights)):
        part = (np.hstack([design[rows] for design in designs]) - origin) / unit
        weighted = part * weights[rows, None]
        total += np.ones(len(part)) @ weighted
        products += weighted.T @ part
    shift = total / weights.sum()
    covariance = products / weights.sum() - np.outer(shift, shift)
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    divisor = np.where(spread > 0, spread, np.inf)
    return origin + shift * unit, spread * unit, covariance / divisor / divisor[:, None]


def dependent_columns(correlation: Array) -> Iterator[tuple[int, dict[int, float]]]:
    """Each column that a constant and earlier columns explain, with its standardised coefficients on those columns."""
    root, independent = np.zeros(correlation.shape), list[int]()  # Cholesky's, with a row for each independent column
    for column in range(len(correlation)):
        rank = len(independent)
        remainder = correlation[column, column:] - root[:rank, column] @ root[:rank, column:]
        if remainder[0] > _DEPENDENT:
            root[rank, column:] = remainder / np.sqrt(remainder[0])
            independent.append(column)
        else:
            slopes = linalg.solve_triangular(root[:rank, independent], root[:rank, column], check_finite=False)
            yield column, {other: slope for other, slope in zip(independent, slopes, strict=True) if abs(slope) > 1e-6}


def _constants(matrix: Array, weights: Array, term_of: Sequence[str], implied: bool) -> set[int]:
    """The columns that only repeat the baseline: constants, and if `implied`, one of each set that sums to one."""
    mean, spread, correlation = moments([matrix], weights)
    dependent = dict(dependent_columns(correlation))
    has_constant = any(not others for others in dependent.values())
    absorbed = {column for column, others in dependent.items() if not others and mean[column] != 0}
    for column, others in dependent.items():
        group = [*others, column]
        slopes = [slope * spread[column] / spread[other] for other, slope in others.items()]
        sums_to_constant = others and np.allclose(slopes, -1) and abs(mean[group].sum()) > 1e-8
        one_term = len({term_of[each] for each in group}) == 1
        if implied and sums_to_constant and (one_term or not has_constant):
            # Dropping the first of the set makes it the reference level.
            absorbed.add(next(each for each in group if each not in absorbed))
            has_constant = True
    return absorbed


def make_block(target: str, covariates: Covariates, weights: Array, penalised: bool) -> Block:
    """Absorb a constant, whether a column or implied by several. A penalty needs no reference level."""
    names, formula = list(covariates.names), covariates.formula
    if len(names) > MAX_COLUMNS:
        raise DataError(f"There are {len(names):,} covariates, and at most {MAX_COLUMNS:,} can be fitted. Drop some.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two covariates are called {twice!r}. Rename or drop one.")
    slices = formula.info.term_name_slices if formula else {name: slice(i, i + 1) for i, name in enumerate(names)}
    term_of = {name: term for term, where in slices.items() for name in names[where]}
    absorbed = _constants(covariates.matrix, weights, [term_of[name] for name in names], implied=not penalised)
    columns = tuple(name for index, name in enumerate(names) if index not in absorbed)
    if "Intercept" in columns:
        raise DataError("A covariate is called 'Intercept', which is the baseline's name. Rename it.")
    terms = {term: tuple(name for name in names[where] if name in columns) for term, where in slices.items()}
    empty = tuple(term for term, where in slices.items() if not names[where])
    kept = {term: its_columns for term, its_columns in terms.items() if its_columns}
    return Block(target, columns, tuple(names), kept, formula, empty_terms=empty)


def strata_block(target: str, strata: Labels) -> Block:
    titles = tuple(strata.titles())
    return Block(target, titles, titles, {}, strata=strata)


def indicators(codes: Array, count: int) -> Array:
    """The design of a block of strata. A negative code, a missing label, gives NaN."""
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(count))
