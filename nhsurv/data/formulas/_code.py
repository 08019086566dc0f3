"""The Python code of one factor of a formula: the names in it, and its value."""

from __future__ import annotations

import ast
import builtins
import contextlib
from collections.abc import Container, Mapping
from importlib import import_module
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from nhsurv._errors import DataError
from nhsurv.data.columns import side_by_side
from nhsurv.data.formulas.syntax import dotted_name
from nhsurv.data.formulas.transforms import VOCABULARY, Memory

# A call of one of these says what a missing value means, and so does a function of the user's that calls one.
_WORDS_FOR_MISSING = frozenset(
    {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmin", "fmax"}
    | {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
)
_CHOICES = ("where", "mask", "select")  # their first argument picks one of the others for each row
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


def _called(node: ast.AST) -> str | None:
    """The name of the function or method, if the node is a call."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def _names_in(*nodes: ast.AST) -> set[str | None]:
    return {_quoted_name(each) or dotted_name(each) for node in nodes for each in ast.walk(node)}


def _words_of(name: str | None, scope: Mapping[str, Any]) -> set[str | None]:
    """A name, and if it is a function of the user's, the names that its own code uses."""
    function = None if name is None else scope.get(name)
    return {name, *(function.__code__.co_names if isinstance(function, FunctionType) else ())}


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
        self.code, self._columns = code, columns
        rewriter = _Rewriter(code, columns)
        try:
            self._tree = ast.parse(code, mode="eval").body
            rewritten = rewriter.visit(ast.parse(code, mode="eval"))  # it changes the tree that it is given
            self._program = compile(ast.fix_missing_locations(rewritten), "<formula>", "eval")
        except RecursionError:
            raise DataError(f"The formula term {code[:40]!r}... is too long. Compute it as a column first.") from None
        self._nodes = list(ast.walk(self._tree))
        whole = _quoted_name(self._tree) or dotted_name(self._tree)
        self.column = whole if whole is not None and whole in columns else None  # if it is nothing but a column
        bound = _bound_names(self._nodes)
        self.variables = [name for name in rewriter.variables if name not in bound]
        self.functions = list(rewriter.functions)

    def columns_of(self, table: pd.DataFrame) -> pd.DataFrame:
        """Those that it reads."""
        return side_by_side({name: table[name] for name in self.variables if name in table.columns}, table.index)

    def mentions(self, word: str, scope: Mapping[str, Any]) -> bool:
        """Whether the term uses this name or attribute, itself or in a function of the user's."""
        names = (getattr(node, "attr", None) or getattr(node, "id", None) for node in self._nodes)
        return any(word in _words_of(name, scope) for name in names if name not in self._columns)

    def needed(self, scope: Mapping[str, Any]) -> list[str]:
        """The variables without which a row has no value. Python's NaN > 3 would be False, and not unknown."""
        filling = (node for node in self._nodes if _words_of(_called(node), scope) & _WORDS_FOR_MISSING)
        spared, whole = _names_in(*filling), self._tree
        if isinstance(whole, ast.Call) and _called(whole) == "I" and whole.args:
            whole = whole.args[0]
        if isinstance(whole, ast.Call) and _called(whole) in _CHOICES and whole.args:
            comparisons = (node for node in self._nodes if isinstance(node, ast.Compare))
            spared |= _names_in(whole) - _names_in(whole.args[0], *comparisons)
        return [name for name in self.variables if name not in spared]

    def evaluate(self, columns: Mapping[str, Any], scope: Mapping[str, Any], memory: Memory) -> Any:
        """A name is a column, or else the caller's variable, or else a word of the vocabulary."""
        names = {**VOCABULARY, **scope, **columns}
        functions = {f"{name}()": _function(name, scope) for name in self.functions}
        for dotted in filter(None, map(dotted_name, self._nodes)):
            _import_submodules(names, dotted)
        try:
            with np.errstate(all="ignore"):
                return eval(self._program, names | functions | {"Q()": names.__getitem__, _CALL: memory.call})
        except Exception as error:  # the user's own code may raise anything
            raise self.error(f"cannot be evaluated: {type(error).__name__}: {error}") from error

    def refuse_words_of_r(self, scope: Mapping[str, Any]) -> None:
        """R's functions, unless the caller has one of that name, and its signs that mean something else in Python."""
        for name in self.functions:
            if name in _R_FUNCTIONS and not callable(scope.get(name)):
                raise DataError(f"{name}() belongs to R's formulas: in its place, {_R_FUNCTIONS[name]}.")
        for node in self._nodes:
            match node:
                case ast.BinOp(op=ast.BitOr(), left=ast.Constant()):
                    raise self.error(f"is R's random effect: in its place, {_R_FUNCTIONS['frailty']}.")
                case ast.BinOp(op=ast.BitXor()) if not any(name in self._columns for name in _names_in(node.right)):
                    power = f"{ast.unparse(node.left)}**{ast.unparse(node.right)}"
                    raise self.error(f"has ^, which is a bitwise exclusive or. For a power, write I({power}).")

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
