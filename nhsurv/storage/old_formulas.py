"""From the formulas of format 1 to those of every later format."""

import ast
from typing import Any

from nhsurv.data.formulas.syntax import dotted_name
from nhsurv.data.formulas.transforms import in_double_precision
from nhsurv.storage.tables import store_value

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
