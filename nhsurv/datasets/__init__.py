"""Published data: the complete samples that the papers analyse, each in the column ``time``, and a life table."""

from importlib import resources as _resources

import pandas as _pd

__all__ = [
    "load_aarset",
    "load_aircon188",
    "load_components",
    "load_kevlar49",
    "load_kevlar373",
    "load_us_life_table",
    "load_wheaton",
]


def _load(name: str) -> _pd.DataFrame:
    with _resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        return _pd.read_csv(file, dtype=float)


def load_aarset() -> _pd.DataFrame:
    """Lifetimes of 50 devices, with a bathtub hazard.

    Source: Aarset (1987).
    """
    return _load("aarset")


def load_kevlar49() -> _pd.DataFrame:
    """Stress-rupture lives of 49 Kevlar 49/epoxy specimens at 70% stress.

    Source: Andrews and Herzberg (1985).
    """
    return _load("kevlar49")


def load_aircon188() -> _pd.DataFrame:
    """188 times between failures of aircraft air conditioning systems.

    Source: as reported by Cordeiro and Lemonte (2011).
    """
    return _load("aircon188")


def load_components() -> _pd.DataFrame:
    """Failure times of 50 components, in weeks.

    Source: Murthy, Xie and Jiang (2004).
    """
    return _load("components")


def load_kevlar373() -> _pd.DataFrame:
    """Fatigue lives of 76 Kevlar 373/epoxy specimens at 90% stress.

    Source: Barlow, Toland and Freeman (1984).
    """
    return _load("kevlar373")


def load_wheaton() -> _pd.DataFrame:
    """72 exceedances of flood peaks of the Wheaton River, in m³/s.

    Source: Choulakian and Stephens (2001).
    """
    return _load("wheaton")


def load_us_life_table() -> _pd.DataFrame:
    """The yearly probability of death `q` in the United States, by `year` (1940–2017), `sex` and `age` (0–119).

    `sex` is "female" or "male". Pass the frame to `nhsurv.LifeTable`.

    Source: US Social Security Administration, period life tables of the 2020 Trustees Report; public domain.
    """
    with _resources.files(__name__).joinpath("us_life_table.csv.gz").open("rb") as file:
        return _pd.read_csv(file, compression="gzip")
