"""Formulas as plain data and back. The keys here are the stored format: change them only with a migration."""

from nhsurv.data.formulas.coding import Coding, Product
from nhsurv.data.formulas.factor import Factor
from nhsurv.data.formulas.formula import Formula
from nhsurv.data.formulas.scope import Packed, Scope
from nhsurv.data.formulas.variables import Variable
from nhsurv.storage.codec import fields, listed
from nhsurv.storage.tables import VALUE, State

_FACTOR = fields(dict, "in_integers", "only_for", "width", levels=VALUE)
_PRODUCTS = listed(fields(Product, "factors", "contrasts", "width"))
_VARIABLE = fields(Variable, "kind", "ordered", levels=VALUE)
_PACKED = fields(Packed, "content", "python")


def store_formula(formula: Formula) -> State:
    factors = {
        code: _FACTOR.store(each) | {"learnt": dict(each.learnt or {})} for code, each in formula.factors.items()
    }
    return {
        "factors": factors,
        "columns": formula.coding.columns,
        "written": formula.coding.written,
        "terms": {codes: _PRODUCTS.store(each) for codes, each in formula.coding.terms.items()},
        "variables": {name: _VARIABLE.store(each) for name, each in formula.variables.items()},
        "scope": {name: _PACKED.store(each) for name, each in formula.scope.packed().items()},
        "outside": formula.outside,
    }


def restore_formula(state: State) -> Formula:
    """No code is unpacked or run until the formula meets new rows."""
    factors = {code: Factor(code, each["learnt"], **_FACTOR.restore(each)) for code, each in state["factors"].items()}
    terms = {codes: _PRODUCTS.restore(each) for codes, each in state["terms"].items()}
    variables = {name: _VARIABLE.restore(each) for name, each in state["variables"].items()}
    scope = Scope({name: _PACKED.restore(each) for name, each in state["scope"].items()})
    coding = Coding(state["columns"], terms, state.get("written", ()))
    return Formula(factors, coding, variables, scope, state["outside"])
