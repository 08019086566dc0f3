"""What ties a row to more than its own time: the population's hazard, right truncation, its subject, its group."""

from dataclasses import replace

import numpy as np

from nhsurv._errors import DataError
from nhsurv._types import Array
from nhsurv.data.rows.observations import Observations
from nhsurv.data.rows.sample import INTERVAL, LEFT, RIGHT, Sample, compact, from_bounds


def checked_sample(observations: Observations, censored: int) -> Sample:
    """`Observations.sample`, with the columns that this module checks."""
    columns = observations.columns
    sample = observations.sample(censored)
    if "right_truncation" in columns:
        sample = _right_truncated(sample, observations)
    if "subject" in columns:
        sample = _joined_into_subjects(sample, observations)
    if "frailty" in columns:
        observations.refuse(
            np.isin(sample.kind, (LEFT, INTERVAL)),
            "frailty cannot be combined with left- or interval-censored rows (upper), as",
            "The frailty can be integrated out only for exact and right-censored times. Give those, or leave it out.",
        )
        sample = replace(sample, frailty_groups=compact(columns["frailty"]))
    return replace(sample, background=np.nan_to_num(columns["background"]) if "background" in columns else None)


def _right_truncated(sample: Sample, observations: Observations) -> Sample:
    """A censored row is known to fail by its limit, so it becomes an interval."""
    limit, name = observations.columns["right_truncation"], observations.name("right_truncation")
    if np.isinf(limit).all():
        return sample
    lower, upper = sample.bounds()
    is_later = (upper > limit) & ~observations.same_time(upper, limit)
    observations.refuse(
        np.where(np.isinf(upper), lower >= limit, is_later) | (limit <= sample.entries),
        f"The event cannot lie between the entry and its limit, {name},",
        "Count both from the same origin, and write inf for a row that has no limit.",
    )
    upper = np.where(np.isinf(upper), limit, upper)
    bounded = from_bounds(lower, upper, sample.entry)
    limit = np.maximum(limit, upper)
    return replace(sample, time=bounded.time, kind=bounded.kind, upper=bounded.upper, right_truncation=limit)


def differs_within(subjects: Array, values: Array) -> Array:
    """The rows of those subjects, or other units, whose rows do not all have the same value or row of values."""
    one_each = np.empty((subjects.max() + 1, *values.shape[1:]))
    one_each[subjects] = values
    return np.isin(subjects, subjects[np.nonzero(values != one_each[subjects])[0]])


def changing(sample: Sample, design: Array) -> Array:
    """The rows of those subjects whose covariates in that design change between their spells."""
    if sample.subjects is None:
        return np.zeros(len(sample), dtype=bool)
    return differs_within(sample.subjects, design) & (sample.counts > 0)


def after_gaps(sample: Sample) -> Array:
    """The spells that begin later than their subject's previous one ended."""
    assert sample.subjects is not None
    return (sample.entries > _previous_exits(sample, sample.subjects)) & (sample.counts > 0)


def _previous_exits(sample: Sample, units: Array) -> Array:
    """The time at which the row before it in its unit ended, or NaN for a unit's first row."""
    exits = np.where(sample.kind == RIGHT, sample.time, sample.bounds()[1])
    order = np.lexsort((sample.entries + exits, units))  # by the middle, which rounding at the ends cannot reorder
    previous = np.full(len(sample), np.nan)
    previous[order[1:]] = np.where(np.diff(units[order]) == 0, exits[order[:-1]], np.nan)
    return previous


def _joined_into_subjects(sample: Sample, observations: Observations) -> Sample:
    """Spells that meet but for rounding are made to meet exactly."""
    subjects, name = compact(observations.columns["subject"]), observations.name("subject")
    previous = _previous_exits(sample, subjects)
    meets = observations.same_time(sample.entries, previous)
    observations.refuse(
        (sample.entries < previous) & ~meets,
        f"The spells of one subject ({name}) overlap",
        "Each row is a spell from its entry to its time, so give the entry, and start a spell where the last ended.",
    )
    for role in ("weights", "sample_weights", "frailty"):
        if role in observations.columns:
            observations.refuse(
                differs_within(subjects, observations.columns[role]),
                f"{observations.name(role)} changes within a subject ({name})",
                "Give all the spells of a subject the same value.",
            )
    entry = None if sample.entry is None else np.where(meets, np.minimum(previous, sample.time), sample.entry)
    sample = replace(sample, subjects=subjects, entry=entry)
    if sample.sampling:
        return replace(sample, weights=sample.counts / sample.counts[sample.first_spells].mean())
    return sample


def gone_subjects(offered: Observations, kept: Array) -> Array | None:
    """For each kept row, whether its subject's follow-up goes on, or ends in failure, in a row that was left out."""
    if "subject" not in offered.columns or kept.all():
        return None
    columns = offered.columns
    subjects = np.nan_to_num(columns["subject"] + 1).astype(int)  # 0 for a row without a subject, which is never kept
    last_kept = np.full(subjects.max() + 1, -np.inf)
    np.maximum.at(last_kept, subjects[kept], columns["time"][kept])
    last, time = last_kept[subjects], columns["time"]
    entry = columns.get("entry", np.full(len(time), np.nan))
    is_earlier = (time < last) | ((entry < last) & ~offered.same_time(entry, last))
    is_empty = (time == last) & ~offered.failed
    gone = np.isin(subjects[kept], subjects[~kept & ~is_earlier & ~is_empty])
    return gone if gone.any() else None


def refuse_successive_rows(sample: Sample, observations: Observations) -> None:
    """Late rows are different subjects' unasked only if some of a group overlap, and none starts as another ends."""
    groups, entries = sample.frailty_groups, sample.entries
    assert groups is not None
    if sample.subjects is not None or not entries.any():
        return
    previous, is_spell = _previous_exits(sample, groups), sample.time > entries
    overlap = (entries < previous) & ~observations.same_time(entries, previous)
    meet = np.isin(groups + 1j * entries, (groups + 1j * sample.time)[is_spell])  # a complex number holds a pair
    if meet.any() or not overlap.any():
        raise DataError(
            f"The rows of a frailty group follow one another in {observations.name('entry')} and time, so say what "
            "they are. Pass recurrent=True for one unit's successive events, subject= or id_col= for spells of one "
            "life, or recurrent=False for different subjects who entered late."
        )
