"""A slip of spelling is named in every role, and a real label raises no alarm."""

import enum
import io
import re
import string
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skwy import Association, Bootstrap, HolmAdjuster, MeanDifference, Regression, WestfallYoung
from skwy._data import column as column_module
from skwy._data.column import read_categories, read_labels, read_outcome, read_term
from skwy._data.sample import Sample
from skwy.exceptions import SkwyWarning

NAMES = ["Genève", "New York", "Oslo"]


def holm(hypothesis, *data, **labels):
    return HolmAdjuster(hypothesis).fit(*data, **labels)


def bootstrap(frame, resampler=None, **labels):
    test = WestfallYoung(Regression("treat", "a"), resampler, n_resamples=19, random_state=0)
    return test.fit(frame, **labels)


CATEGORY_ROLES = {
    "arm": lambda frame: holm(MeanDifference("city", "a", control="Oslo"), frame),
    "regressor": lambda frame: holm(Regression("city", "a"), frame),
    "control": lambda frame: holm(Regression("treat", "a", controls="city"), frame),
    "subgroup": lambda frame: holm(Regression("treat", "a", subgroups="city"), frame),
    "class": lambda frame: holm(Association(), frame[["a"]], frame.city),
    "absorbed": lambda frame: holm(Regression("treat", "a", absorb="city"), frame),
}
DESIGN_ROLES = {
    "cluster": lambda frame: holm(Regression("treat", "a", cluster="city"), frame),
    "groups": lambda frame: holm(Regression("treat", "a"), frame, groups=frame.city),
    "stratum": lambda frame: bootstrap(frame, Bootstrap(strata="city")),
}
ROLES = CATEGORY_ROLES | DESIGN_ROLES


def with_city(trial, slip):
    city = pd.Series(np.resize(NAMES, len(trial)), dtype=object)
    city[:12] = slip
    return trial.assign(city=city)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        ("oslo", "'Oslo' and 'oslo'.*letter case"),
        ("Oslo ", "spacing"),
        ("New\u00a0York", "spacing"),
        ("\ufeffOslo", r"ufeffOslo.*Unicode"),
        (unicodedata.normalize("NFD", "Genève"), r"u0300.*Unicode"),
        ("Geneve", "accents"),
        ("New-York", "punctuation"),
        ("NewYork", "spacing"),
        ("Oslo.", "punctuation"),
        ("<b>Oslo</b>", "punctuation"),
        (".", r"'\.'.*missing value|missing value.*'\.'"),
        ("#N/A", "'#N/A'.*missing value|missing value.*'#N/A'"),
        ("n/a", "'n/a'.*missing value"),
        ("?", r"'\?'.*missing value"),
        (7, "mixes numbers with text"),
    ],
)
def test_a_slip_is_named_in_every_role(trial, role, slip, cause):
    with pytest.raises((ValueError, SkwyWarning), match=cause):  # warnings are errors here
        ROLES[role](with_city(trial, slip))


@pytest.mark.parametrize("role", CATEGORY_ROLES)
@pytest.mark.parametrize("marker", [".", " . ", "nan", "<NA>"])
def test_a_sure_marker_is_missing(trial, role, marker):
    with pytest.warns(SkwyWarning, match="read as a missing value"):
        result = ROLES[role](with_city(trial, marker))
    assert result.summary().equals(ROLES[role](with_city(trial, None)).summary())


@pytest.mark.parametrize("slip", [".", "n/a"])
def test_a_marker_that_is_a_real_level_can_be_renamed(trial, slip):
    frame = with_city(trial, slip).replace({"city": {slip: "elsewhere"}})
    assert len(ROLES["regressor"](frame).estimates_) == 3


def base62(n, length):
    letters = np.random.default_rng(0).choice(
        list(string.digits + string.ascii_letters), (n, length)
    )
    return list(dict.fromkeys(map("".join, letters)))


@pytest.mark.parametrize("reader", [read_labels, read_categories])
@pytest.mark.parametrize(
    "levels",
    [
        ["none", "low", "high"],
        ["None", "Low", "High"],
        ["US", "NA", "DE"],
        ["APAC", "EMEA", "NA"],
        ["+", "-"],
        ["A", "A-", "A+"],
        ["1-11", "11-1", "1.1", "1.10", "01", "1"],
        ["0", "1", "2", "3+"],
        list(string.ascii_letters),
        base62(3000, 3),
        ["user_aB3xQ9", "user_Ab3Xq9", *(f"user_{code}" for code in base62(30, 6))],
    ],
    ids=lambda levels: " ".join(levels[:3]),
)
def test_real_labels_raise_no_alarm(reader, levels):
    values = reader("label", pd.Series(levels * 3)).values
    assert len(set(values)) == len(levels)
    assert not np.isnan(values).any()


@pytest.mark.parametrize(
    ("levels", "slip"),
    [
        (["control", "treated"], "None"),
        (["control", "treated"], "contorl"),
        (["control", "treated"], "treatted"),
        (["control", "treated"], "contrl"),
        (["control", "treated"], "**control**"),
        (["control", "treated"], "Total"),
        (["A", "B"], "NA"),
        (["0", "1"], "yes"),
        (["0", "1"], "1.0"),
        (["NorthSide", "SouthSide", "WestEnd"], "northside"),
    ],
)
def test_a_rare_stray_label_is_named(levels, slip):
    with pytest.raises((ValueError, SkwyWarning), match=re.escape(repr(slip))):
        read_categories("arm", pd.Series(levels * 30 + [slip]))


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ("treated", "untreated"),
        ("typical", "atypical"),
        ("groupA", "groupB"),
        ("site 10", "site 1"),
    ],
)
def test_a_rare_real_level_raises_no_alarm(common, rare):
    assert len(read_categories("arm", pd.Series([common] * 30 + [rare])).levels) == 2


@pytest.mark.parametrize(
    ("text", "advice", "options"),
    [
        ("arm;gain\n{}", "sep=';'", {"sep": ";"}),
        ("Report,\narm,gain\n{}", "skiprows=", {"skiprows": 1}),
    ],
)
def test_a_misread_file_and_its_remedy(text, advice, options):
    text = text.format("0,1\n0,2\n1,4\n1,5".replace(",", options.get("sep", ",")))
    with pytest.raises(ValueError, match=advice):
        Regression("arm", "gain")(pd.read_csv(io.StringIO(text)))
    assert_allclose(Regression("arm", "gain")(pd.read_csv(io.StringIO(text), **options)).value, 3)


def test_units_in_cells_and_the_remedy():
    cost = pd.Series(["$1.50", "$2"])
    with pytest.raises(ValueError, match=r"to_numeric.*str\.replace"):
        read_outcome("cost", cost)
    assert_array_equal(
        read_outcome("cost", pd.to_numeric(cost.str.replace("$", ""))).values, [1.5, 2]
    )


def test_ids_that_differ_in_case_stay_apart():
    with pytest.warns(SkwyWarning, match="'Site0' and 'site0'.*different levels"):
        assert_array_equal(
            read_labels("site", pd.Series(["Site0", "site0", "Site1"])).values, [0, 1, 2]
        )


def test_levels_are_alphabetical_unless_a_categorical_orders_them():
    labels = ["Treatment", "control", "Zinc", "échec"]
    assert read_term("arm", pd.Series(labels)).levels == ("control", "échec", "Treatment", "Zinc")
    assert read_term("arm", pd.Series(pd.Categorical(labels, labels))).levels == tuple(labels)


def test_levels_that_pandas_cannot_sort_or_hash():
    Arm = enum.Enum("Arm", ["new", "control"])
    assert read_categories("arm", pd.Series(list(Arm))).levels == (Arm.control, Arm.new)
    assert read_categories("arm", pd.Series(np.array([2, 1], dtype=">i4"))).levels == (1, 2)


def test_a_partly_labelled_quantity_and_both_remedies():
    years = pd.Series(pd.Categorical([0.0, 1.0, 2.0])).cat.rename_categories({0.0: "First"})
    with pytest.warns(SkwyWarning, match="'years' mixes numbers with text such as 'First'"):
        read_term("years", years)
    assert (
        read_term("years", years.astype(object).map(lambda v: 0 if v == "First" else v)).levels
        is None
    )
    assert len(read_term("years", years.astype("string").astype("category")).levels) == 3


def test_ids_that_pandas_rounded_and_the_remedy():
    text = f"id,y\n{2**60},1\n{2**60 + 1},2\n,3\n"
    with pytest.warns(SkwyWarning, match="floats beyond 2.53"):
        read_labels("id", pd.read_csv(io.StringIO(text)).id)
    exact = read_labels("id", pd.read_csv(io.StringIO(text), dtype="string").id)
    assert_array_equal(exact.values, [0, 1, np.nan])


@pytest.mark.parametrize("reader", [read_term, column_module.read_arms])
def test_far_too_many_levels_are_refused_before_their_spelling_is_checked(monkeypatch, reader):
    monkeypatch.setattr(column_module, "check_labels", None)
    with pytest.raises(ValueError, match="19,999 indicator columns, over the limit of 1,000"):
        reader("id", pd.Series([f"user {i}" for i in range(20_000)]))


@pytest.mark.parametrize(
    ("values", "name", "expected"),
    [
        (["Yes", "no", None], "ok[Yes]", [1, 0, np.nan]),
        (pd.Categorical(["low", "high", "low"], ["low", "mid", "high"]), "ok[high]", [0, 1, 0]),
        (pd.Categorical([5, 2, 5]), "ok", [5, 2, 5]),
        ([True, False, None], "ok", [1, 0, np.nan]),
    ],
)
def test_outcomes(values, name, expected):
    column = read_outcome("ok", pd.Series(values))
    assert (column.name, column.levels) == (name, None)
    assert_array_equal(column.values, expected)


def test_two_written_numbers_are_not_labels():
    with pytest.raises(ValueError, match=r"'1,5'.*decimal"):
        read_outcome("dose", pd.Series(["1,5", "2,5"]))
    assert_allclose(
        read_outcome("dose", pd.read_csv(io.StringIO("d\n1,5"), sep=";", decimal=",").d).values, 1.5
    )


@pytest.mark.parametrize("reader", [read_outcome, column_module.read_numbers])
def test_words_are_not_sent_to_to_numeric(reader):
    words = pd.Series(["red", "green", "blue"])
    with pytest.raises(ValueError, match=r"Series.map.*get_dummies") as error:
        reader("colour", words)
    assert "to_numeric" not in str(error.value)
    assert_array_equal(
        reader("colour", words.map({"red": 1, "green": 2, "blue": 3})).values, [1, 2, 3]
    )
    assert_array_equal(reader("red", pd.get_dummies(words).red).values, [1, 0, 0])


def test_a_labelled_outcome_moves_with_its_column():
    sample = Sample({"ok": ["No", "Yes", "Yes"], "gain": [1, 2, 3]})
    assert sample.outcome_names(["ok", "gain"]) == ["ok[Yes]", "gain"]
    assert_array_equal(sample.matrix(["ok", "gain"], read_outcome), [[0, 1, 1], [1, 2, 3]])
    view = sample.edited(lambda c: c.take(np.array([2, 1, 0])) if c.name == "ok" else c)
    assert_array_equal(view.matrix(["ok", "gain"], read_outcome), [[1, 1, 0], [1, 2, 3]])
