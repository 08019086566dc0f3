"""NHL on real data: a complete sample, a censored one, and a regression. Saves its plots under output/."""

import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from lifelines.datasets import load_lung

import nhsurv
from nhsurv import NHLFitter, NHLModel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"))
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)


def save(name, title, unit, survival, hazard):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    survival(ax=left).set_xlabel(unit)
    hazard(ax=right).set_xlabel(unit)
    figure.suptitle(title)
    figure.savefig(output / name, dpi=130)
    print(f"Saved {output / name}\n")


def report(name, title, unit, fitter):
    print(f"=== {title} ===")
    fitter.print_summary(decimals=3, style="ascii")
    save(name, title, unit, partial(nhsurv.plots.survival, fitter), partial(nhsurv.plots.hazard, fitter))


floods = nhsurv.datasets.load_wheaton()
report("wheaton.png", "Wheaton River floods", "Exceedance (m³/s)", NHLFitter().fit(floods["time"]))

lung = load_lung()
report("lung.png", "Advanced lung cancer, right-censored", "Days", NHLFitter().fit(lung["time"], lung["status"]))

title = "Lung cancer by sex, age and ECOG score"
print(f"=== {title} ===")
lung = lung.assign(sex=lung["sex"].map({1: "male", 2: "female"}), ecog=lung["ph.ecog"])
results = NHLModel.from_formula("time ~ sex + age + ecog", lung, status="status").fit()
print(results.summary())
patients = pd.DataFrame({"sex": ["female", "male"], "age": 60, "ecog": 1})
print(results.get_prediction(patients, which="survival", times=[180, 365]).summary_frame().round(3))
save("regression.png", title, "Days", partial(results.plot_survival, patients), partial(results.plot_hazard, patients))
