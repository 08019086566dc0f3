"""Life tables give each row the hazard of its attained age and year, and name what is wrong with either side."""

import io
from itertools import pairwise, product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import nhsurv
from nhsurv import DataError, LifeTable

US = nhsurv.datasets.load_us_life_table()
TABLE = LifeTable(US, probability="q", by=["sex"])
ROWS = pd.DataFrame(
    {"age": [60.5, 80, 117], "year": [1995.75, 2010, 1930], "sex": ["female", "male", "male"], "time": [2.3, 10, 6]},
    index=list("abc"),
)


def printed(*cells):
    return -np.log1p(-US.set_index(["year", "sex", "age"]).loc[list(cells), "q"].to_numpy())


def test_the_bundled_table_is_whole_and_credited():
    assert (list(US.columns), len(US)) == (["year", "sex", "age", "q"], 78 * 2 * 120)
    assert "Social Security Administration" in nhsurv.datasets.load_us_life_table.__doc__
    assert repr(TABLE) == "<LifeTable: ages 0 to 119, years 1940 to 2017, by sex; units_per_year=1>"


def test_the_hazard_is_that_of_the_attained_age_and_year():
    hazard = TABLE.hazard(ROWS, "time")
    assert list(hazard.index) == ["a", "b", "c"]
    assert_allclose(hazard[:2], printed((1998, "female", 62), (2017, "male", 90)))
    assert hazard["c"] == TABLE.hazard(ROWS.assign(age=119, year=1940), 0)["c"] < np.inf
    assert_allclose(TABLE.hazard(ROWS[1:2], 1), printed((2011, "male", 81)))


def test_other_names_units_and_containers_give_the_same():
    expected = TABLE.hazard(ROWS, "time").to_numpy()
    rows = ROWS.assign(time=ROWS["time"] * 12).rename(columns={"age": "age_dx", "year": "dx"})
    options = {"age": "age_dx", "year": "dx", "units_per_year": 12}
    assert_allclose(TABLE.hazard(rows, "time", **options), expected / 12)
    shuffled = US.sample(frac=1, random_state=0).astype({"sex": "category"})
    assert_allclose(LifeTable(shuffled, probability="q", by="sex", **options).hazard(rows, "time"), expected / 12)
    dates = ROWS.assign(year=pd.to_datetime(["1995-10-02", "2010-01-01", "1930-01-01"]))
    for same in (
        dates,
        dates.astype({"year": str}),
        pl.DataFrame(ROWS.to_dict("list")),
        ROWS.convert_dtypes(),
        ROWS.astype({"sex": "category"}),
    ):
        assert_allclose(TABLE.hazard(same, "time"), expected)
    assert_allclose(TABLE.hazard(ROWS, ROWS["time"][::-1]), expected)


def test_a_table_of_hazards_in_bands_needs_only_ages():
    table = LifeTable({"age": [40, 60, 85], "rate": [0.01, 0.03, 0.2]}, hazard="rate")
    assert table.hazard({"age": [40, 59, 59, 100]}, [0, 0.5, 1, 9]).tolist() == [0.01, 0.01, 0.03, 0.2]


def test_several_groups_and_a_closing_probability():
    cells = pd.MultiIndex.from_product([[1, 2], list("nsw"), [0, 1]], names=["sex", "region", "age"]).to_frame()
    table = LifeTable(cells.assign(q=np.arange(1, 13) / 12), probability="q", by=["sex", "region"])
    rows = {"sex": [1.0, 2.0, 2.0], "region": ["w", "n", "w"], "age": [0, 1, 1]}
    assert_allclose(table.hazard(rows, 0), -np.log1p(-np.array([5, 8, 11]) / 12))


@pytest.mark.parametrize("name", ROWS.columns)
def test_a_missing_value_spoils_its_row_alone(name):
    rows = ROWS.assign(**{name: ROWS[name].mask(ROWS.index == "b")})
    assert TABLE.hazard(rows, "time").isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.assign(age=ROWS["age"] * 365), "'age' must hold ages in years.*rows a, b, c.*365.25"),
        (ROWS.assign(sex=["F", "male", "male"]), "'sex' holds 'F'.*'female', 'male'"),
        (ROWS.assign(year=95), "'year' must hold dates, or calendar years"),
        (ROWS.assign(time=900), "'time' reaches 900.*units_per_year"),
        (ROWS.assign(time=120), "'time' reaches the age 237.*units_per_year"),
        (ROWS.assign(time=-1), "'time' is negative"),
        (ROWS.drop(columns="year"), "lack the column 'year'"),
    ],
)
def test_bad_rows_name_the_column(rows, message):
    with pytest.raises(DataError, match=message):
        TABLE.hazard(rows, "time")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (US, {"probability": "q"}, "several rows for year = 1940, age = 0.*by="),
        (US.drop(index=5), {"probability": "q", "by": "sex"}, "no row for sex = 'female', year = 1940, age = 5"),
        (US.assign(q=US["q"] * 1000), {"probability": "q", "by": "sex"}, "'q' is out of range.*per 1,000"),
        ({"age": ["0", "old"], "h": [0.1, 0.2]}, {"hazard": "h"}, "'age' holds values that are not numbers: 'old'"),
        (US.assign(q=US["q"] * 100), {"hazard": "q", "by": "sex"}, "no population has.*per 100"),
        (US.assign(q=1 - US["q"]), {"probability": "q", "by": "sex"}, "no population has.*not of surviving"),
        (US.assign(age=US["age"] * 365), {"probability": "q", "by": "sex"}, "'age' reaches 43435.*not in years"),
        ({"age": [0, 1], "h": [0.1, None]}, {"hazard": "h"}, "'h' is missing or infinite in row 1"),
        (US, {"by": "sex"}, "hazard=.*or probability="),
        (US, {"probability": "q", "by": "sex", "units_per_year": 0}, "units_per_year must be a positive"),
    ],
)
def test_bad_tables_name_their_fault(table, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LifeTable(table, **options)


def gompertz(age):
    return 2e-5 * np.exp(0.1 * np.asarray(age, float))


def life_expectancy(table, age):
    nobody = nhsurv.FamilyFitter("exponential", fixed={"lambda": 1e-12}).fit([1, 2, 3], background=[0.1] * 3)
    return nobody.get_prediction({"age": [age], "sex": ["Male"]}, "mean", life_table=table).predicted.item()


def test_the_layout_of_the_human_mortality_database():
    lines = [
        f"{period} {'110+' if age == 110 else age} {gompertz(age)} {'.' if age > 106 else 2 * gompertz(age)}"
        for period in ("2015-2019", "2020-2022")
        for age in range(111)
    ]
    published = pd.read_csv(io.StringIO("\n".join(["Year Age Female Male", *lines])), sep=r"\s+")
    table = LifeTable(published, hazard=["Female", "Male"], by="sex")
    rows = {"age": [70, 70, 108, 112], "year": ["2016-03-01"] * 4, "sex": ["Female", "Male", "Male", "Female"]}
    assert_allclose(table.hazard(rows, 2), gompertz([72, 72, 106, 110]) * [1, 2, 2, 1])


def test_an_abridged_table_has_the_life_expectancy_of_the_full_one():
    starts = np.r_[0, 1, 5:90:5]
    bands = ["<1 year", *(f"{a}-{b - 1} years" for a, b in pairwise(starts[1:])), "85+ years"]
    q = -np.expm1(-np.diff(gompertz(starts) * 10, append=np.inf))
    yearly = LifeTable({"age": np.arange(130), "m": gompertz(np.arange(130) + 0.5)}, hazard="m")
    written = LifeTable({"Age Group": bands, "nqx": q}, probability="nqx")
    numeric = LifeTable({"age": starts, "q": q}, probability="q", probability_per="band")
    for table, age in product((written, numeric), (65, 85)):
        assert life_expectancy(table, age) == pytest.approx(life_expectancy(yearly, age), rel=0.01)
    with pytest.raises(DataError, match="probability_per='band'"):
        LifeTable({"age": starts, "q": q}, probability="q")


def test_last_rates_of_zero_take_the_rate_before_them():
    rates = pd.DataFrame({"age": np.arange(106), "m": gompertz(np.arange(106))})
    table = LifeTable(rates.assign(m=rates["m"] * (rates["age"] < 104)), hazard="m")
    assert life_expectancy(table, 65) == pytest.approx(life_expectancy(LifeTable(rates[:104], hazard="m"), 65))


def test_ages_outside_the_table_are_refused_unless_its_last_is_open():
    rates = pd.DataFrame({"age": np.arange(40, 71), "m": gompertz(np.arange(40, 71))})
    closed, banded = LifeTable(rates, hazard="m"), LifeTable({"age": ["40-84", "85-89"], "m": [0.01, 0.1]}, hazard="m")
    assert_allclose(closed.hazard({"age": [38, 70]}, [3, 0.9]), gompertz([41, 70]))
    for table, age, message in ((closed, 38, "starts at age 40"), (closed, 95, r"'70\+'"), (banded, 95, "ends at")):
        with pytest.raises(DataError, match=message):
            table.hazard({"age": [age]}, 1)
        with pytest.raises(DataError, match=message):
            life_expectancy(table, age)
    fit = nhsurv.FamilyFitter("exponential", fixed={"lambda": 1e-12}).fit([1, 2, 3], background=[0.1] * 3)
    within = fit.get_prediction({"age": [38]}, "survival", times=4, given=2, life_table=closed).predicted
    assert within == pytest.approx(np.exp(-gompertz([40, 41]).sum()))
    with pytest.raises(DataError, match="ends at age 71"):
        fit.get_prediction({"age": [60]}, "rmst", times=20, life_table=closed)
    opened = LifeTable(rates.assign(age=[*range(40, 70), "70+"]), hazard="m")
    assert life_expectancy(opened, 95) == pytest.approx(1 / gompertz(70))


def test_infants_bands_are_read_in_their_own_unit():
    bands = ["0-6 days", "7-27 days", "1-11 months", "1-4 years", "5+ years"]
    table = LifeTable({"age": bands, "rate": [0.15, 0.012, 0.002, 0.0003, 0.01]}, hazard="rate")
    assert_allclose(table.hazard({"age": [0.01, 0.05, 0.5, 2, 29]}, 0), [0.15, 0.012, 0.002, 0.0003, 0.01])


@pytest.mark.parametrize("bands", [["0-64", "65-74", "75-79"], ["0-65", "65-75", "75-80"]])
def test_a_closed_last_band_has_its_own_width(bands):
    table = LifeTable({"age": bands, "q": [0.1, 0.2, 0.2]}, probability="q")
    assert_allclose(table.hazard({"age": [70, 77]}, 0), -np.log(0.8) / np.array([10, 5]))


@pytest.mark.parametrize("host", ["statsmodels", "lifelines"])
def test_a_later_change_to_the_table_leaves_the_fit_as_it_was(host):
    rows = ROWS.assign(age=[60.0, 70, 80], b=0.01)
    if host == "statsmodels":
        fit = nhsurv.FamilyModel.from_formula("time ~ 1", rows, family="exponential", background="b").fit()
    else:
        fit = nhsurv.FamilyRegressionFitter("exponential").fit(rows, "time", formula="1", background_col="b")
    before = fit.get_prediction(which="mean", life_table=TABLE).predicted
    assert_allclose(fit.get_prediction(rows.iloc[0], "mean", life_table=TABLE).predicted, before[0])
    rows["age"] += 8
    assert_allclose(fit.get_prediction(which="mean", life_table=TABLE).predicted, before)


@pytest.mark.parametrize("last", ["85 more", "85-999", "85+ males"])
def test_other_spellings_of_an_open_band(last):
    usual, other = (
        LifeTable({"age": ["0-79", "80-84", each], "q": [0.5, 0.2, 0.3]}, probability="q") for each in ("85+", last)
    )
    assert_allclose(other.hazard({"age": [3, 82, 88]}, 0), usual.hazard({"age": [3, 82, 88]}, 0))
