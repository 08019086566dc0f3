"""Formulas as plain data and back. The keys here are the stored format: change them only with a migration."""

import ast
from typing import Any

from nhsurv.data.formulas.coding import Coding, Product
from nhsurv.data.formulas.factor import Factor
from nhsurv.data.formulas.formula import Formula
from nhsurv.data.formulas.scope import Packed, Scope
from nhsurv.data.formulas.syntax import dotted_name
from nhsurv.data.formulas.transforms import in_double_precision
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


# Format 1 held the attributes of patsy's transforms as they were. For each transform: attribute → key, or None.
_ATTRIBUTES_IN_FORMAT_1: list[dict[str, str | None]] = [
    {"_sum": "total", "_count": "count"},
    {"current_n": "count", "current_mean": "mean", "current_M2": "sum_of_squares"},
    {"_degree": "degree", "_all_knots": "knots"},
    {"_name": None, "_cyclic": None, "_all_knots": "knots", "_constraints": "constraints"},
    {"_constraints": "constraints"},
]


def formula_from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew no column's type, so its terms go on seeing plain values, as in its fit."""
    factors = {
        code: {
            "learnt": _learnt_from_format_1(code, factor["transforms"]),
            "in_integers": True,
            "only_for": None,
            "width": factor["columns"] or 1,
            "levels": store_value(factor["categories"]),
        }
        for code, factor in state["factors"].items()
    }
    terms = {
        tuple(term["factors"]): [
            {"factors": tuple(part["factors"]), "contrasts": part["contrasts"], "width": part["columns"]}
            for part in term["parts"]
        ]
        for term in state["terms"]
    }
    variables = {
        name: {"kind": "number" if is_number else "other", "levels": (), "ordered": False}
        for name, is_number in state["variables"].items()
    }
    return {
        "factors": factors,
        "columns": tuple(state["columns"]),
        "terms": terms,
        "variables": variables,
        "scope": {name: {"content": content, "python": None} for name, (_, content) in state["scope"].items()},
        "outside": tuple(state["outside"]),
    }


def _learnt_from_format_1(code: str, transforms: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """patsy names its transforms as in `_patsy_stobj0__bs__`, counting their calls from the left."""
    numbered = {key: key.removeprefix("_patsy_stobj").removesuffix("__").split("__", 1) for key in transforms}
    functions = {name for _, name in numbered.values()}
    nodes = ast.walk(ast.parse(code, mode="eval"))
    calls = [node for node in nodes if isinstance(node, ast.Call) and dotted_name(node.func) in functions]
    calls.sort(key=lambda call: call.col_offset)
    return {
        str(ast.get_source_segment(code, calls[int(number)])): _transform_from_format_1(transforms[key])
        for key, (number, _) in numbered.items()
    }


def _transform_from_format_1(attributes: dict[str, Any]) -> dict[str, Any]:
    for keys in _ATTRIBUTES_IN_FORMAT_1:
        if keys.keys() == attributes.keys():
            return {key: in_double_precision(attributes[name]) for name, key in keys.items() if key}
    return attributes  # a transform of the user's own
