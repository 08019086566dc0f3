"""Blocks of covariates: which columns of a design get a coefficient, and what they act on."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.formula import MAX_COLUMNS, Formula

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

    @property
    def is_main(self) -> bool:
        """Whether it is part of the main linear predictor, as an offset is."""
        return self.target in ("main", "offset")

    def select(self, source: Array) -> Array:
        """The columns with a coefficient; a view where they are adjacent."""
        kept = [self.source_columns.index(name) for name in self.columns]
        adjacent = kept and kept[-1] - kept[0] == len(kept) - 1
        return source[:, kept[0] : kept[-1] + 1] if adjacent else source[:, kept]


OFFSET = Block("offset", ("offset",), ("offset",), {})


def row_chunks(size: int, step: int = _ROWS_AT_ONCE) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, size, step))


def moments(designs: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance of the designs side by side, without a centred copy of them."""
    origin = np.hstack([design[np.argmax(weights)] for design in designs])  # makes a constant column exactly 0
    total, products = np.zeros(len(origin)), np.zeros((len(origin), len(origin)))
    for rows in row_chunks(len(weights)):
        part = np.hstack([design[rows] for design in designs]) - origin
        weighted = part * weights[rows, None]
        total += np.ones(len(part)) @ weighted
        products += weighted.T @ part
    shift = total / weights.sum()
    return origin + shift, products / weights.sum() - np.outer(shift, shift)


def dependent_columns(covariance: Array) -> Iterator[tuple[int, dict[int, float]]]:
    """Each column that a constant and earlier columns explain, with its coefficients on those columns."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / spread / spread[:, None]
    remainder, independent = correlation.copy(), list[int]()
    for column in range(len(spread)):
        if remainder[column, column] > _DEPENDENT:
            later = remainder[column, column + 1 :]
            remainder[column + 1 :, column + 1 :] -= np.outer(later, later) / remainder[column, column]
            independent.append(column)
        else:
            slopes = np.linalg.solve(correlation[np.ix_(independent, independent)], correlation[independent, column])
            used = zip(independent, slopes, strict=True)
            yield column, {other: slope * spread[column] / spread[other] for other, slope in used if abs(slope) > 1e-6}


def make_block(target: str, source: Array, names: Sequence[str], weights: Array, formula: Formula | None) -> Block:
    """Absorb a constant, whether a column or implied by several; refuse any other dependence."""
    if len(names) > MAX_COLUMNS:
        raise DataError(f"There are {len(names):,} covariates, and at most {MAX_COLUMNS:,} can be fitted. Drop some.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two covariates are called {twice!r}. Rename or drop one.")
    slices = formula.info.term_name_slices if formula else {name: slice(i, i + 1) for i, name in enumerate(names)}
    term_of = {name: term for term, where in slices.items() for name in names[where]}
    mean, covariance = moments([source], weights)
    dependent = dict(dependent_columns(covariance))
    has_constant = any(not others for others in dependent.values())
    absorbed = set()
    for column, others in dependent.items():
        if not others and mean[column] == 0:
            raise DataError(f"The covariate {names[column]!r} is 0 in every row, so it has no effect to fit. Drop it.")
        group = [*others, column]
        sums_to_constant = np.allclose(list(others.values()), -1) and abs(mean[group].sum()) > 1e-8
        one_term = len({term_of[names[each]] for each in group}) == 1
        if others and not (sums_to_constant and (one_term or not has_constant)):
            partners = ", ".join(repr(names[other]) for other in others)
            raise DataError(
                f"The covariate {names[column]!r} is a linear combination of {partners} (and a constant), so their "
                "effects cannot be told apart. Drop one of them."
            )
        # Dropping the first of a set that sums to a constant makes it the reference level.
        absorbed.add(next(each for each in group if each not in absorbed))
        has_constant = True
    columns = tuple(name for index, name in enumerate(names) if index not in absorbed)
    terms = {term: tuple(name for name in names[where] if name in columns) for term, where in slices.items()}
    return Block(target, columns, tuple(names), {term: kept for term, kept in terms.items() if kept}, formula)
