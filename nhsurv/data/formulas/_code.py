"""The Python code of one factor of a formula: the names in it, and its value."""

from __future__ import annotations

import ast
import builtins
import contextlib
from collections.abc import Container, Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from nhsurv._errors import DataError
from nhsurv.data.formulas.syntax import dotted_name
from nhsurv.data.formulas.transforms import VOCABULARY, Memory

# A term that uses one of these says itself what a missing value means.
_WORDS_FOR_MISSING = frozenset(
    {"fillna", "ffill", "bfill", "isna", "notna", "isnull", "notnull", "isnan", "isfinite", "nan_to_num"}
)
# The functions of R's survival formulas, and what takes their place.
_R_FUNCTIONS = {
    "Surv": "write the time alone on the left, and name the events in status= (cause= for competing risks) and "
    "any start in entry=",
    "strata": "name the column in strata= (strata_col= in a lifelines fitter)",
    "cluster": "call fit with cov_type='cluster', cov_kwds={'groups': column} (cluster_col= in a lifelines fitter)",
    "frailty": "name the column in frailty= (frailty_col= in a lifelines fitter)",
    "offset": "give the values in offset= (as a column in a lifelines fitter's offset_col=)",
    "factor": "write C()",
}
_CALL = "<call>"  # no column can be read under this name, nor under a function's, which ends in "()"


def _name(text: str) -> ast.Name:
    return ast.Name(text, ast.Load())


def _quoted_name(node: ast.AST) -> str | None:
    """The name in Q("...")."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def _bound_names(nodes: list[ast.AST]) -> set[str]:
    """Those that a lambda or a comprehension gives a value."""
    targets = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return targets | {node.arg for node in nodes if isinstance(node, ast.arg)}


class _Rewriter(ast.NodeTransformer):
    """Reads `ph.ecog` as one name, keeps functions apart from columns, and sends each call through the memory."""

    def __init__(self, code: str, columns: Container[Any]) -> None:
        self.code, self.columns = code, columns
        self.variables: dict[str, None] = {}
        self.functions: dict[str, None] = {}
        self.repeats = False  # inside a lambda or a comprehension, where one call has many values

    def visit_Name(self, node: ast.Name) -> ast.AST:
        self.variables[node.id] = None
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted_name(node)
        return self.visit_Name(_name(name)) if name and name in self.columns else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := _quoted_name(node)) is not None:
            self.variables[name] = None
            return ast.Call(_name("Q()"), [ast.Constant(name)], [])
        text = ast.get_source_segment(self.code, node)
        if isinstance(node.func, ast.Name) and not self.repeats:
            self.functions[node.func.id] = None
            function = _name(f"{node.func.id}()")
        else:
            function = self.visit(node.func)
        arguments, keywords = list(map(self.visit, node.args)), list(map(self.visit, node.keywords))
        if self.repeats:
            return ast.Call(function, arguments, keywords)
        return ast.Call(_name(_CALL), [ast.Constant(text), function, *arguments], keywords)

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        outer, self.repeats = self.repeats, True
        node = self.generic_visit(node)
        self.repeats = outer
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda


class Code:
    """`variables` are the names that it reads and `functions` those that it calls. A column may share a function's."""

    def __init__(self, code: str, columns: Container[Any]) -> None:
        tree = ast.parse(code, mode="eval")
        nodes = list(ast.walk(tree))
        self.code = code
        self._dotted = [name for node in nodes if (name := dotted_name(node))]
        words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
        self.treats_missing = bool(words & _WORDS_FOR_MISSING)
        self.makes_text = "str" in words
        self.compares = any(isinstance(node, ast.Compare) for node in nodes)
        whole = _quoted_name(tree.body) or dotted_name(tree.body)
        self.column = whole if whole is not None and whole in columns else None  # if it is nothing but a column
        rewriter = _Rewriter(code, columns)
        self._program = compile(ast.fix_missing_locations(rewriter.visit(tree)), "<formula>", "eval")
        self.variables = [name for name in rewriter.variables if name not in _bound_names(nodes)]
        self.functions = list(rewriter.functions)

    def evaluate(self, columns: Mapping[str, Any], scope: Mapping[str, Any], memory: Memory) -> Any:
        """A name is a column, or else the caller's variable, or else a word of the vocabulary."""
        names = {**VOCABULARY, **scope, **columns}
        functions = {f"{name}()": _function(name, scope) for name in self.functions}
        for dotted in self._dotted:
            _import_submodules(names, dotted)
        try:
            with np.errstate(all="ignore"):
                return eval(self._program, names | functions | {"Q()": names.__getitem__, _CALL: memory.call})
        except Exception as error:  # the user's own code may raise anything
            raise self.error(f"cannot be evaluated: {type(error).__name__}: {error}") from error

    def refuse_r_functions(self, scope: Mapping[str, Any]) -> None:
        """Unless the caller has a function of that name."""
        for name in self.functions:
            if name in _R_FUNCTIONS and not callable(scope.get(name)):
                raise DataError(f"{name}() belongs to R's formulas: in its place, {_R_FUNCTIONS[name]}.")

    def error(self, problem: str) -> DataError:
        return DataError(f"The formula term {self.code!r} {problem}")


def _function(name: str, scope: Mapping[str, Any]) -> Any:
    own, usual = scope.get(name), VOCABULARY.get(name) or getattr(builtins, name, None)
    takes_no_columns = getattr(own, "__module__", None) == "math"
    if callable(own) and not (takes_no_columns and name in VOCABULARY):
        return own
    if usual is None:
        raise DataError(f"The formula calls {name!r}, which is not a function. Define or import it before the fit.")
    return usual


def _import_submodules(names: Mapping[str, Any], dotted: str) -> None:
    """A stored formula brings back a package, but not the modules that its author had imported from it."""
    first, *rest = dotted.split(".")
    owner = names.get(first)
    for part in rest:
        if not isinstance(owner, ModuleType):
            return
        if not hasattr(owner, part):
            with contextlib.suppress(ImportError):  # a misspelt name, which the evaluation reports
                import_module(f"{owner.__name__}.{part}")
        owner = getattr(owner, part, None)
