"""The text of a formula: patsy's grammar, with the words that lifelines' users add to it."""

import ast
import keyword
import math
import re
from collections.abc import Iterable
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from nhsurv._errors import DataError

MAX_COLUMNS = 2000  # of one formula. The search works on dense matrices of all the coefficients
BACKTICKS = "A name with spaces or signs goes in backticks, as in `Trial arm`."
_USUAL_CAUSES = (
    "Arithmetic goes inside I(), on either side, as in I(t / 12) ~ I(x**2). A power of terms is written with **. "
    f"In place of R's dot, list the columns. {BACKTICKS}"
)


def describe(formula: str) -> patsy.ModelDesc:
    """Parse a formula. Backticks quote a name as Q("...") does, and braces mean I(...)."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula must be a string, not {formula!r}.")
    try:
        tree = parse_formula(re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", formula))
        description = _FromTheLeaves().describe(tree)
        sides = description.lhs_termlist, description.rhs_termlist
        return patsy.ModelDesc(*([patsy.Term(map(_checked, term.factors)) for term in side] for side in sides))
    except (patsy.PatsyError, SyntaxError, RecursionError) as error:
        problem = f"{error.text!r} is no term." if isinstance(error, SyntaxError) else error
        raise DataError(f"The formula cannot be read: {problem}\n{_USUAL_CAUSES}") from error


class _FromTheLeaves(Evaluator):
    """patsy's evaluation of a formula's tree, without its recursion, which a few hundred terms would exhaust."""

    def describe(self, tree: Any) -> patsy.ModelDesc:
        nodes = [tree]
        for node in nodes:
            nodes += node.args
        _check_terms(len({node.token.extra for node in nodes if node.type == "PYTHON_EXPR"}))
        self._done: dict[int, Any] = {}
        for node in reversed(nodes[1:]):
            if node.type not in ("NUMBER", "~"):  # those are for their parents to judge
                self._check(node)
                self._done[id(node)] = super().eval(node)
        return super().eval(tree, require_evalexpr=False)

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        return self._done.pop(id(tree)) if id(tree) in self._done else super().eval(tree, require_evalexpr)

    def _check(self, node: Any) -> None:
        """Between terms, ** and - act on the list of terms, so as arithmetic they would do nothing, in silence."""
        if len(node.args) != 2:
            return
        left, right = (getattr(self._done.get(id(each)), "terms", []) for each in node.args)
        if node.type in ("*", ":"):
            _check_terms(len(left) * len(right))
        elif node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            text = node.origin.relevant_code()
            raise DataError(f"In a formula, {text} is just {left[0].name()}. For a power, write I({text}).")
        elif node.type == "**" and str(power := node.args[1].token.extra).isdigit():
            _check_terms(sum(math.comb(len(left), order + 1) for order in range(min(int(power), len(left)))))
        elif node.type == "-" and node.args[1].type == "PYTHON_EXPR" and right[0].factors[0].code not in codes_in(left):
            raise DataError(
                f"In the formula, '- {right[0].name()}' removes a term that is not there. Write a difference as "
                "I(a - b), and a name with a hyphen in backticks."
            )


def _check_terms(count: int) -> None:
    if count > MAX_COLUMNS:
        raise DataError(f"The formula has {count:,} terms or more, and at most {MAX_COLUMNS:,} columns can be fitted.")


def _checked(factor: patsy.EvalFactor) -> patsy.EvalFactor:
    tree = ast.parse(factor.code, mode="eval").body
    if isinstance(tree, ast.Set) and len(tree.elts) == 1:
        return patsy.EvalFactor(f"I({factor.code[1:-1]})")
    # Bare, a column of this name would collide with the constant's.
    return patsy.EvalFactor("Q('Intercept')") if factor.code == "Intercept" else factor


def quoted(name: str) -> str:
    """A column's name as a formula term."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def dotted_name(node: ast.AST) -> str | None:
    """The text of a name such as `age`, `ph.ecog` or `np.log`. None for any other expression."""
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def codes_in(terms: Iterable[patsy.Term]) -> list[str]:
    """The code of each factor, once."""
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))
