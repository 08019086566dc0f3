"""A quantity that is a function of a family's parameters, such as the Weibull's characteristic life."""

from collections.abc import Callable, Sequence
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

    def link_and_gradient(self, links: Sequence[float]) -> tuple[float, Array]:
        """Its link, and the derivatives of that by each of the family's links."""
        symbols = [symbol(f"link{index}") for index in range(len(links))]
        values = dict(zip(symbols, np.asarray(links, dtype=float), strict=True))
        outputs = with_derivatives(as_expression(self.formula(*symbols)), symbols, 1)
        with np.errstate(all="ignore"):
            link, *gradient = (float(substituted(output, values)) for output in outputs)
        return link, np.array(gradient)
