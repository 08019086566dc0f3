"""A quantity that is a function of a family's parameters, such as the Weibull's characteristic life."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nhsurv._types import Array
from nhsurv.calculus.expression import Value, as_expression, substituted, symbol, with_derivatives
from nhsurv.families.parameter import Parameter


@dataclass(frozen=True)
class Derived:
    """`parameter` has its name, and the link on which it is nearly normal; `formula` gives that from the family's."""

    parameter: Parameter
    formula: Callable[..., Value]

    def link_and_gradient(self, links: Array) -> tuple[Array, Array]:
        """Its link, and the derivatives of that by each of the family's links, for each row of those."""
        symbols = [symbol(f"link{index}") for index in range(links.shape[1])]
        values = dict(zip(symbols, links.T, strict=True))
        outputs = with_derivatives(as_expression(self.formula(*symbols)), symbols, 1)
        link, *gradient = (np.broadcast_to(substituted(output, values), len(links)) for output in outputs)
        return link, np.transpose(gradient)
