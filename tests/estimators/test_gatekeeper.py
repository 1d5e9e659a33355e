"""Families in a fixed order."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skwy import (
    FDRAdjuster,
    Gatekeeper,
    HolmAdjuster,
    MeanDifference,
    MultiplierBootstrap,
    SequentialMonitoring,
    WestfallYoung,
)
from skwy.datasets import make_experiment
from skwy.exceptions import SkwyWarning


def of_pvalues(*families, **settings):
    stages = [
        (f"stage {i}", HolmAdjuster(lambda X, y, p=p: p)) for i, p in enumerate(families, start=1)
    ]
    return Gatekeeper(stages, **settings).fit([[0]])


@pytest.fixture(scope="module")
def users():
    lift = [0.2, 0, 0.2]
    return make_experiment(800, n_metrics=3, lift=lift, skew=0.3, random_state=0).frame


def stage(metrics, resampler=None, **settings):
    means = MeanDifference("variant", metrics, **settings)
    return WestfallYoung(means, resampler or MultiplierBootstrap(), n_resamples=999, random_state=0)


def test_a_stage_waits_for_all_earlier_ones():
    families = {"a": 0.01, "b": 0.03}, {"c": 0.001, "d": 0.07}, {"e": 0.0001, "f": 0.5}
    gates = of_pvalues(*families)
    # Holm alone gives 0.02, 0.03; 0.002, 0.07; and 0.0002, 0.5.
    assert_allclose(gates.adjusted_pvalues_, [0.02, 0.03, 0.03, 0.07, 0.07, 0.5])
    assert list(gates.hypothesis_names_[gates.rejected_]) == ["a", "b", "c"]
    assert of_pvalues(*families, alpha=0.1).rejected_.sum() == 5


def test_the_summary_has_the_stages_and_the_gates(users):
    stages = [("primary", stage(["metric_0", "metric_1"])), ("secondary", stage("metric_2"))]
    gates = Gatekeeper(stages, alpha=0.1).fit(users)
    table = gates.summary(iter(["holm"]), details=True)
    assert list(table.columns[:2]) == ["stage", "outcome"]
    assert table.stage.tolist() == ["primary", "primary", "secondary"]
    assert table.rejected.tolist() == [True, False, False]
    assert table.holm.notna().all()
    assert_array_equal(table.adjusted_pvalue, gates.adjusted_pvalues_)
    assert dict(gates.stages_)["secondary"].rejected_.all()
    assert not hasattr(stages[0][1], "rejected_")
    alone = stage("metric_2").set_params(alpha=0.1).fit(users)
    assert_frame_equal(table[["lower", "upper"]][2:], alone.conf_int())


def test_groups_reach_every_stage(users):
    groups = np.arange(len(users)) // 4
    gates = Gatekeeper([("a", stage("metric_0")), ("b", stage("metric_1"))])
    alone = stage("metric_1").fit(users, groups=groups)
    assert gates.fit(users, groups=groups).summary().stderr["metric_1"] == alone.stderrs_[0]
    with pytest.raises(ValueError, match="cannot draw within strata") as caught:
        gates.fit(users, strata=groups)
    assert caught.value.__notes__ == ["This came from the stage 'a'."]
    with pytest.raises(NotFittedError):
        gates.summary()


def test_an_untested_hypothesis_keeps_its_gate_shut(users):
    users = users.assign(refunds=0.0)
    both = ["metric_0", "refunds"]
    gates = Gatekeeper([("no harm", stage(both, null=-0.1)), ("gain", stage(both))])
    gates.set_params(**{"no harm__hypotheses__null": {"metric_0": -0.1}})
    with pytest.warns(SkwyWarning) as caught:
        gates.fit(users)
    assert len(caught) == gates.warnings_.message.nunique() == 2
    assert gates.warnings_[["code", "hypothesis"]].to_numpy().tolist() == [
        ["inestimable", "no harm: refunds"],
        ["inestimable", "gain: refunds"],
        ["shut-gate", "no harm: refunds"],
    ]
    assert_allclose(gates.adjusted_pvalues_, [0.001, np.nan, 1, np.nan])
    assert gates.summary(details=True).warning["no harm: refunds"] == "inestimable, shut-gate"
    with pytest.warns(SkwyWarning, match="cannot be estimated"):
        gates.set_params(**{"no harm": stage("metric_0", null=-0.1)}).fit(users)
    assert gates.rejected_.tolist() == [True, True, False]


def test_all_stages_are_monitored_or_none(users):
    monitoring = SequentialMonitoring(1000)
    gates = Gatekeeper([("a", stage("metric_0", monitoring)), ("b", stage("metric_2"))])
    with pytest.warns(SkwyWarning, match="not those of 'metric_2'"):
        assert gates.fit(users).warnings_.code.tolist() == ["unmonitored-stage"]
    assert gates.set_params(b__resampler=monitoring).fit(users).warnings_.empty


def test_nested_parameters_clones_and_pickles(users):
    stages = [("a", stage("metric_0")), ("b", stage("metric_1"))]
    gates = clone(Gatekeeper(stages)).set_params(alpha=0.01, b__hypotheses__metrics="metric_2")
    assert gates.get_params()["b__hypotheses__metrics"] == "metric_2"
    assert stages[1][1].hypotheses.metrics == "metric_1"
    table = gates.fit(users).summary()
    assert table.rejected.all()
    gates.set_params(alpha=1e-6, a__n_resamples=9)
    assert_frame_equal(pickle.loads(pickle.dumps(gates)).summary(), table)
    assert (
        gates.set_params(stages=[("c", stage("metric_0"))], c__alpha=0.2).stages[0][1].alpha == 0.2
    )
    with pytest.raises(ValueError, match="Invalid parameter 'z'"):
        gates.set_params(z__alpha=0.1)


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([], "list of pairs"),
        ([HolmAdjuster()], "list of pairs"),
        ({"a": HolmAdjuster()}, "list of pairs"),
        ([("a", HolmAdjuster()), ("a", HolmAdjuster())], "name of its own"),
        ([("a__b", HolmAdjuster())], "name of its own"),
        ([("alpha", HolmAdjuster())], "name of its own"),
        ([("a", MeanDifference("variant"))], "must be an instance of an adjuster"),
        ([("a", HolmAdjuster)], "must be an instance of an adjuster"),
    ],
)
def test_bad_stages_are_refused(stages, message, users):
    with pytest.raises((ValueError, TypeError), match=message):
        Gatekeeper(stages).fit(users)


def test_an_adaptive_false_discovery_rate_is_no_gate(users):
    adaptive = FDRAdjuster(MeanDifference("variant", "metric_0"), method="storey")
    stages = [("a", adaptive), ("b", stage("metric_2"))]
    with pytest.raises(ValueError, match="cannot be a gate"):
        Gatekeeper(stages).fit(users)
    assert Gatekeeper(stages[::-1]).fit(users).rejected_.all()
    assert Gatekeeper(stages).set_params(a__method="bh").fit(users).rejected_.all()
