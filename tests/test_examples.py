"""The README's examples, the main job, and the scripts that the gallery does not run."""

import doctest
import json
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

ROOT = Path(__file__).parent.parent


def load(name):
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / name)))


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a script as the shell would, and give the lines that it prints."""

    def run(name, *arguments):
        path = str(ROOT / "examples" / name)
        monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
        runpy.run_path(path, run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run


def as_table(lines):
    """A printed table, whose second line is the name of its index."""
    header, _, *rows = map(str.split, lines)
    table = pd.DataFrame(rows, columns=["name", *header]).set_index("name")
    return table.drop(columns="rejected", errors="ignore").astype(float)


def test_the_readme_examples_give_their_printed_output():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    source = "\n".join(block.split("```")[0] for block in text.split("```pycon\n")[1:])
    example = doctest.DocTestParser().get_doctest(source, {}, "README.md", None, 0)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


def test_the_main_job_runs_without_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    table = as_table(run("plot_diabetes.py"))
    assert list(table.index[table.adjusted_pvalue <= 0.05]) == ["bp", "s3", "s4", "s6"]
    # The figures in the example's text. A pairs bootstrap of 20,000 draws in plain NumPy gives
    # 0.077, and statsmodels' Holm on HC1 p-values gives 0.0977.
    assert_allclose(table.adjusted_pvalue[["s2", "s5"]], 0.07, atol=0.01)
    assert_allclose(table.holm[["s2", "s5"]], 0.098)


def test_wellness_prints_the_published_table(run, shared):
    family = json.loads((shared / "reference" / "wellness.json").read_text())[0]
    table = as_table(run("wellness.py", shared / "data" / "wellness" / "online_surveys.csv"))
    assert list(table.index) == family["hypotheses"][0]["params"]["outcomes"]
    assert_allclose(table.estimate, family["published"]["estimate"])
    assert_allclose(table.stderr, family["published"]["stderr"])
    assert_allclose(table.adjusted_pvalue, family["published"]["westfall_young"], atol=0.025)


@pytest.fixture
def survey():
    """Made-up answers under the study's column names."""
    columns = ["treat", *load("wellness.py").HEALTH]
    answers = np.random.default_rng(0).choice([0, 1, np.nan], size=(30, len(columns)))
    return pd.DataFrame(answers, columns=columns)


@pytest.mark.parametrize(
    ("title", "options", "encoding"),
    [
        ("", {}, "utf-8-sig"),
        ("", {"sep": "\t"}, "utf-16"),
        ("", {"sep": ";", "decimal": ","}, "utf-8"),
        ("", {"na_rep": "."}, "utf-8"),
        ("Enquête\n\n", {}, "cp1252"),
    ],
)
def test_wellness_reads_a_file_that_was_saved_again(tmp_path, survey, title, options, encoding):
    path = tmp_path / "survey.csv"
    path.write_bytes((title + survey.to_csv(index=False, **options)).encode(encoding))
    assert_frame_equal(load("wellness.py").read_survey(path), survey)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda survey: survey.drop(columns="treat"), "missing: treat"),
        (lambda survey: survey[["treat"]], "No line names"),
        (lambda survey: survey.assign(drink_0717="yes"), "drink_0717 .* holds 'yes'"),
        (lambda survey: pd.concat([survey, survey.sum().to_frame().T]), "must be 0, 1 or empty"),
    ],
)
def test_wellness_names_what_is_wrong_with_a_file(run, tmp_path, survey, change, message):
    change(survey).to_csv(tmp_path / "survey.csv", index=False)
    with pytest.raises(SystemExit, match=message):
        run("wellness.py", tmp_path / "survey.csv")
