"""Any family as a scipy.stats distribution."""

from __future__ import annotations

import inspect
import keyword
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.integrate import quad
from scipy.stats._distn_infrastructure import _ShapeInfo, rv_continuous_frozen

from nhsurv._errors import check_choice, either, unknown_name
from nhsurv._storage import reduce_to
from nhsurv._types import Array
from nhsurv.calculus.stable import log_failure
from nhsurv.data.rows.observations import Observations
from nhsurv.distributions import integrals
from nhsurv.distributions._properties import Properties, quietly
from nhsurv.distributions.law import Law
from nhsurv.estimation.estimate import estimate
from nhsurv.families import beta
from nhsurv.families.catalogue import definition_of, from_recipe, get
from nhsurv.families.definition import Family
from nhsurv.families.extensions import extended
from nhsurv.families.help_text import help_text
from nhsurv.model.distances import METHODS
from nhsurv.model.specification import Specification
from nhsurv.search.effort import BEST_ONLY, Effort

# Names that scipy's own methods use for their arguments.
_TAKEN = {"x", "q", "size", "loc", "scale", "self", "order", "moments", "confidence", "random_state"}


def _shape_name(name: str, index: int) -> str:
    if not name.isascii():
        return f"p{index}"
    return f"{name}_" if keyword.iskeyword(name) or name in _TAKEN else name


def _own_random_state(distribution: Any) -> Any:
    return None if distribution.random_state is np.random.mtrand._rand else distribution.random_state


def _from_law(function: Callable[[Law, Array], Array]) -> Callable[..., Array]:
    """One of scipy's private methods."""

    def method(self: Distribution, x: Array, *shapes: Array, **named: Array) -> Array:
        # scipy broadcasts the shapes to the size of the data; one value is enough where they are all the same.
        single = [each.flat[0] if np.size(x) == np.size(each) > 100 and not np.ptp(each) else each for each in shapes]
        return function(self._law(single, named), x)

    return quietly(method)


class Distribution(stats.rv_continuous):
    """A family as a scipy continuous distribution. Call it with the parameters to freeze it."""

    def __init__(self, family: Family, seed: Any = None) -> None:
        self.family, self._definition = family, definition_of(family)
        self._shape_names = [_shape_name(name, index) for index, name in enumerate(family.parameter_names)]
        super().__init__(a=0.0, name=family.name, shapes=", ".join(self._shape_names), seed=seed)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {"family": self.family}

    def _construct_doc(self, *_: Any) -> None:
        head = f"The {self._definition.title} distribution: {self.name}({self.shapes})."
        self.__doc__ = "\n\n".join([head, help_text(self._definition), str(Distribution.__doc__)])

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to("distribution", {"family": self._definition.recipe, "seed": _own_random_state(self)})

    def __repr__(self) -> str:
        return f"<nhsurv distribution {self.name}({self.shapes})>"

    def _spelt(self, keywords: dict[str, Any]) -> dict[str, Any]:
        """The keywords with each parameter under the spelling that scipy knows."""
        ours = {name for name in keywords if name.removesuffix("_") in self.family.parameter_names}
        for name in keywords.keys() - ours - _TAKEN - set(self._shape_names):
            raise TypeError(unknown_name(f"{self.name} parameter", name, self._shape_names))
        shapes = self._definition.by_index({name: keywords[name] for name in ours})
        others = {name: value for name, value in keywords.items() if name not in ours}
        return {self._shape_names[index]: value for index, value in shapes.items()} | others

    def _attach_argparser_methods(self) -> None:
        """Let every one of scipy's methods take either spelling."""
        super()._attach_argparser_methods()
        for name in ("_parse_args", "_parse_args_stats", "_parse_args_rvs"):
            parse = getattr(self, name)
            setattr(self, name, lambda *args, _parse=parse, **kwds: _parse(*args, **self._spelt(kwds)))

    def freeze(self, *args: Any, **kwds: Any) -> FrozenDistribution:
        return FrozenDistribution(self, *args, **self._spelt(kwds))

    def ppf(self, *args: Any, **kwds: Any) -> Any:
        """The quantile function. Once the share is given by position, `q` can name a parameter."""
        return super().ppf(*args, **(self._spelt(kwds) if args else kwds))

    def isf(self, *args: Any, **kwds: Any) -> Any:
        """The inverse of the survival function. Arguments are as for `ppf`."""
        return super().isf(*args, **(self._spelt(kwds) if args else kwds))

    def _shape_info(self) -> list[_ShapeInfo]:
        return [
            _ShapeInfo(name, False, each.ends, tuple(each.closed and np.isfinite(end) for end in each.ends))
            for name, each in zip(self._shape_names, self._definition.parameters, strict=True)
        ]

    def _law(self, shapes: Sequence[Any], named: Mapping[str, Any]) -> Law:
        """scipy passes the shapes by position, or from `make_distribution` by name."""
        return Law(self._definition, self._definition.to_links(shapes or [named[name] for name in self._shape_names]))

    def _argcheck(self, *shapes: Any) -> Array:
        return self._definition.allows(shapes)

    def _get_support(self, *shapes: Any, **named: Any) -> tuple[Any, float]:
        place = self._definition.threshold
        if place is None:
            return 0.0, np.inf
        return 1.0 * np.asarray(shapes[place] if shapes else named[self._shape_names[place]]), np.inf

    def _open_support_mask(self, x: Array, *shapes: Array) -> Array:
        """With ∞, where survival is the share that never fails."""
        return x > self._get_support(*shapes)[0]

    _logpdf = _from_law(Law.log_density)
    _pdf = _from_law(lambda law, x: np.exp(law.log_density(x)))
    _logsf = _from_law(lambda law, x: -law.cumulative(x))
    _sf = _from_law(lambda law, x: np.exp(-law.cumulative(x)))
    _logcdf = _from_law(lambda law, x: log_failure(law.log_cumulative(x)))
    _cdf = _from_law(lambda law, x: -np.expm1(-law.cumulative(x)))
    _ppf = _from_law(Law.quantile)
    _isf = _from_law(lambda law, q: np.exp(law.log_time(np.log(-np.log(q)))))
    _munp = _from_law(integrals.incomplete_moment)

    def _rvs(self, *shapes: Array, size: Any = None, random_state: Any = None, **named: Array) -> Array:
        return self._definition.draw(self._law(shapes, named).links, size, random_state)

    @quietly
    def _entropy(self, *shapes: Array, **named: Array) -> Array:
        return integrals.shannon_entropy(self._law(shapes, named))

    def _stats(self, *shapes: Array, moments: str = "mv", **named: Array) -> tuple[Array | None, ...]:
        law, wanted = self._law(shapes, named), set(moments)
        with np.errstate(all="ignore"):
            mean = integrals.incomplete_moment(law, 1)
            if wanted <= {"m"}:
                return mean, None, None, None
            variance = integrals.central_moment(law, 2, mean)
            skewness = integrals.central_moment(law, 3, mean) / variance**1.5 if "s" in wanted else None
            kurtosis = integrals.central_moment(law, 4, mean) / variance**2 - 3 if "k" in wanted else None
        return mean, variance, skewness, kurtosis

    def moment(self, order: Any, *args: Any, **kwds: Any) -> Any:
        """The raw moment of that order."""
        _, loc, _ = self._parse_args(*args, **kwds)
        if np.any(loc) or np.any((np.asarray(order) < 0) | (np.asarray(order) % 1 != 0)):
            return super().moment(order, *args, **kwds)
        # scipy would rebuild low moments from the variance and skewness, and turn an infinite one into NaN.
        return self.freeze(*args, **kwds).incomplete_moment(order, np.inf)

    @quietly
    def expect(
        self,
        func: Callable[[float], float] | None = None,
        args: Sequence[float] = (),
        loc: float = 0,
        scale: float = 1,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **kwds: Any,
    ) -> Array:
        """scipy's `expect`, integrated between quantiles so that the unit of time does not matter."""
        if not (self._argcheck(*args) and scale > 0):
            return np.asarray(np.nan)
        lower = 0.0 if lb is None else (lb - loc) / scale
        upper = np.inf if ub is None else (ub - loc) / scale
        function = func or float
        if kwds.get("weight"):
            # quad's weights are functions of x on one interval, so there is no change of variable and no split.
            start, end = loc + scale * lower, loc + scale * upper
            total = quad(lambda x: function(x) * self.pdf(x, *args, loc, scale), start, end, **kwds)[0]
        else:
            if kwds.get("points") is not None:
                kwds["points"] = (np.asarray(kwds["points"]) - loc) / scale
            law, ends = self._law(args, {}), sorted((lower, upper))
            total = integrals.expectation(law, lambda t: function(loc + scale * t), *ends, **kwds)
            total = -total if lower > upper else total
        if conditional:
            # An open end takes in the share that never fails.
            alive = [0.0 if end == np.inf else self.sf(end, *args) for end in (lower, upper)]
            is_early = min(alive) > 0.5  # there the chance of failing has the more digits
            total = np.divide(
                total, self.cdf(upper, *args) - self.cdf(lower, *args) if is_early else alive[0] - alive[1]
            )
        return np.asarray(total)

    def fit(self, data: Any, *args: float, **kwds: Any) -> tuple[float, ...]:
        """The estimated shapes, then loc = 0 and scale = 1.

        `data` may be a `scipy.stats.CensoredData`. Hold a shape as in scipy: ``f0=1``, ``falpha=1`` or ``fix_alpha=1``.
        Positional shapes, all or the first few, are tried as a start along with the search's own.

        `method` is ``"mle"`` (maximum likelihood), ``"mps"`` (maximum product of spacings), ``"ls"`` or ``"wls"``
        (ordinary or weighted least squares), ``"cvm"`` (Cramér-von Mises), ``"ad"`` or ``"rad"`` (Anderson-Darling or
        its right tail), or ``"percentile"``. Of the last seven, only ``"mps"`` takes right-censored data.
        """
        method = str(kwds.pop("method", "mle")).lower()
        check_choice("or unsupported method", method, METHODS)
        spellings = {
            spelling: name
            for index, name in enumerate(self.family.parameter_names)
            for spelling in (f"f{index}", f"f{name}", f"fix_{name}", f"f{name}_", f"fix_{name}_")
        }
        for name, allowed in {"floc": 0, "loc": 0, "fscale": 1, "scale": 1, "optimizer": None}.items():
            if name not in spellings and (value := kwds.pop(name, allowed)) != allowed:
                raise ValueError(
                    f"{name}={value!r} is not supported: fit uses nhsurv's own search, with loc at 0 and scale at 1. "
                    "The rates carry the scale; shift the data for another origin."
                )
        for name in kwds.keys() - spellings.keys():
            raise TypeError(unknown_name("keyword", name, ["method", *spellings]))
        fixed = {spellings[name]: value for name, value in kwds.items()}
        if len(fixed) < len(kwds):
            raise ValueError(f"{list(kwds)} holds one shape twice. Keep one spelling.")
        if len(args) > self.numargs:
            raise TypeError(f"A start holds at most the shapes {self.shapes}, and there are {len(args)} values.")
        specification = Specification(self._definition, method=method).holding(fixed)
        sample = Observations.read(_columns(data), {"time": "data"}).sample()
        usual = {each.name: each.starts[0] / sample.time.mean() ** each.rate for each in self._definition.parameters}
        start = specification.layout.start_from(usual | dict(zip(usual, args, strict=False))) if args else None
        fit = estimate(specification, sample, Effort() if method == "mle" else BEST_ONLY, start)
        fit.warn()
        return (*fit.values().values(), 0.0, 1.0)


def _columns(data: Any) -> dict[str, Any]:
    if not isinstance(data, stats.CensoredData):
        return {"time": data}
    # scipy offers no public view of these arrays.
    exact, left, right, interval = data._uncensored, data._left, data._right, data._interval
    return {
        "time": np.concatenate([exact, np.zeros(len(left)), right, interval[:, 0]]),
        "upper": np.concatenate([exact, left, np.full(len(right), np.inf), interval[:, 1]]),
    }


def _unfrozen(name: str) -> Callable[..., Any]:
    """A property in scipy's unfrozen style: its own arguments, then the parameters, then optionally loc and scale."""
    own = list(inspect.signature(getattr(FrozenDistribution, name)).parameters.values())[1:]

    def method(self: Distribution, *args: Any, **kwds: Any) -> Any:
        known = (*self.family.parameter_names, "loc", "scale")
        taken = {each.name for each in own}
        shapes = {key: kwds.pop(key) for key in list(kwds) if key.removesuffix("_") in known and key not in taken}
        # An argument with a default, which is a word, may be left out.
        split = sum(each.default is each.empty for each in own if each.name not in kwds)
        split += any(isinstance(each, str) for each in args)
        return getattr(self.freeze(*args[split:], **shapes), name)(*args[:split], **kwds)

    method.__name__, method.__doc__ = name, getattr(FrozenDistribution, name).__doc__
    return method


class FrozenDistribution(Properties, rv_continuous_frozen):
    """A distribution at given parameters: scipy's frozen distribution, with more methods."""

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"family": self.dist._definition.recipe, "seed": _own_random_state(self)}
        return reduce_to("distribution", state | {"args": self.args, "kwds": self.kwds})

    def __repr__(self) -> str:
        given = dict(zip([*self.dist._shape_names, "loc", "scale"], self.args, strict=False)) | self.kwds
        shown = (f"{name}={value:.6g}" if np.ndim(value) == 0 else f"{name}={value}" for name, value in given.items())
        return f"{self.dist.name}({', '.join(shown)})"

    @cached_property
    def _law(self) -> Law:
        shapes, loc, scale = self.dist._parse_args(*self.args, **self.kwds)
        if np.any(loc):
            raise ValueError("Lifetime properties count time from 0. Leave loc out, and shift the times instead.")
        family = self.dist._definition
        valid = family.allows(shapes) & (np.asarray(scale) > 0)
        links = [np.where(valid, link, np.nan) for link in family.to_links(shapes)]
        if np.all(np.asarray(scale) == 1):
            return Law(family, links)
        if family.threshold is not None:  # which a factor on time leaves alone
            links[family.threshold] = links[family.threshold] + np.log(np.where(valid, scale, np.nan))
        return Law(extended(family, "scale"), [*links, -np.log(np.where(valid, scale, np.nan))])

    @property
    def _cuts(self) -> Array:
        """The times at which its hazard jumps."""
        _, loc, scale = self.dist._parse_args(*self.args, **self.kwds)
        return loc + scale * np.array(self.dist._definition.cuts)

    def rvs(self, size: Any = None, random_state: Any = None, *, rng: Any = None) -> Any:
        """Random lifetimes. As in scipy, a seed in `rng` makes a Generator, and one in `random_state` a RandomState."""
        generator = None if rng is None else np.random.default_rng(rng)
        return super().rvs(size, either("random_state", random_state, "rng", generator))

    def order_statistic(self, i: ArrayLike, n: ArrayLike) -> FrozenDistribution:
        """The frozen distribution of the i-th smallest of n lifetimes, counted from 1."""
        rank, size = np.asarray(i), np.asarray(n)
        if np.any((rank < 1) | (rank > size) | (rank % 1 != 0) | (size % 1 != 0)):
            raise ValueError(f"i and n must be whole numbers with 1 <= i <= n, not i={i!r} and n={n!r}.")
        shapes, loc, scale = self.dist._parse_args(*self.args, **self.kwds)
        return from_family(beta(self.dist.family))(*shapes, rank[()], (size - rank + 1)[()], loc, scale)


for _name in ("order_statistic", *(name for name in vars(Properties) if not name.startswith("_"))):
    setattr(Distribution, _name, _unfrozen(_name))


@lru_cache(maxsize=256)
def from_family(family: str | Family) -> Distribution:
    """The scipy distribution of any family, your own included.

    Examples
    --------
    >>> from nhsurv import distributions, families
    >>> expgompertz = distributions.from_family(families.exponentiated(families.gompertz))
    >>> print(f"{expgompertz(theta=0.1, lambda_=0.5, b=2).median():.3f}")
    3.931
    """
    return Distribution(get(family))


def restore(state: dict[str, Any]) -> Distribution | FrozenDistribution:
    distribution = Distribution(from_recipe(state["family"]))
    result = distribution(*state["args"], **state["kwds"]) if "args" in state else distribution
    result.random_state = state["seed"]
    return result
