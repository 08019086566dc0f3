"""Data and small tools that several test files use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import nhsurv

REFERENCE = Path(__file__).parent / "reference"
ROSSI = json.loads((REFERENCE / "rossi.json").read_text())
FAMILIES = nhsurv.families.names()

# Ten events and two censored rows. The NH fit is alpha = 0.3467, lambda = 1.684.
TIMES = np.array([0.1, 0.3, 0.5, 0.8, 1.2, 1.7, 2.4, 3.4, 4.9, 7.4, 12, 12])
EVENTS = np.array([1] * 10 + [0, 0])
LOGLIK = -23.69898


def reference(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def parameters(text):
    return {name: float(value) for name, value in (pair.split("=") for pair in text.split())}


def dataset(name):
    return getattr(nhsurv.datasets, f"load_{name}")()["time"]


def distribution(name, *values, **named):
    return getattr(nhsurv.distributions, name)(*values, **named)


def typical(name, variant=0):
    """Unremarkable parameters for a family: one set below and above 1 by turns, and one the other way round."""
    values = np.array([[0.6, 1.7, 0.8, 2.3, 0.7], [2.2, 0.4, 1.9, 0.5, 1.4]])[variant]
    values = values[: len(nhsurv.families.get(name).parameter_names)].tolist()
    return [*values[:-1], (0.6, -0.7)[variant]] if name == "tnh" else values


def simulated(n=200, seed=0, family="nh", values=(0.5, 1.8)):
    """A censored regression with two effects on the time scale, an idle covariate, entry times and counts."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "g": rng.choice(["a", "b", "c"], n)})
    time = distribution(family, *values).rvs(n, random_state=rng) * np.exp(0.5 * table["x"] - 0.3 * (table["g"] == "b"))
    limit = rng.exponential(3 * np.median(time), n)
    table = table.assign(t=np.minimum(time, limit), e=(time <= limit).astype(int), w=rng.integers(1, 4, n))
    return table.assign(entry=table["t"] * rng.uniform(0, 0.6, n) * (rng.random(n) < 0.5))


def mixed_bounds(table):
    """The table's times as exact, right-, left- and interval-censored rows by turns."""
    kind, time = np.arange(len(table)) % 4, table["t"].to_numpy()
    lower = np.select([kind == 2, kind == 3], [0.0, 0.7 * time], time)
    upper = np.select([kind == 1, kind == 0], [np.inf, time], 1.5 * time)
    return table.assign(lower=lower, upper=upper)


def stopped_early(seed):
    """Forty Weibull lives with an effect of x, of which the longest two fifths are censored, and entry times."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=40), "g": np.arange(40) % 2})
    life = rng.weibull(1.3, 40) * np.exp(0.5 * table["x"])
    table = table.assign(t=np.minimum(life, life.quantile(0.6)), e=life < life.quantile(0.6))
    return table.assign(entry=table["t"] * rng.uniform(0, 0.9, 40))
