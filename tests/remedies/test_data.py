"""Data that are refused or doubted are read once they are mended as the message says."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skwy import Association, Bootstrap, Mean, MeanDifference, Regression
from skwy._hypotheses.linear import terms
from tests.remedies.support import TRIAL, cases, drawn, follow, holm

TREAT, ARM = Regression("treat", "a"), Regression("arm", "a")
COLOURS = TRIAL[["a", "arm"]]
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(TRIAL.year, unit="D")


def controlling(values):
    return holm(Regression("treat", "a", controls="other"), TRIAL.assign(other=values))


def first_is(value, column=TRIAL.arm, n_rows=1):
    return column.astype(object).where(TRIAL.index >= n_rows, value)


def stratified(site, first_row=0):
    return drawn(TREAT, Bootstrap(strata="site"), TRIAL.assign(site=site)[first_row:])


def from_file(**options):
    text = "cost\n" + "\n".join(f"1,{views:03.0f}" for views in TRIAL.views) + "\nunknown"
    return holm(Mean("cost"), pd.read_csv(io.StringIO(text), sep=";", **options))


CODES = TRIAL.policy.astype(str).astype("category")
INFINITE = TRIAL.assign(a=TRIAL.a.where(TRIAL.index > 0, np.inf))
TWICE = pd.concat([TRIAL, TRIAL.a], axis=1)
CUBE = TRIAL[["a", "b", "c", "age"]].to_numpy().reshape(-1, 2, 2)

DATA = {
    "three labels as an outcome": (
        "Series.map, make indicators with pandas.get_dummies, or leave the column out",
        holm(Mean(["a", "arm"]), COLOURS),
        holm(Mean(), COLOURS.assign(arm=COLOURS.arm.map({"control": 0, "new": 1, "old": 2}))),
        holm(Mean(), pd.get_dummies(COLOURS)),
        holm(Mean(), COLOURS.drop(columns="arm")),
    ),
    "numbers with separators": (
        "thousands and na_values options",
        from_file(),
        from_file(thousands=",", na_values="unknown"),
    ),
    "codes as text": (
        r"say so with .astype\('category'\)",
        controlling(TRIAL.year.astype(str)),
        controlling(TRIAL.year.astype(str).astype("category")),
        controlling(pd.to_numeric(TRIAL.year.astype(str))),
    ),
    "dates": (
        r"Convert it to numbers for a trend, or with .astype\('category'\)",
        controlling(DAYS),
        controlling(pd.to_numeric(DAYS)),
        controlling(DAYS.astype("category")),
    ),
    "an infinite value": (
        "Correct it, or set it to NaN",
        holm(TREAT, INFINITE),
        holm(TREAT, INFINITE.replace(np.inf, 1.0)),
        holm(TREAT, INFINITE.replace(np.inf, np.nan)),
    ),
    "an infinite label": (
        "has an infinite value. Correct it",
        controlling(first_is(np.inf)),
        controlling(first_is("new")),
    ),
    "a missing stratum": (
        "Fill them in or drop those rows",
        stratified(first_is(None, TRIAL.site)),
        stratified(first_is(0, TRIAL.site)),
        stratified(first_is(None, TRIAL.site), first_row=1),
    ),
    **{
        f"the slip {slip!r}": (
            "Spell them alike if they are one, or rename one if not",
            controlling(first_is(slip)),
            controlling(first_is("control")),
            controlling(first_is("placebo")),
        )
        for slip in ("Control", "control ", "contorl")
    },
    "a doubtful marker": (
        "Replace it with None if it marks a missing value, or rename it",
        controlling(first_is("n/a")),
        controlling(first_is(None)),
        controlling(first_is("placebo")),
    ),
    "a word among numbers": (
        "Replace it with its number or with None, or give all the levels names",
        holm(MeanDifference("arm", "a"), TRIAL.assign(arm=first_is("yes", CODES))),
        holm(MeanDifference("arm", "a"), TRIAL.assign(arm=first_is("1", CODES))),
        holm(MeanDifference("arm", "a"), TRIAL.assign(arm=first_is(None, CODES))),
        controlling(first_is("yes", CODES).map({"0": "never", "1": "often", "yes": "once"})),
    ),
    "a row of totals": (
        "Drop that row if it sums the others, or rename it",
        holm(ARM, TRIAL.assign(arm=first_is("Total"))),
        holm(ARM, TRIAL.assign(arm=first_is("Total"))[1:]),
        controlling(first_is("Total care")),
    ),
    "no data": (
        r"Pass the data as fit\(X\) or fit\(X, y\)",
        holm(Mean(), None, TRIAL.a),
        holm(Mean(), TRIAL.a),
        holm(Mean(), TRIAL[["treat"]], TRIAL.a),
    ),
    "a name in X and y": (
        "Rename one of them",
        holm(Regression("treat"), TRIAL, TRIAL[["a"]] + 1),
        holm(Regression("treat"), TRIAL, (TRIAL.a + 1).rename("later")),
    ),
    "a name twice": (
        "Rename or drop all but one",
        holm(TREAT, TWICE),
        holm(TREAT, TWICE.set_axis([*TRIAL, "again"], axis=1)),
        holm(TREAT, TWICE.iloc[:, :-1]),
    ),
    "three dimensions": (
        r"flatten it with .reshape\(len\(X\), -1\)",
        holm(Association(), CUBE, TRIAL.treat),
        holm(Association(), CUBE.reshape(len(CUBE), -1), TRIAL.treat),
    ),
    "one dimension": (
        r"X.reshape\(-1, 1\)",
        holm(Association(), TRIAL.a.to_numpy(), TRIAL.treat),
        holm(Association(), TRIAL.a.to_numpy().reshape(-1, 1), TRIAL.treat),
    ),
}


@cases(DATA)
def test_data(case):
    follow(*case)


@pytest.mark.parametrize("n_levels", [1100, 10_100])
def test_too_many_indicators(n_levels):
    rng, codes = np.random.default_rng(0), np.arange(n_levels).repeat(2)
    frame = pd.DataFrame(rng.normal(size=(len(codes), 2)), columns=["x", "y"])
    frame["id"] = pd.Categorical(codes)
    _, absorbed = follow(
        "convert it to numbers; if a fixed effect, pass it as absorb=",
        holm(Regression("x", "y", controls="id"), frame),
        holm(Regression("x", "y", controls="id"), frame.astype({"id": int})),
        holm(Regression("x", "y", absorb="id"), frame),
    )
    dx, dy = frame.x.diff()[1::2], frame.y.diff()[1::2]  # within each level's two rows
    assert_allclose(absorbed.estimates_, dx @ dy / (dx @ dx))


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_INDICATORS", "leave this one out, or merge its levels"),
        ("MAX_COLUMNS", "Leave some of them out, or merge their levels"),
    ],
)
def test_too_many_absorbed_levels(monkeypatch, limit, message):
    monkeypatch.setattr(terms, limit, 20)
    frame = TRIAL.assign(week=TRIAL.index % 30)
    follow(
        message,
        holm(Regression("treat", "a", absorb=["room", "week"]), frame),
        holm(Regression("treat", "a", absorb="room"), frame),
        holm(Regression("treat", "a", absorb=["room", "week"]), frame.assign(week=frame.week // 4)),
    )
