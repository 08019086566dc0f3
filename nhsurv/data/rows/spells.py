"""What ties a row to more than its own time: the population's hazard, right truncation, its subject, its group."""

from dataclasses import replace

import numpy as np

from nhsurv._types import Array
from nhsurv.data.rows.observations import Observations
from nhsurv.data.rows.sample import INTERVAL, LEFT, Sample, compact, from_bounds

# Spells that were cut by arithmetic may miss each other by rounding, and that is no overlap.
_ROUNDING = 1e-12


def _right_truncated(sample: Sample, observations: Observations) -> Sample:
    """A censored row is known to fail by its limit, so it becomes an interval."""
    limit, name = observations.columns["right_truncation"], observations.name("right_truncation")
    if np.isinf(limit).all():
        return sample
    lower, upper = sample.bounds()
    beyond = np.where(np.isinf(upper), lower >= limit, upper > limit * (1 + _ROUNDING)) | (limit <= sample.entries)
    observations.refuse(
        beyond,
        f"The event cannot lie between the entry and its limit, {name},",
        "Count both from the same origin, and write inf for a row that has no limit.",
    )
    bounded = from_bounds(lower, np.where(np.isinf(upper), limit, upper), sample.entry)
    limit = np.maximum(limit, bounded.time)
    return replace(sample, time=bounded.time, kind=bounded.kind, upper=bounded.upper, right_truncation=limit)


def differs_within(subjects: Array, values: Array) -> Array:
    """The rows of those subjects, or other units, whose rows do not all have one value."""
    one_each = np.empty(subjects.max() + 1)
    one_each[subjects] = values
    return np.isin(subjects, subjects[values != one_each[subjects]])


def _check_spells(sample: Sample, subjects: Array, observations: Observations) -> None:
    ends = np.where(np.isin(sample.kind, (LEFT, INTERVAL)), sample.bounds()[1], sample.time)
    order = np.lexsort((ends, sample.entries, subjects))
    overlaps = np.zeros(len(sample), dtype=bool)
    follows = np.diff(subjects[order]) == 0
    overlaps[order[1:]] = follows & (sample.entries[order[1:]] < ends[order[:-1]] * (1 - _ROUNDING))
    observations.refuse(
        overlaps,
        f"The spells of one subject ({observations.name('subject')}) overlap",
        "Each row is a spell from its entry to its time, so give the entry, and start a spell where the last ended.",
    )
    for role in ("weights", "sample_weights", "frailty"):
        if role in observations.columns:
            observations.refuse(
                differs_within(subjects, observations.columns[role]),
                f"{observations.name(role)} changes within a subject ({observations.name('subject')})",
                "Give all the spells of a subject the same value.",
            )


def checked_sample(observations: Observations, censored: int) -> Sample:
    """`Observations.sample`, with the columns that this module checks."""
    sample, columns = observations.sample(censored), observations.columns
    if "right_truncation" in columns:
        sample = _right_truncated(sample, observations)
    if "subject" in columns:
        sample = replace(sample, subjects=compact(columns["subject"]))
        _check_spells(sample, compact(columns["subject"]), observations)
        if sample.sampling:
            sample = replace(sample, weights=sample.counts / sample.counts[sample.first_spells].mean())
    if "frailty" in columns:
        sample = replace(sample, frailty_groups=compact(columns["frailty"]))
    if "background" in columns:
        sample = replace(sample, background=columns["background"])
    return sample
