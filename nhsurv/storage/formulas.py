"""Formulas as plain data and back. The keys here are the stored format: change them only with a migration."""

from typing import Any

from nhsurv.data.formulas.coding import Coding, Product
from nhsurv.data.formulas.factor import Factor
from nhsurv.data.formulas.formula import Formula
from nhsurv.data.formulas.scope import Packed, Scope
from nhsurv.data.formulas.variables import Variable
from nhsurv.storage.tables import restore_value, store_value


def store_formula(formula: Formula) -> dict[str, Any]:
    factors = {
        code: {
            "learnt": dict(factor.learnt or {}),
            "in_integers": factor.in_integers,
            "only_for": factor.only_for,
            "width": factor.width,
            "levels": store_value(factor.levels),
        }
        for code, factor in formula.factors.items()
    }
    terms = {
        codes: [{"factors": each.factors, "contrasts": dict(each.contrasts), "width": each.width} for each in products]
        for codes, products in formula.coding.terms.items()
    }
    variables = {
        name: {"kind": variable.kind, "levels": store_value(variable.levels), "ordered": variable.ordered}
        for name, variable in formula.variables.items()
    }
    scope = {name: {"content": each.content, "python": each.python} for name, each in formula.scope.packed().items()}
    return {
        "factors": factors,
        "columns": formula.coding.columns,
        "terms": terms,
        "written": formula.coding.written,
        "variables": variables,
        "scope": scope,
        "outside": formula.outside,
    }


def restore_formula(state: dict[str, Any]) -> Formula:
    """No code is unpacked or run until the formula meets new rows."""
    factors = {
        code: Factor(code, each["learnt"], each["in_integers"], each["only_for"], each["width"], _levels(each))
        for code, each in state["factors"].items()
    }
    terms = {
        codes: [Product(each["factors"], each["contrasts"], each["width"]) for each in products]
        for codes, products in state["terms"].items()
    }
    variables = {
        name: Variable(each["kind"], _levels(each), each["ordered"]) for name, each in state["variables"].items()
    }
    scope = Scope({name: Packed(each["content"], each["python"]) for name, each in state["scope"].items()})
    coding = Coding(state["columns"], terms, state.get("written", ()))
    return Formula(factors, coding, variables, scope, state["outside"])


def _levels(state: dict[str, Any]) -> Any:
    return restore_value(state["levels"])
