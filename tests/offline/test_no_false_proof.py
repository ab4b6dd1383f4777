"""Logs that are not what they seem, and must prove nothing that is not there."""

import warnings

import numpy as np
import polars as pl
import pytest
import torch
from scipy import stats

from cbwlc_torch import CbwlcError, CbwlcWarning, Policy
from cbwlc_torch.display import words
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.envs.design import Design
from cbwlc_torch.offline.estimates.assessment import assess
from cbwlc_torch.offline.estimates.audit import audit
from cbwlc_torch.offline.estimates.estimators import Estimate

ROLES = {"arm": "arm", "reward": "y", "propensity": "uniform"}
FAST = ROLES | {"model": {"effort": 100}}
quiet = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


def doubts(log, **keys):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(audit(LoggedEnv(path=log, **ROLES | keys)))


def households(seed=0):
    rng, home = np.random.default_rng(seed), np.repeat(np.arange(200), 10)
    log = {name: rng.normal(size=200)[home] for name in ("rent", "area", "km")}
    y = rng.normal(size=200)[home] + rng.normal(size=2000)
    return log | {"household": home, "arm": rng.integers(2, size=200)[home], "y": y}


def test_equal_clusters_give_students_interval_of_their_means():
    values = np.random.default_rng(0).normal(size=(20, 5))
    design = Design(torch.arange(20).repeat_interleave(5))
    found = Estimate.under(design, values.ravel(), is_cautious=False)
    expected = stats.t.interval(0.95, 18, values.mean(), stats.sem(values.mean(1)))
    assert (found.low, found.high) == pytest.approx(expected)


def test_a_weight_counts_as_that_many_copies_in_one_cluster():
    weighted = Design(weight=torch.tensor([1.0, 3, 2]).double()).units(np.array([5.0, 1, 2]))
    copied = Design(torch.tensor([0, 1, 1, 1, 2, 2])).units(np.array([5.0, 1, 1, 1, 2, 2]))
    assert weighted == pytest.approx(copied) and weighted.mean() == pytest.approx(2)


def test_no_fold_splits_a_cluster():
    order, fold = Design(cluster := torch.arange(500) % 23).deal(500, 1)
    assert len((5 * cluster[order] + fold).unique()) == 23 and len(fold.unique()) == 5


def test_randomised_households_prove_no_gain_and_are_pointed_out(cbwlc):
    summary = Policy.fit(households(), **FAST, cluster="household").summary
    assert summary["gain"]["low"] <= 0 and summary["doubts"] == []
    effect = summary["effects"][next(iter(summary["effects"]))]
    assert effect["high"] - effect["low"] > 0.5  # rows alone would give 0.25
    found = Policy.fit(households(), **FAST).summary
    assert found["cluster"] == "household" and found["effects"]["1"] == pytest.approx(
        effect, abs=0.02
    )
    assert Policy.fit(households(), **FAST, cluster=False, context=[]).summary["cluster"] is None
    pl.DataFrame(households()).write_csv("log.csv")
    assert "cluster: household" in cbwlc("init", "log.csv").out
    with pytest.raises(CbwlcError, match="at least 10 clusters"):
        LoggedEnv(path=households(), **ROLES, cluster="arm")


def test_weights_decide_which_arm_is_best():
    rng = np.random.default_rng(0)
    is_rare, arm = rng.random(3000) < 0.2, rng.integers(2, size=3000)
    log = {
        "w": 1 + 15.0 * is_rare,
        "arm": arm,
        "y": arm * (2 * is_rare - 1) + rng.normal(size=3000),
    }
    summary = Policy.fit(log, **FAST, weight="w", control=0).summary
    assert summary["arms"] == {"1": 1}
    assert summary["effects"]["1"]["low"] < (3.2 - 0.8) / 4 < summary["effects"]["1"]["high"]


def test_an_arm_that_depends_on_an_interaction_is_estimated_and_balanced():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 6000))
    chance = 0.5 + 0.25 * np.sign(abs(x) - 0.674) * np.sign(z)
    log = {
        "x": x,
        "z": z,
        "arm": 1 * (rng.random(6000) < chance),
        "y": np.sign(z) + rng.normal(size=6000),
    }
    env = LoggedEnv(path=log, **ROLES | {"propensity": "estimate"}, replayed=False)
    assert np.corrcoef(env.chance, np.where(log["arm"], chance, 1 - chance))[0, 1] > 0.8
    found = assess(env, torch.from_numpy(1 * (abs(x) > 0.674)), [])
    assert found["gain"]["low"] < 0 < found["gain"]["high"] and found["doubts"] == []
    assert "several columns together" in doubts(log)


def targeted():
    rng = np.random.default_rng(0)
    risk, age = rng.normal(size=(2, 4000))
    arm = rng.random(4000) < (treated := 1 / (1 + np.exp(-1.5 * risk)))
    own = {"treated": treated, "own": np.where(arm, treated, 1 - treated), "high": 0.9 + 0 * age}
    return own | {"risk": risk, "age": age, "arm": 1 * arm, "y": rng.normal(size=4000)}


@pytest.mark.parametrize(
    ("propensity", "expected"),
    [
        ("uniform", "in 'risk'"),
        ("treated", "cannot be the chance"),
        ("high", "cannot be the chance"),
    ],
)
def test_false_propensities_are_named(propensity, expected):
    assert expected in doubts(targeted(), propensity=propensity, context=["risk", "age"])


@pytest.mark.parametrize("propensity", ["own", "estimate"])
def test_true_propensities_pass(propensity):
    assert doubts(targeted(), propensity=propensity, context=["risk", "age"]) == ""


def test_outcomes_that_are_missing_more_in_one_arm_are_named():
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=4000)
    for lost, is_named in ((0.2 + 0 * arm, False), (0.17 + 0.08 * arm, True)):
        log = {"arm": arm, "y": np.where(rng.random(4000) < lost, np.nan, 1)}
        assert ("missing in" in doubts(log, missing_outcomes="drop")) == is_named


def test_no_clip_is_advised_that_would_discount_a_rare_arm():
    arm = np.arange(3000) < 90
    log = {"arm": arm, "p": np.where(arm, 0.03, 0.97), "y": np.ones(3000)}
    with warnings.catch_warnings(action="error"):
        assert LoggedEnv(path=log, **ROLES | {"propensity": "p"}).keep_rate == 0.03


def test_a_stray_arm_is_not_planned_and_its_effect_is_not_proved():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=2000), rng.choice(["none", "letter"], 2000)
    y = (arm == "letter") * np.sign(x) / 2 + rng.normal(size=2000) / 2
    arm[:2], y[:2] = "test", [1.5, 1.4]
    with pytest.warns(CbwlcWarning) as said:
        policy = Policy.fit({"x": x, "arm": arm, "y": y}, **FAST | {"propensity": "estimate"})
    assert any("too few rows with 'test'" in str(warning.message) for warning in said)
    assert set(policy.decide({"x": x}).rows["arm"]) == {"none", "letter"}
    assert "test" not in policy.summary["effects"]


def reversing(at, seed=0):
    rng = np.random.default_rng(seed)
    day, x, arm = rng.integers(0, 360, 3000), rng.normal(size=3000), rng.integers(2, size=3000)
    y = arm * np.sign(x) * np.where(day < at, 0.5, -0.5) + rng.normal(size=3000) / 2
    return {"sent": np.datetime64("2025-01-01") + day, "x": x, "arm": arm, "y": y}


def test_the_latest_rows_show_whether_the_gain_still_holds():
    assert Policy.fit(reversing(360), **FAST, time="sent").summary["latest"]["agrees"]
    with pytest.warns(CbwlcWarning, match="may have changed"):
        summary = Policy.fit(reversing(270), **FAST, time="sent").summary
    assert summary["gain"]["low"] > 0 > summary["latest"]["gain"]["high"]
    assert summary["latest"]["since"].startswith(("2025-09", "2025-10"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (lambda good, rng: 1 * good, "c is yes"),
        (lambda good, rng: np.where(good, np.nan, rng.random(len(good))), "c is missing"),
        (lambda good, rng: np.datetime64("2025-01-01") + 40 * good, "c > 2025-01-01"),
        (
            lambda good, rng: [
                f"I would {'love' if g else 'like'} it {rng.random()}" for g in good
            ],
            "the word l",
        ),
    ],
)
def test_rules_ask_in_words_about_any_column_and_have_no_idle_split(cells, expected):
    rng = np.random.default_rng(0)
    good, arm = rng.random(1500) < 0.5, rng.integers(2, size=1500)
    log = {"c": cells(good, rng), "arm": arm, "y": arm * (good - 0.5) + rng.normal(size=1500) / 4}
    rules = Policy.fit(log, **FAST).summary["rules"]["rules"]
    assert len(rules) == 2
    assert expected in next(" ".join(rule["when"]) for rule in rules if "1" in rule["arms"])


@pytest.mark.parametrize(
    ("figures", "expected"),
    [
        ((-0.0009032, -0.005333, 0.003538), "-0.0009 (-0.0053 to 0.0035)"),
        ((12345.6, 11000.2, 13690.9), "12,300 (11,000 to 13,700)"),
        ((0.0501, 0.0002, 0.1), "0.0501 (0.0002 to 0.1000)"),
        ((0.3, 0.3, 0.3), "0.3 (0.3 to 0.3)"),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_supports(figures, expected):
    assert words.with_interval(dict(zip(("mean", "low", "high"), figures, strict=True))) == expected


def test_the_latest_rows_of_a_bandits_own_log_begin_at_a_date():
    rng = np.random.default_rng(0)
    log = {"x": rng.random(200), "choice_id": np.arange(200), "time": 86_400.0 * np.arange(200)}
    log |= {"arm": rng.choice(["a", "b"], 200), "reward": rng.random(200)}
    policy = Policy.fit(log, arm="arm", reward="reward", propensity="uniform", model="linear")
    assert policy.summary["latest"]["since"] == "1970-05-31 00:00:00 UTC"  # the 151st day
