"""A family, options and rows, assembled into a specification and a sample."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from nhsurv._errors import DataError, unknown_name
from nhsurv._types import Array
from nhsurv.data.formulas.covariates import Covariates, ModelRows, right_side
from nhsurv.data.formulas.variables import as_shown, typed
from nhsurv.data.rows.labels import Labels
from nhsurv.data.rows.observations import Observations
from nhsurv.data.rows.sample import RIGHT, Sample
from nhsurv.data.rows.spells import after_gaps, changing, checked_sample, gone_subjects, refuse_successive_rows
from nhsurv.data.rows.subjects import Subjects
from nhsurv.families.definition import Definition
from nhsurv.families.extensions import CURE, FRAILTY_VARIANCE, INTERCEPT
from nhsurv.model.blocks import OFFSET, Block, indicators, make_block, strata_block
from nhsurv.model.designs import design_of
from nhsurv.model.options import ModelOptions
from nhsurv.model.origins import with_origins
from nhsurv.model.penalty import check_order, penalised
from nhsurv.model.specification import Frailty, Specification

_MOST_STRATA = 200  # each has parameters of its own, and the search works on dense matrices of all of them

# Options that cannot be combined, and why.
_REFUSED_PAIRS = {
    ("effect='exposure'", "right_truncation"): "the chance of being seen would need the covariates after the event",
    ("cure", "right_truncation"): "a row that never fails is never seen, so the data say nothing of the cured share",
    ("background", "right_truncation"): "the chance of being seen would need the population's whole survival curve",
    ("frailty", "right_truncation"): "the chance that a whole group is seen has no closed form",
    ("subject", "right_truncation"): "the chance of being seen would need the covariates after a subject's event",
    ("frailty", "background"): "a gamma frailty on the excess hazard alone has no closed form",
    ("effect='exposure'", "frailty"): "a group's hazard would be a sum over the clocks of its subjects",
    ("frailty", "sample_weights"): "a group's likelihood is no sum over its rows, so they cannot be weighted",
}


@dataclass(frozen=True, eq=False)
class Regression:
    """A model and the rows that it is fitted to."""

    specification: Specification
    sample: Sample
    table: pd.DataFrame  # the variables that the model uses, in those rows
    kept: Array  # which of the caller's rows those are
    dropped: int  # of the others, how many had a missing value
    sources: Mapping[str, str]  # by role, the name of the column that it was read from


def _refuse_pairs(observations: Observations, options: ModelOptions) -> None:
    given = {*observations.columns, f"effect={options.effect!r}", *(["cure"] if options.cure else [])}
    for (first, second), reason in _REFUSED_PAIRS.items():
        if {first, second} <= given:
            raise DataError(f"{first} cannot be combined with {second}: {reason}. Leave one of them out.")
    if options.recurrent and "frailty" not in given:
        raise DataError("recurrent=True says how the rows of a frailty group are joined, so it needs frailty too.")


def assemble_plain(
    family: Definition, observations: Observations, options: ModelOptions, censored: int = RIGHT
) -> tuple[Specification, Sample]:
    """A model without covariates."""
    if "strata" in observations.columns:
        raise DataError("strata give a curve for each level, which needs a regression. Use the formula '1'.")
    specification, sample = _baseline(family, observations, options, censored)
    return specification.holding(options.fixed), sample


def _baseline(
    family: Definition, observations: Observations, options: ModelOptions, censored: int
) -> tuple[Specification, Sample]:
    _refuse_pairs(observations, options)
    sample, frailty = checked_sample(observations, censored), None
    if "frailty" in observations.columns:
        groups = observations.levels("frailty")[0]
        if len(groups.levels) < 2:
            raise DataError(f"A frailty needs at least two groups, and {observations.name('frailty')} has one.")
        if options.recurrent is None:
            refuse_successive_rows(sample, observations)
        frailty = Frailty(groups, bool(options.recurrent))
    family, excess = family.for_data(sample), sample.background is not None
    baseline = Specification(
        family, {}, options.effect or family.effect, cure=options.cure, frailty=frailty, excess=excess
    )
    return replace(baseline, fails_repeatedly=Subjects(sample).fail_repeatedly), sample


def _check_histories(specification: Specification, sample: Sample, rows: ModelRows, offered: Observations) -> None:
    """Cumulative exposure needs each subject's whole past, and one law for its clock to run in."""
    refuse, start = rows.observations.refuse, "With effect='exposure',"
    if sample.subjects is None:
        refuse(
            sample.entries > 0,
            f"{start} the earlier spells of a subject are needed, but nothing says whose row starts late",
            "Pass subject=, or id_col= in lifelines. If each row is a subject of its own, pass its number there.",
        )
        return
    subjects = offered.columns["subject"]
    lost = np.isin(subjects[rows.kept], subjects[~rows.kept]) & sample.first_spells & (sample.entries > 0)
    refuse(
        after_gaps(sample) | lost,
        f"{start} a subject's spells must meet, but there is a gap or a dropped row before the spell",
        "Add a row with the covariates that held there. If the unit did not age, take that time out of its spells.",
    )
    for block, design in zip(specification.blocks, sample.designs, strict=True):
        if not block.is_main:
            refuse(
                changing(sample, design),
                f"{start} only the main formula and the offset may change within a subject, but "
                f"{'strata' if block.strata else 'param_formulas'} do",
                "Keep them constant for each subject, or use effect='scale'.",
            )


def _is_threshold(family: Definition, name: str) -> bool:
    return family.threshold is not None and name == family.parameter_names[family.threshold]


def _parameter_formulas(family: Definition, options: ModelOptions) -> dict[str, list[patsy.Term]]:
    """By parameter, in the parameters' order."""
    names = [*family.parameter_names, *([CURE] if options.cure else [])]
    sides = {}
    for spelt, formula in (options.param_formulas or {}).items():
        name = str(spelt).removesuffix("_")
        if name == FRAILTY_VARIANCE:
            raise ValueError("param_formulas cannot act on frailty_variance: all groups share one frailty law.")
        if _is_threshold(family, name):
            raise DataError(
                "param_formulas cannot act on the threshold, which all rows share. Fit each group on its own."
            )
        if name == CURE and name not in names:
            raise ValueError("param_formulas has a formula for cure, which needs cure='mixture' or 'nonmixture'.")
        if name not in names:
            raise ValueError(unknown_name(f"{family.name} parameter", spelt, names))
        if name in sides:
            raise ValueError(f"param_formulas names {name!r} twice. Keep one spelling.")
        sides[name] = right_side(formula)
    return {name: sides[name] for name in names if name in sides}


def _refuse_empty_reference(block: Block) -> None:
    """Beside an intercept, a factor's columns are constant together only if no row is at its reference level."""
    if block.formula is None or not block.absorbed or "Intercept" not in block.source_columns:
        return
    for term, levels in block.formula.contrasts.items():
        if set(levels.columns) & set(block.absorbed):
            raise DataError(f"A level of {term} has no rows, so the fit can say nothing of it. Take it from levels=.")


def _strata(baseline: Specification, rows: ModelRows) -> list[tuple[Block, Array]]:
    """A block for each slot of the baseline."""
    strata, codes = rows.observations.levels("strata")
    if len(strata.levels) > _MOST_STRATA:
        raise DataError(
            f"There are {len(strata.levels):,} strata, and at most {_MOST_STRATA} can be fitted. Group them, or use "
            "frailty for many small groups."
        )
    if len(set(strata.titles())) < len(strata.levels):
        raise DataError("Two strata are written alike, as 1 and '1' are. Give the column one type.")
    return _by_stratum(baseline, strata, indicators(codes, len(strata.levels)))


def _by_stratum(baseline: Specification, strata: Labels, design: Array) -> list[tuple[Block, Array]]:
    names = [
        each.name
        for each in baseline.layout.parameters
        if each.name != FRAILTY_VARIANCE and not _is_threshold(baseline.family, each.name)
    ]
    if baseline.layout.has_intercept:
        names.append(INTERCEPT)
    return [(strata_block(name, strata), design) for name in names]


def _shown_columns(rows: ModelRows, sample: Sample) -> pd.DataFrame:
    """The model's variables, each row's stratum and frailty group, and its time if the sample holds another."""
    table, observations = rows.table, rows.observations
    columns = {
        name: as_shown(typed(column)).array.copy()
        for role, labels in observations.label_tables.items()
        if role != "subject"
        for name, column in labels.items()
    }
    time = observations.columns["time"]
    if "time" in observations.sources and not np.array_equal(time, sample.time):  # as in a left-censored row
        columns[observations.sources["time"]] = time
    added = {name: column for name, column in columns.items() if name not in table}
    return table.assign(**added) if added else table


def _completed(specification: Specification, sample: Sample, options: ModelOptions) -> tuple[Specification, Sample]:
    """With what the user holds, the covariates' origin and the penalty."""
    specification, sample = with_origins(specification.holding(options.fixed), sample)
    return penalised(specification, sample, options.penalty), sample


def assemble(
    family: Definition,
    observations: Observations,
    table: pd.DataFrame,
    main: list[patsy.Term] | None,
    options: ModelOptions,
    *,
    scope: Mapping[str, Any],
    missing: str | None,
    censored: int = RIGHT,
    subset: Array | None = None,
) -> Regression:
    """`table` has the observations' rows in their order. With `main` None, its columns are the main covariates.

    Collinear columns pass, since a penalty may yet be added. Estimation refuses them if none is.
    """
    sides = {"main": main} | _parameter_formulas(family, options)
    rows = ModelRows.select(observations, table, sides, scope, missing=missing, subset=subset)
    offered, observations = observations, rows.observations
    baseline, sample = _baseline(family, observations, options, censored)

    pairs, absorbed = [], []
    for target, covariates in rows.covariates.items():
        block = make_block(target, covariates, sample.counts, options.penalty is not None)
        _refuse_empty_reference(block)
        if block.columns:
            pairs.append((block, block.select(covariates.matrix)))
        elif block.absorbed:
            absorbed.append(block)
    if "strata" in observations.columns:
        pairs += _strata(baseline, rows)
    if "offset" in observations.columns:
        pairs.append((OFFSET, observations.columns["offset"][:, None]))

    sample = replace(sample, designs=tuple(design for _, design in pairs), gone=gone_subjects(offered, rows.kept))
    change = any(changing(sample, design).any() for design in sample.designs)
    blocks = tuple(block for block, _ in pairs)
    specification = replace(baseline, blocks=blocks, absorbed=tuple(absorbed), covariates_change=change)
    if specification.accumulates:
        _check_histories(specification, sample, rows, offered)
    specification, sample = _completed(specification, sample, options)
    check_order(specification, options.penalty, sides)
    return Regression(
        specification, sample, _shown_columns(rows, sample), rows.kept, rows.dropped, observations.sources
    )


def reassemble(
    model: Specification, sample: Sample, family: Definition, options: ModelOptions
) -> tuple[Specification, Sample]:
    """Another family's model on the same rows and designs.

    Of the options, `fixed` may differ; and the cure model and `param_formulas` may be changed or cut, but not added.
    """
    bare = replace(model, effect="scale", cure=options.cure, fixed={}, blocks=(), absorbed=())
    baseline = replace(bare, family=family.for_data(sample), effect=options.effect or family.effect)
    targets = ["main", *_parameter_formulas(family, options)]
    old = list(zip(model.blocks, sample.designs, strict=True))
    pairs = [(block, design) for name in targets for block, design in old if block.target == name and not block.strata]
    if model.strata is not None:
        pairs += _by_stratum(baseline, model.strata, next(design for block, design in old if block.strata))
    pairs += [(block, design) for block, design in old if block.target == OFFSET.target]

    sample = replace(sample, designs=tuple(design for _, design in pairs))
    absorbed = tuple(block for block in model.absorbed if block.target in targets)
    specification = replace(baseline, blocks=tuple(block for block, _ in pairs), absorbed=absorbed)
    return _completed(specification, sample, options)


def with_reference_levels(model: Specification, sample: Sample, table: pd.DataFrame) -> tuple[Specification, Sample]:
    """With the dummies that were dropped as references, as `assemble` builds it under a penalty."""
    blocks, designs = list(model.blocks), list(sample.designs)
    for index, block in enumerate(model.blocks):
        if not block.absorbed:
            continue
        with contextlib.suppress(DataError):  # a formula that reads another table cannot be evaluated again
            matrix = design_of(replace(block, columns=block.source_columns), table)
            covariates = Covariates(matrix, block.source_columns, block.formula)
            blocks[index] = make_block(block.target, covariates, sample.counts, penalised=True)
            designs[index] = blocks[index].select(matrix)
    return with_origins(replace(model, blocks=tuple(blocks)), replace(sample, designs=tuple(designs)))
