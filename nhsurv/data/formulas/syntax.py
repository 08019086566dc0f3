"""The text of a formula: patsy's grammar, with the words that lifelines' users add to it."""

import ast
import re
from collections.abc import Iterable
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from nhsurv._errors import DataError, warn

_BACKTICKS = "Put a name with spaces or signs in backticks, as in `Trial arm`."


def describe(formula: str) -> patsy.ModelDesc:
    """Parse a formula. Backticks quote a name as Q("...") does, and braces mean I(...)."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string, not {formula!r}.")
    try:
        tree = parse_formula(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", formula))
        description = patsy.ModelDesc.from_formula(tree)
    except (patsy.PatsyError, SyntaxError) as error:
        advice = "Write a power of terms with **." if "^" in formula else _BACKTICKS
        raise DataError(f"The formula cannot be read: {error}\n{advice}") from error
    _warn_of_arithmetic(tree)
    sides = description.lhs_termlist, description.rhs_termlist
    return patsy.ModelDesc(*([patsy.Term(map(_checked, term.factors)) for term in side] for side in sides))


def _codes_under(node: Any) -> set[str]:
    """The factors in a part of patsy's tree."""
    return {node.token.extra} if node.type == "PYTHON_EXPR" else set().union(*map(_codes_under, node.args))


def _warn_of_arithmetic(tree: Any) -> None:
    """Between terms, ** and - act on the list of terms, so as arithmetic they would do nothing, in silence."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        waiting += node.args
        if node.type not in ("**", "-") or len(node.args) != 2:
            continue
        left, right = node.args
        text = node.origin.relevant_code()
        if node.type == "**" and left.type == "PYTHON_EXPR":
            warn(f"In a formula, {text} is just {left.token.extra}. For a power, write I({text}).")
        elif right.type == "PYTHON_EXPR" and right.token.extra not in _codes_under(left):
            warn(
                f"In the formula, '- {right.token.extra}' removes a term that is not there. Write a difference as "
                "I(a - b), and a name with a hyphen in backticks."
            )


def _checked(factor: patsy.EvalFactor) -> patsy.EvalFactor:
    code = factor.code
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise DataError(f"The formula cannot be read at {code!r}. {_BACKTICKS}") from error
    if isinstance(tree, ast.Set) and len(tree.elts) == 1:
        return _checked(patsy.EvalFactor(f"I({code[1:-1]})"))
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr) and isinstance(tree.left, ast.Constant):
        raise DataError(
            f"({code}) is R's random effect, and here would be a bitwise or: in its place, name the column in "
            "frailty= (frailty_col= in a lifelines fitter)."
        )
    _check_carets(tree, code, inside_i=False)
    # Bare, a column of this name would collide with the constant's.
    return patsy.EvalFactor("Q('Intercept')") if code == "Intercept" else factor


def _check_carets(node: ast.AST, code: str, inside_i: bool) -> None:
    """R's power is Python's exclusive or, which gives integers a column that is labelled like a square."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        power = f"{ast.unparse(node.left)}**{ast.unparse(node.right)}"
        message = f"In the term {code!r}, ^ is a bitwise exclusive or. For a power, write I({power})."
        if not inside_i:
            raise DataError(message)
        if isinstance(node.right, ast.Constant):
            warn(message)
    is_i = isinstance(node, ast.Call) and dotted_name(node.func) == "I"
    for child in ast.iter_child_nodes(node):
        _check_carets(child, code, inside_i or is_i)


def quoted(name: str) -> str:
    """A column's name as a formula term."""
    try:
        plain = isinstance(ast.parse(name, mode="eval").body, ast.Name) and name.isidentifier()
    except SyntaxError:
        plain = False
    return name if plain else f"Q({name!r})"


def dotted_name(node: ast.AST) -> str | None:
    """The text of a name such as `age`, `ph.ecog` or `np.log`. None for any other expression."""
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def codes_in(terms: Iterable[patsy.Term]) -> list[str]:
    """The code of each factor, once."""
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))
