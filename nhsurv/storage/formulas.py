"""Formulas as plain data and back. The keys here are the stored format: change them only with a migration."""

from typing import Any

from nhsurv.data.formula import Formula, StoredFormula


def store_formula(formula: Formula) -> dict[str, Any]:
    return formula.state()


def restore_formula(state: dict[str, Any]) -> Formula:
    return StoredFormula(state)


def formula_from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    return state
