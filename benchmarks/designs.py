"""Other ways to observe or model the sweep's samples. Each gives the new rows and the options that fit them."""

import numpy as np

from nhsurv.families.catalogue import definition_of


def typical_time(data):
    return data["time"][data["event"] == 1].median()


def late_entry(data, family, rng):
    data = data.assign(entry=rng.exponential(typical_time(data) / 2, len(data)) * (rng.random(len(data)) < 0.7))
    return data[data["entry"] < data["time"]], {"entry": "entry"}


def intervals(data, family, rng):
    """Each event is known to an interval of its own."""
    width, failed = typical_time(data) * rng.uniform(0.1, 1, len(data)), data["event"] == 1
    lower = data["time"] - failed * width * rng.random(len(data))
    data = data.assign(time=lower.clip(lower=0), upper=np.where(failed, lower + width, np.inf))
    return data, {"status": None, "upper": "upper"}


def background(data, family, rng):
    hazard = 0.15 / typical_time(data) * rng.lognormal(0, 0.6, len(data))
    other_death = rng.exponential(1 / hazard)
    event = np.maximum(data["event"], other_death < data["time"])
    return data.assign(time=np.minimum(data["time"], other_death), event=event, rate=hazard), {"background": "rate"}


def right_truncation(data, family, rng):
    data = data.assign(limit=rng.uniform(0, 4 * typical_time(data), len(data)))
    return data[(data["event"] == 1) & (data["time"] < data["limit"])], {"right_truncation": "limit"}


def general_hazard(data, family, rng):
    """A covariate on both the hazard and a rate. The Weibull cannot tell those apart, and is refused."""
    rate = next(each.name for each in definition_of(family).parameters if each.rate)
    return data, {"effect": "hazard", "param_formulas": {rate: "x"}}


def strata(data, family, rng):
    """Two or three strata, which differ in scale and shape or, one time in three, not at all."""
    count, typical = rng.integers(2, 4), typical_time(data)
    stratum, size = rng.integers(count, size=len(data)), rng.choice([0.0, 0.3, 0.6])
    scale, power = rng.lognormal(0, size, count), rng.lognormal(0, size / 2, count)
    time = typical * scale[stratum] * (data["time"] / typical) ** power[stratum]
    return data.assign(time=time, stratum=stratum), {"strata": "stratum"}


def frailty(data, family, rng):
    """Groups of about 2 to 10 rows whose times share a factor. For Weibull times that is a gamma frailty."""
    count, variance = len(data) // rng.choice([2, 5, 10]), rng.choice([1e-9, 0.3, 1.0])
    group, factor = rng.integers(count, size=len(data)), rng.gamma(1 / variance, variance, count)
    inverse_shape = np.log(data["time"][data["event"] == 1]).std() * np.sqrt(6) / np.pi
    return data.assign(time=data["time"] / factor[group] ** inverse_shape, group=group), {"frailty": "group"}


DESIGNS = {each.__name__: each for each in (late_entry, intervals, background, right_truncation, general_hazard)}
# These combine with each other and with cure, and each contains the model without it.
EXTENSIONS = {each.__name__: each for each in (strata, frailty)}
