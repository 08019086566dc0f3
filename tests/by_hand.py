"""The log-likelihood of an NH regression with any options, written out from the definitions."""

import numpy as np
import pandas as pd
from scipy import special

# option → its keywords in `from_formula`
OPTIONS = {
    "mixture": {"cure": "mixture"},
    "nonmixture": {"cure": "nonmixture"},
    "background": {"background": "population"},
    "right_truncation": {"right_truncation": "limit"},
    "subject": {"subject": "id", "entry": "entry"},
    "strata": {"strata": "site"},
    "frailty": {"frailty": "ward"},
    "recurrent": {"frailty": "ward", "recurrent": True, "entry": "entry"},
    "entry": {"entry": "entry"},
    "upper": {"upper": "upper", "status": None},
    "freq_weights": {"freq_weights": "count"},
    "sample_weights": {"sample_weights": "count"},
    "offset": {"offset": "known"},
    "hazard": {"effect": "hazard"},
    "exposure": {"effect": "exposure", "subject": "id", "entry": "entry"},
    "param_formulas": {"param_formulas": {"alpha": "z"}},
    "penalty": {},
}


def study(size=240, seed=0, spells=False):
    """Wards that share a frailty, some of whose subjects never fail. With `spells`, x changes during the follow-up."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"id": range(size), "x": rng.normal(size=size), "z": rng.integers(2, size=size)})
    table["ward"], table["site"] = table["id"] // 6, rng.choice(["north", "south"], size)
    level = rng.exponential(size=size) / rng.gamma(2, 0.5, size)[table["ward"]]
    life = np.where(rng.random(size) < 0.25, np.inf, ((1 + level) ** (1 / 0.8) - 1) * np.exp(0.5 * table["x"]))
    end = rng.uniform(4, 25, size)
    table["t"], table["e"] = np.minimum(life, end), (life <= end).astype(int)
    table["entry"] = table["t"] * rng.random(size) * 0.5 * (rng.random(size) < 0.3)
    table["limit"] = np.where(rng.random(size) < 0.5, table["t"] + rng.uniform(2, 30, size), np.inf)
    table["upper"] = np.where(table["e"] == 1, table["t"] * rng.choice([1, 1.4], size), np.inf)
    table["limit"] = np.where(np.isfinite(table["upper"]), table["limit"] + 0.4 * table["t"], table["limit"])
    table["population"] = rng.uniform(0, 0.01, size) * (rng.random(size) < 0.9)
    table["count"], table["known"] = rng.integers(1, 4, size), rng.normal(0, 0.2, size)
    if not spells:
        return table
    cut = (table["entry"] + table["t"]) / 2
    first = table.assign(t=cut, e=0, upper=np.inf, x=table["x"] + rng.normal(0, 0.3, size))
    return pd.concat([table.assign(entry=cut), first], ignore_index=True)


def log_likelihood(params, table, keywords):
    """`params` are statsmodels', by label."""

    def column(keyword, default):
        return table[keywords[keyword]].to_numpy() if keywords.get(keyword) else np.full(len(table), default)

    def link(label):
        if "strata" not in keywords:
            return params.get(label, 0.0)
        return np.array([params.get(f"{label}[site={site}]", 0.0) for site in table["site"]])

    predictor, on_hazard = (
        params["x"] * table["x"].to_numpy() + column("offset", 0.0),
        keywords.get("effect") == "hazard",
    )
    alpha = np.exp(link("log_alpha") + params.get("alpha_z", 0.0) * table["z"].to_numpy())
    rate = np.exp(link("log_lambda") - (0 if on_hazard else predictor))
    factor = np.exp(link("Intercept") + predictor) if on_hazard else 1.0

    first = ~table["id"].duplicated(keep="last").to_numpy()  # `study` lists the first spells last, in the same order
    start, clock = np.zeros((2, len(table)))
    if keywords.get("effect") == "exposure":
        start[~first] = table["t"][first]
        clock[~first] = (rate * table["t"])[first]

    def survival_and_density(t):
        aged = clock + rate * (t - start)
        survival = np.exp(-factor * np.expm1(alpha * np.log1p(aged)))
        density = factor * alpha * rate * np.exp((alpha - 1) * np.log1p(aged)) * survival
        if keywords.get("cure") == "mixture":
            share = special.expit(link("logit_cure"))
            return share + (1 - share) * survival, (1 - share) * density
        if keywords.get("cure") == "nonmixture":
            mean = np.exp(link("loglog_cure"))
            return np.exp(-mean * (1 - survival)), mean * density * np.exp(-mean * (1 - survival))
        return survival, density

    def beyond(t):
        return np.where(np.isinf(t), 0.0, survival_and_density(np.where(np.isinf(t), start + 1, t))[0])

    time, entry, limit = table["t"].to_numpy(), column("entry", 0.0), column("right_truncation", np.inf)
    upper = column("upper", 0.0) if "upper" in keywords else np.where(table["e"] == 1, time, np.inf)
    exact, (survival, density) = upper == time, survival_and_density(time)
    weights = column("freq_weights", 1.0) * column("sample_weights", 1.0)
    if "sample_weights" in keywords:
        weights = weights / weights[first].mean()
    if "frailty" not in keywords:
        background, end = column("background", 0.0), np.minimum(upper, limit)
        spared = np.exp(-background * np.where(np.isinf(end), 0.0, end - time))
        seen = np.where(exact, density + background * survival, survival - beyond(end) * spared)
        return weights @ np.log(seen / (beyond(entry) - beyond(limit)))

    variance, truncates = np.exp(params["log_frailty_variance"]), first & ("recurrent" not in keywords)
    at_exit, at_entry = -np.log(survival), -np.log(beyond(entry))
    events, exposure, survived = (
        np.bincount(table["ward"], weights * each)
        for each in (exact, at_exit - at_entry * ~truncates, at_entry * truncates)
    )
    rising = sum(np.log1p(variance * np.arange(round(count))).sum() for count in events)
    groups = -(1 / variance + events) * np.log1p(variance * exposure) + np.log1p(variance * survived) / variance
    return weights[exact] @ np.log(density[exact] / survival[exact]) + rising + groups.sum()
