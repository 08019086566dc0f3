"""The likelihood row by row: what each contributes, and what the rows say of their groups' frailties."""

from dataclasses import dataclass, replace

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.sample import EXACT, RIGHT, Sample
from nhsurv.families.definition import Definition
from nhsurv.model._frailty import events_term, exposure_term
from nhsurv.model._row_likelihood import formula_of, row_program
from nhsurv.model._sums import BLOCK, RowSums
from nhsurv.model.blocks import row_chunks
from nhsurv.model.exposure import exposure_terms
from nhsurv.model.groups import continuing, split, with_histories
from nhsurv.model.specification import Specification


def _independent(specification: Specification, law: Definition, sample: Sample, vector: Array, order: int) -> Array:
    """Each row's log-likelihood under the law, and at order 1 its derivatives by the law's links, in rows below."""
    every = tuple(range(len(law.parameters)))
    layout = specification.layout
    slots = tuple(slot for slot in every if not layout.slots_at_end[slot])
    result = np.zeros((1 + len(every) * order, len(sample)))
    links = [np.broadcast_to(link, len(sample)) for link in layout.links(vector, sample.designs)[: len(every)]]
    for mask, group in split(sample):
        program = row_program(law, formula_of(group.form), len(group.times), slots, every, order)
        positions = np.flatnonzero(mask)
        for part in row_chunks(len(group), BLOCK):
            rows = positions[part]
            result[0, rows], *slopes = program(*(link[rows] for link in links), *(each[part] for each in group.times))
            for slot, slope in zip(slots, slopes, strict=False):
                result[1 + slot, rows] = slope
    return result


@dataclass(frozen=True, eq=False)
class _Histories:
    """Each row's part in its group's history. The first three are in the layout of `_independent`."""

    log_hazard: Array  # of its event
    exposure: Array
    truncation: Array
    codes: Array
    sample: Sample

    @classmethod
    def of(cls, specification: Specification, sample: Sample, vector: Array, order: int) -> "_Histories":
        assert specification.frailty is not None and sample.frailty_groups is not None

        def rows(time: Array, kind: Array) -> Array:
            plain = replace(sample, time=time, kind=kind, entry=None)
            return _independent(specification, specification.without_frailty, plain, vector, order)

        censored = np.full(len(sample), RIGHT)
        # A row that is censored at its entry says nothing.
        counted = (sample.kind == EXACT) | (sample.time > sample.entries)
        at_exit, at_entry = (-rows(time * counted, censored) for time in (sample.time, sample.entries))
        continues = continuing(sample, specification.frailty)
        log_hazard = rows(sample.time * counted, sample.kind) + at_exit
        return cls(log_hazard, at_exit - at_entry * continues, at_entry * ~continues, sample.frailty_groups, sample)

    def total(self, values: Array | float) -> Array:
        counts = self.sample.counts
        return np.bincount(self.codes, np.where(counts > 0, counts * values, 0.0))

    @property
    def events(self) -> Array:
        return self.total(self.sample.kind == EXACT)


def _shared(specification: Specification, sample: Sample, vector: Array, order: int) -> Array:
    """As `_independent`. A group's own term is spread evenly over its rows, so only sums over whole groups count."""
    rows, log_variance = _Histories.of(specification, sample, vector, order), vector[-1]
    exposed = exposure_term(log_variance, rows.total(rows.exposure[0]), rows.events)
    truncated = exposure_term(log_variance, rows.total(rows.truncation[0]), 0 * rows.events)
    own = events_term(log_variance, rows.events)[:2] + np.subtract(exposed[:2], truncated[:2])
    value, by_variance = (own / rows.total(1.0))[:, rows.codes]
    if not order:
        return rows.log_hazard + value
    slopes = rows.log_hazard + exposed[2][rows.codes] * rows.exposure - truncated[2][rows.codes] * rows.truncation
    return np.vstack([rows.log_hazard[0] + value, slopes[1:], by_variance])


def _accumulated(specification: Specification, sample: Sample, vector: Array) -> tuple[Array, Array]:
    """Under cumulative exposure, the spell that closes a stretch of follow-up has all of its term."""
    values, gradients = np.zeros(len(sample)), np.zeros((len(sample), len(vector)))
    sums = RowSums(specification, specification.slots)
    for closing, group in with_histories(sample):
        values[closing], gradients[closing] = exposure_terms(sums, group).by_group(vector)
    return values, gradients


def by_row(specification: Specification, sample: Sample, vector: Array, order: int = 0) -> tuple[Array, Array]:
    """Each row's unweighted log-likelihood, and at order 1 its gradient."""
    with np.errstate(all="ignore"):
        if specification.accumulates and sample.subjects is not None:
            return _accumulated(specification, sample, vector)
        if specification.frailty is None or sample.frailty_groups is None:
            result = _independent(specification, specification.slots, sample, vector, order)
        else:
            result = _shared(specification, sample, vector, order)
    return result[0], specification.layout.chain(list(result[1:]), sample.designs) if order else result[1:]


def posterior_frailties(specification: Specification, sample: Sample, vector: Array) -> Array:
    """Each group's mean frailty given its rows, (1 + θd)/(1 + θA)."""
    with np.errstate(all="ignore"):
        rows = _Histories.of(specification, sample, vector, 0)
        return -exposure_term(vector[-1], rows.total(rows.exposure[0]), rows.events)[2]
