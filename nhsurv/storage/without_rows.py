"""What a model knows of its rows beside the sample, and how `remove_data` takes that away."""

from dataclasses import replace
from decimal import ROUND_CEILING, Context

from nhsurv.data.rows.labels import Labels
from nhsurv.estimation.fit import Fit
from nhsurv.model.blocks import Block
from nhsurv.model.specification import Specification

_ROUNDED_UP = Context(prec=3, rounding=ROUND_CEILING)  # enough for the range of a plot


def specification_without_rows(specification: Specification, rows: int) -> Specification:
    """Without the labels of frailty groups, or categories that predictions do not need."""

    def bare(blocks: tuple[Block, ...]) -> tuple[Block, ...]:
        return tuple(replace(each, formula=each.formula and each.formula.without_rows(rows)) for each in blocks)

    frailty = specification.frailty
    return replace(
        specification,
        blocks=bare(specification.blocks),
        absorbed=bare(specification.absorbed),
        frailty=frailty and replace(frailty, groups=Labels(frailty.groups.columns, ())),
    )


def fit_without_rows(fit: Fit) -> Fit:
    """The longest time is a row's too, so it is rounded."""
    if fit.data is None:
        return fit
    coordinates = replace(fit.coordinates, specification=specification_without_rows(fit.specification, len(fit.data)))
    longest = float(_ROUNDED_UP.create_decimal(str(fit.longest)))
    return replace(fit, coordinates=coordinates, data=None, longest=longest)
