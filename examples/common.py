"""What the five reproductions share: their options, and the tables and figures that every paper has."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nhsurv

PRINTED = pd.read_csv(Path(__file__).with_name("printed_fits.csv"))


def start(description, *data_sets):
    """Read the command line. Each of `data_sets` becomes an option that takes a CSV file."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--full", action="store_true", help="run simulations at full size, on every core")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for figures")
    for name in data_sets:
        parser.add_argument(f"--{name}", type=Path, metavar="CSV")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", nhsurv.LimitWarning)  # the tables give each fit's status
    return options


def read(options, name, source, columns=("time",)):
    """A data set that is not ours to ship, or None with a pointer to it."""
    path = getattr(options, name)
    if path is None:
        print(
            f"\nSkipping the {name} data. Pass --{name} CSV, with the column(s) {', '.join(columns)}. Source: {source}."
        )
        return None
    table = pd.read_csv(path)
    if not set(columns) <= set(table.columns):
        raise SystemExit(f"{path} needs the column(s) {', '.join(columns)}, but has {', '.join(table.columns)}.")
    return table


def show(title, table):
    print(f"\n{title}")
    print(table.to_string(float_format="{:.6g}".format, na_rep="") if isinstance(table, pd.DataFrame) else table)


def save(options, name, ax):
    figure = np.ravel(ax)[0].figure
    figure.savefig(options.output / f"{name}.png", dpi=130, bbox_inches="tight")
    plt.close(figure)


def refit(options, data, time):
    """The paper's table of fits beside ours, and its figures of the data and the leaders."""
    printed = PRINTED[PRINTED["data"] == data].set_index("family")
    ranked = nhsurv.compare(time, families=list(printed.index))
    at_printed = {
        family: nhsurv.FamilyFitter(
            family, fixed={name: float(value) for name, value in (pair.split("=") for pair in text.split())}
        )
        .fit(time)
        .log_likelihood_
        for family, text in printed["params"].dropna().items()
    }
    statistics = ["aic", "w_star", "a_star", "ks"]
    sides = {
        "printed": printed[statistics].assign(loglik=pd.Series(at_printed)),
        "nhsurv": ranked.table[[*statistics, "loglik", "status"]],
    }
    show(
        f"Fits to {data}. The printed loglik is recomputed at the printed estimates.",
        pd.concat(sides, axis="columns").round(3),
    )
    for family, fit in ranked.fits.items():
        errors = fit.summary["se(coef)"]
        print(
            f"  {family}:",
            ", ".join(f"{name[:-1]} = {value:.4g} ({errors[name]:.2g})" for name, value in fit.params_.items()),
        )
    _, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    nhsurv.plots.ttt(time, ax=axes[0])
    ranked.plot(which="density", ax=axes[1])
    ranked.plot(which="survival", ax=axes[2])
    save(options, f"{data}-fits", axes)
    return ranked


def shapes(options, laws, longest=3.0):
    """The densities and hazards of some members of a family."""
    times = np.linspace(longest / 100, longest, 300)
    _, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
    for law in laws:
        left.plot(times, law.pdf(times), label=repr(law))
        right.plot(times, law.hazard(times), label=law.hazard_shape())
    for ax, label, top in ((left, "Density", 2), (right, "Hazard", 4)):
        ax.set(xlabel="Time", ylabel=label, ylim=(0, top))
        ax.legend(fontsize="small")
    save(options, f"{laws[0].dist.name}-shapes", left)


def moments(laws):
    rows = {
        repr(law): {f"E T^{order}": law.moment(order) for order in range(1, 5)}
        | {"Bowley": law.bowley_skewness(), "Moors": law.moors_kurtosis()}
        for law in laws
    }
    show("Moments, skewness and kurtosis", pd.DataFrame(rows).T.round(5))


def study(options, name, law, sizes, replications=10_000, **settings):
    """By default a glimpse: the first and last size, with few replications."""
    settings |= {"interval": "wald", "rng": 1}  # the profile would take most of the time
    if options.full:
        result = nhsurv.simulation_study(law, sizes, replications, n_jobs=-1, **settings)
    else:
        result = nhsurv.simulation_study(law, [sizes[0], sizes[-1]], replications // 250, **settings)
    show("Simulation", result)
    save(options, name, result.plot())
    return result
