"""Formulas as plain data and back. The keys here are the stored format: change them only with a migration."""

from nhsurv.data.formulas.coding import Coding, Product
from nhsurv.data.formulas.factor import Factor
from nhsurv.data.formulas.formula import Formula
from nhsurv.data.formulas.scope import Packed, Scope
from nhsurv.data.formulas.variables import Variable
from nhsurv.storage.tables import State, attributes, restore_value, store_value


def _store_levelled(part: Factor | Variable, *keys: str) -> State:
    return attributes(part, keys) | {"levels": store_value(part.levels)}


def _with_levels(state: State) -> State:
    return state | {"levels": restore_value(state["levels"])}


def store_formula(formula: Formula) -> State:
    factors = {
        code: _store_levelled(factor, "in_integers", "only_for", "width") | {"learnt": dict(factor.learnt or {})}
        for code, factor in formula.factors.items()
    }
    terms = {
        codes: [attributes(each, ("factors", "contrasts", "width")) for each in products]
        for codes, products in formula.coding.terms.items()
    }
    return attributes(formula.coding, ("columns", "written")) | {
        "factors": factors,
        "terms": terms,
        "variables": {name: _store_levelled(each, "kind", "ordered") for name, each in formula.variables.items()},
        "scope": {name: attributes(each, ("content", "python")) for name, each in formula.scope.packed().items()},
        "outside": formula.outside,
    }


def restore_formula(state: State) -> Formula:
    """No code is unpacked or run until the formula meets new rows."""
    factors = {code: Factor(code, **_with_levels(each)) for code, each in state["factors"].items()}
    terms = {codes: [Product(**each) for each in products] for codes, products in state["terms"].items()}
    variables = {name: Variable(**_with_levels(each)) for name, each in state["variables"].items()}
    scope = Scope({name: Packed(**each) for name, each in state["scope"].items()})
    coding = Coding(state["columns"], terms, state.get("written", ()))
    return Formula(factors, coding, variables, scope, state["outside"])
