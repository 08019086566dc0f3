"""The right-hand side of a patsy formula: fitted to a table, applied to new rows, and stored as plain data."""

from __future__ import annotations

import ast
import re
from collections import ChainMap, OrderedDict
from collections.abc import Iterable, Mapping
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import patsy

from nhsurv._errors import DataError, users_frame
from nhsurv._types import Array
from nhsurv.data.columns import first_rows, numbers, side_by_side

MAX_COLUMNS = 2000
_ABSENT = object()  # patsy's own namespaces have `get` but no `in`


def describe(formula: str) -> patsy.ModelDesc:
    """Parse a formula. Backticks, which lifelines users know, quote a name as Q("...") does."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string, not {formula!r}.")
    try:
        description = patsy.ModelDesc.from_formula(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", formula))
        names_in(description.rhs_termlist)  # patsy does not check that its terms are Python
    except (patsy.PatsyError, SyntaxError) as error:
        raise DataError(f"The formula cannot be read: {error}") from error
    return description


def quoted(name: str) -> str:
    """A column's name as a formula term."""
    try:
        plain = isinstance(ast.parse(name, mode="eval").body, ast.Name) and name.isidentifier()
    except SyntaxError:
        plain = False
    return name if plain else f"Q({name!r})"


def names_in(terms: Iterable[patsy.Term]) -> list[str]:
    """The variables that terms refer to, Q("...") included."""
    names: dict[str, None] = {}
    for factor in (factor for term in terms for factor in term.factors):
        for node in ast.walk(ast.parse(factor.code, mode="eval")):
            if isinstance(node, ast.Name):
                names[node.id] = None
            elif isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q":
                names.update((str(each.value), None) for each in node.args if isinstance(each, ast.Constant))
    return list(names)


def plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame in the types that patsy understands."""
    changed = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            changed[name] = column.cat.remove_unused_categories()
        elif column.dtype == object:
            changed[name] = column.infer_objects()
        elif isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
            changed[name] = column.astype(getattr(column.dtype, "numpy_dtype", object))
        elif column.dtype.kind in "mM":
            raise DataError(f"The covariate {name!r} holds dates or time differences. Convert it to a number.")
    return side_by_side({name: changed.get(name, column) for name, column in frame.items()}, frame.index)


def caller_scope(eval_env: Any = 0) -> Mapping[str, Any]:
    """The variables for a formula. `eval_env` is statsmodels': frames to go up, −1 for none, or a namespace."""
    if isinstance(eval_env, Mapping | patsy.EvalEnvironment):
        return getattr(eval_env, "namespace", eval_env)
    frame = users_frame()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    return {} if eval_env == -1 else ChainMap(frame.f_locals, frame.f_globals)


def environment(scope: Mapping[str, Any]) -> patsy.EvalEnvironment:
    return patsy.EvalEnvironment([scope, {"np": np}])


def evaluate(factor: patsy.EvalFactor, frame: pd.DataFrame, scope: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A factor's values on a table, and patsy's state for it."""
    state: dict[str, Any] = {}
    try:
        with np.errstate(all="ignore"):
            for number in range(factor.memorize_passes_needed(state, environment(scope))):
                factor.memorize_chunk(state, number, frame)
                factor.memorize_finish(state, number)
            return factor.eval(state, frame), state
    except patsy.PatsyError as error:
        raise DataError(f"The formula term {factor.code!r} cannot be evaluated: {error.message}") from error


def _check_width(terms: list[patsy.Term], frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
    """Refuse a huge design before patsy builds its contrast matrices."""
    widths = {}
    for factor in {factor for term in terms for factor in term.factors}:
        values = evaluate(factor, frame, scope)[0]
        if patsy.categorical.guess_categorical(values):
            levels = values.data if hasattr(values, "contrast") else values
            widths[factor] = max(len(pd.unique(np.ravel(levels))) - 1, 1)
        else:
            widths[factor] = np.shape(values)[1] if np.ndim(values) == 2 else 1
    sizes = {term.name(): np.prod([widths[factor] for factor in term.factors], dtype=float) for term in terms}
    if sum(sizes.values()) > MAX_COLUMNS:
        raise DataError(
            f"The formula expands to about {sum(sizes.values()):,.0f} columns, and at most {MAX_COLUMNS:,} can be "
            f"fitted. The widest term is {max(sizes, key=sizes.__getitem__)!r}: is an ID being used as a factor? Drop "
            "it, group its levels, or use it for cluster-robust errors."
        )


def _store_value(name: str, value: Any) -> tuple[str, Any]:
    if isinstance(value, ModuleType):
        return "module", value.__name__
    try:
        return "pickle", cloudpickle.dumps(value)
    except Exception as error:
        raise TypeError(f"The formula uses {name!r}, which cannot be stored: {error}") from error


class Formula:
    """What patsy learnt from a table: levels, contrasts and the state of transforms such as splines."""

    def __init__(
        self, info: patsy.DesignInfo, variables: dict[str, bool], scope: Mapping[str, Any], outside: list[str]
    ) -> None:
        """`variables` says which columns are numbers. `outside` names the scope's tables of the same rows."""
        self.info, self.variables, self.outside, self._scope = info, variables, outside, scope

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredFormula, (self.state(),)

    @classmethod
    def learn(cls, terms: list[patsy.Term], frame: pd.DataFrame, scope: Mapping[str, Any]) -> Formula:
        """`frame` has plain columns and no missing values."""
        names = names_in(terms)
        used = {
            name: scope[name] for name in names if name not in frame.columns and scope.get(name, _ABSENT) is not _ABSENT
        }
        _check_width(terms, frame, used)
        try:
            with np.errstate(all="ignore"):
                (info,) = patsy.design_matrix_builders([terms], lambda: iter([frame]), environment(used))
        except (patsy.PatsyError, ValueError) as error:
            raise DataError(f"The formula cannot be evaluated: {error}") from error
        variables = {name: frame[name].dtype.kind in "fiu" for name in names if name in frame.columns}
        outside = [
            name
            for name, value in used.items()
            if isinstance(value, np.ndarray | pd.DataFrame) and value.shape[:1] == (len(frame),)
        ]
        return cls(info, variables, used, outside)

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design, built term by term to save memory. A row with a missing value is NaN."""
        absent = [name for name in self.variables if name not in frame.columns]
        if absent:
            raise DataError(f"The new rows lack the column{'s' * (len(absent) > 1)} {', '.join(map(repr, absent))}.")
        columns = {
            name: numbers(frame[name], f"The covariate {name!r}")
            if is_number and frame[name].dtype.kind not in "fiu"
            else frame[name]
            for name, is_number in self.variables.items()
        }
        used = side_by_side(columns, frame.index)
        known = ~np.any([np.zeros(len(frame), bool), *(column.isna() for _, column in used.items())], axis=0)
        if not known.all():
            result = np.full((len(frame), len(self.info.column_names)), np.nan)
            if known.any():
                result[known] = self.matrix(used[known])
            return result
        result, used = np.empty((len(frame), len(self.info.column_names))), plain_columns(used)
        # As plain values, categories need not come in the order or the number that the fit saw.
        used = side_by_side(
            {
                name: column.astype(object).infer_objects() if column.dtype == "category" else column
                for name, column in used.items()
            },
            used.index,
        )
        for term, where in self.info.term_slices.items():
            result[:, where] = self._term(term, used) if term.factors and len(frame) else 1.0
        return result

    def _term(self, term: patsy.Term, frame: pd.DataFrame) -> Array:
        if (
            term.name() in self.variables
            and frame[term.name()].dtype.kind in "fiu"
            and self.info.factor_infos[term.factors[0]].type == "numerical"
        ):
            return frame[term.name()].to_numpy()[:, None]
        infos = {factor: self.info.factor_infos[factor] for factor in term.factors}
        names = self.info.column_names[self.info.term_slices[term]]
        alone = patsy.DesignInfo(names, infos, OrderedDict([(term, self.info.term_codings[term])]))
        rows = pd.RangeIndex(len(frame))
        try:
            with np.errstate(all="ignore"):
                (built,) = patsy.build_design_matrices(
                    [alone],
                    side_by_side({name: column.to_numpy() for name, column in frame.items()}, rows),
                    return_type="dataframe",
                )
        except patsy.PatsyError as error:
            raise DataError(f"The formula cannot be applied to these rows: {error}") from error
        if len(built) == len(frame):
            return built.to_numpy()
        return built.reindex(rows).to_numpy()  # patsy drops a row in which a transform gives no value

    def state(self) -> dict[str, Any]:
        factors = {
            factor.code: {
                "type": info.type,
                "columns": info.num_columns,
                "categories": info.categories,
                "transforms": {name: vars(each) for name, each in info.state["transforms"].items()},
            }
            for factor, info in self.info.factor_infos.items()
        }
        terms = [
            {
                "factors": [factor.code for factor in term.factors],
                "parts": [
                    {
                        "factors": [factor.code for factor in part.factors],
                        "contrasts": {
                            factor.code: (contrast.matrix, contrast.column_suffixes)
                            for factor, contrast in part.contrast_matrices.items()
                        },
                        "columns": part.num_columns,
                    }
                    for part in parts
                ],
            }
            for term, parts in self.info.term_codings.items()
        ]
        scope = {name: _store_value(name, value) for name, value in self._scope.items() if name not in self.outside}
        columns = self.info.column_names
        return {
            "columns": columns,
            "variables": self.variables,
            "outside": self.outside,
            "factors": factors,
            "terms": terms,
            "scope": scope,
        }


class StoredFormula(Formula):
    """Rebuilt on first use, so a fit opens even where a function that its formula calls is not installed."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state, self.variables, self.outside = state, state["variables"], state["outside"]

    def state(self) -> dict[str, Any]:
        return self._state

    @cached_property
    def info(self) -> patsy.DesignInfo:
        stored = self._state["scope"].items()
        scope = {name: (import_module if how == "module" else cloudpickle.loads)(what) for name, (how, what) in stored}
        infos = {}
        for code, saved in self._state["factors"].items():
            factor, state = patsy.EvalFactor(code), dict[str, Any]()
            factor.memorize_passes_needed(state, environment(scope))
            for name, attributes in saved["transforms"].items():
                vars(state["transforms"][name]).update(attributes)
            infos[factor] = patsy.FactorInfo(factor, saved["type"], state, saved["columns"], saved["categories"])
        codings = OrderedDict(
            (
                patsy.Term(map(patsy.EvalFactor, term["factors"])),
                [
                    patsy.SubtermInfo(
                        [patsy.EvalFactor(code) for code in part["factors"]],
                        {patsy.EvalFactor(code): patsy.ContrastMatrix(*of) for code, of in part["contrasts"].items()},
                        part["columns"],
                    )
                    for part in term["parts"]
                ],
            )
            for term in self._state["terms"]
        )
        return patsy.DesignInfo(self._state["columns"], infos, codings)


def refuse_infinite(matrix: Array, names: Iterable[str], labels: pd.Index | None) -> None:
    with np.errstate(all="ignore"):
        if np.isfinite(matrix.sum()):
            return
    for name, column in zip(names, matrix.T, strict=True):
        if not np.isfinite(column).all():
            problem = "missing (NaN)" if np.isnan(column).any() else "infinite"
            raise DataError(
                f"The covariate {name!r} is {problem} in {first_rows(~np.isfinite(column), labels)}. Drop those rows, "
                "or mend the values or their transform."
            )
