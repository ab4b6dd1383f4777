"""What an analyst asks once there is a policy."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cbwlc_torch import CbwlcError, CbwlcWarning, Limit, Outcome, Policy, Problem
from cbwlc_torch.display.page import add_legend, drawing
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.offline.allocation.calibration import Calibration
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.uplift import ratio

ROLES = {"arm": "mailed", "reward": "sales", "propensity": "uniform"}
QUICK = ROLES | {"model": {"effort": 30}}
MAILS = {"resources": {"usd": {1: 2}}, "limits": {"usd": {"mean_at_most": 0.5}}}


def trial(rows=4000, seed=0):
    """A mail adds x, which is even between 0 and 1."""
    rng = np.random.default_rng(seed)
    x, mailed = rng.random(rows), rng.integers(2, size=rows)
    log = {"x": x, "mailed": mailed, "sales": mailed * x + rng.normal(size=rows) / 2}
    return pd.DataFrame(log, index=[f"p{n}" for n in range(rows)])


def holds(estimate, truth):
    return estimate["low"] <= truth <= estimate["high"]


@pytest.fixture(scope="module")
def policy():
    return Policy.fit(trial(), **QUICK, **MAILS)


def test_what_the_campaign_adds_and_returns(policy):
    """The cap mails the top quarter, whose x is 7/8 on average and 3/4 at the margin."""
    summary = policy.summary
    assert holds(summary["incremental"]["reward"], 7 / 32)
    assert summary["incremental"]["usd"]["mean"] == pytest.approx(0.5)
    assert holds(summary["return_on_spend"]["usd"], 7 / 16)
    assert holds(summary["marginal"]["usd"], 3 / 8)
    assert summary["context_free_arms"] == pytest.approx({"0": 0.75, "1": 0.25})
    assert summary["proved"] and summary["rows_needed"] < 4000


def test_fiellers_interval_by_hand():
    """A constant divisor only scales the interval: (2 ± 1.96 / sqrt(3)) / 2."""
    rows = OutOfFold(*[torch.zeros(3)] * 5)
    found = ratio(rows, np.array([1.0, 2, 3]), np.full(3, 2.0))
    assert (found.low, found.high) == pytest.approx((0.4342, 1.5658), abs=1e-4)
    assert ratio(rows, np.array([1.0, 2, 3]), np.array([1.0, -1, 1])) is None


def test_uplift_scores_deciles_and_the_qini_curve(policy, tmp_path):
    assert policy.uplift({"x": [0.2, 0.8]})["uplift_1"].to_list() == pytest.approx(
        [0.2, 0.8], abs=0.11
    )
    scores, deciles = policy.scores, policy.summary["deciles"]
    assert scores.index.equals(trial().index) and scores["uplift_1"].corr(trial()["x"]) > 0.98
    assert sum(holds(own["effect"], 1.05 - own["decile"] / 10) for own in deciles) >= 8
    assert sum(own["rows"] for own in deciles) == 4000
    half, whole = policy.summary["qini"][4], policy.summary["qini"][-1]
    assert holds(half["effect"], 3 / 8) and holds(half["above_random"], 1 / 8)
    assert whole["effect"]["mean"] == pytest.approx(policy.summary["effects"]["1"]["mean"])
    assert policy.plot_qini().axes[0].get_title("left") == "Qini curve"
    policy.save(tmp_path / "run")
    assert Policy(tmp_path / "run").scores["uplift_1"].to_list() == scores["uplift_1"].to_list()


@pytest.mark.parametrize("values", [(0, 1), (False, True), (0.5, 1.0), ("00", "01")])
def test_arms_come_back_in_the_type_that_they_came_in(values):
    log = trial(300)
    log["mailed"] = [values[arm] for arm in log["mailed"]]
    arm = Policy.fit(log, **ROLES, model="linear").decide({"x": [0.9, 1.0]}).rows["arm"][0]
    assert (arm, type(arm)) == (values[1], type(values[1]))


@pytest.mark.parametrize(
    ("arms", "resources"),
    [
        (("Yes", "b"), {"mails": {"Yes": 1}}),
        (("Yes", "b"), {"usd": "paid"}),
        (("a", "Control"), {}),
    ],
)
def test_the_control_is_the_arm_that_uses_nothing_or_is_named_so(arms, resources):
    is_first = np.arange(100) < 60
    log = {"mailed": np.where(is_first, *arms), "paid": 1 * is_first, "sales": np.arange(100) % 3}
    env = LoggedEnv(path=log, **ROLES, resources=resources)
    assert env.problem.arms[env.control_arm] == arms[1]


def test_the_aimed_bound_by_hand():
    """The interval reaches 19.6% either way, so 90% confidence needs 12.8%: a factor of 1.1367."""
    problem = Problem(("a",), 10, resources=(Outcome("usd", 0, 9), Outcome("gap", -1, 1)))
    zero, reach = np.zeros(3), np.full(3, 0.196)
    found = Calibration(problem, zero, reach, reach, np.full(3, 0.5), zero)
    limits = Limit("usd", "at_most", 100), Limit("usd", "at_least", 100), Limit("gap", "at_most", 0)
    aimed = [found.aimed(limit, 0.9).bound for limit in limits]
    assert aimed == pytest.approx([87.971, 113.674, -0.12816 * 5], rel=1e-4)
    assert [found.aimed(limit, 0.5) for limit in limits] == list(limits)


def test_a_plan_keeps_a_margin_and_says_what_it_costs():
    log, new, cap = trial(), {"x": np.linspace(0, 1, 1000)}, {"usd": {"at_most": 300}}
    log["paid"] = log["mailed"] * np.random.default_rng(1).exponential(size=len(log))
    policy = Policy.fit(log, **QUICK, resources={"usd": "paid"})
    safe, bold = policy.decide(new, cap), policy.decide(new, cap, confidence=0.5)
    assert bold.totals["usd"] == pytest.approx(300, abs=1.5) and not bold.safety_margin
    assert safe.confidence == 0.9 and 270 < safe.totals["usd"] < 295
    assert safe.safety_margin["usd"] == pytest.approx(bold.totals["usd"] - safe.totals["usd"])
    assert safe.safety_margin["reward"] == pytest.approx(0.7 * safe.safety_margin["usd"], rel=0.2)
    with pytest.warns(CbwlcWarning, match="no room for 90% confidence"):
        assert policy.decide(new, {"usd": {"at_most": 300, "at_least": 298}}).confidence == 0.5


def test_a_scikit_learn_regressor_is_the_model_and_opens_only_if_trusted(tmp_path):
    policy = Policy.fit(
        trial(1000), **ROLES, **MAILS, model=make_pipeline(StandardScaler(), Ridge())
    )
    assert policy.summary["proved"]
    policy.save(tmp_path / "run")
    with pytest.raises(CbwlcError, match="pickled scikit-learn"):
        Policy(tmp_path / "run")
    new = {"x": [0.1, 0.9]}
    assert Policy(tmp_path / "run", trust=True).uplift(new).equals(policy.uplift(new))
    for model, said in ((LogisticRegression(), "a regressor"), (torch.nn.Linear(1, 2), "network")):
        with pytest.raises(CbwlcError, match=said):
            Policy.fit(trial(100), **ROLES, model=model)


def test_doses_are_amounts(cbwlc):
    """The best dose is 50 + 20 x."""
    rng = np.random.default_rng(0)
    x, dose = rng.normal(size=4000), rng.uniform(0, 100, 4000).round(1)
    sales = -(((dose - 50 - 20 * x) / 40) ** 2) + rng.normal(size=4000) / 2
    pl.DataFrame({"x": x, "dose": dose, "sales": sales}).write_csv("log.csv")
    assert "dose: true" in cbwlc("init", "log.csv", "env.arm=dose", "env.reward=sales").out
    keys = ROLES | {"arm": "dose", "dose": True, "resources": {"mg": "dose"}}
    Policy.fit("log.csv", **keys).save("run")
    policy, new = Policy("run"), {"x": np.linspace(-1.5, 1.5, 100)}
    assert policy.decide(new).rows["arm"].to_numpy() == pytest.approx(50 + 20 * new["x"], abs=8)
    capped = policy.decide(new, {"mg": {"at_most": 3000}})
    assert 2950 < capped.rows["arm"].sum() == pytest.approx(capped.totals["mg"])
    assert capped.totals["mg"] <= 3000 + 1e-6
    assert policy.summary["proved"] and policy.evaluate("log.csv")["proved"]


@pytest.mark.parametrize("top", [0.4, 200])
def test_a_levels_chance_is_that_of_all_its_amounts_and_a_small_holdout_stays(top):
    rng = np.random.default_rng(0)
    is_held = rng.random(4000) < 0.05
    dose = ~is_held * rng.choice(np.linspace(top / 5, top, 41), 4000)
    log = {"dose": dose, "p": np.where(is_held, 0.05, 0.95 / 41), "y": rng.random(4000)}
    env = LoggedEnv(path=log, arm="dose", dose=True, reward="y", propensity="p")
    assert env.problem.arms[env.control_arm] == "0"
    shares = env.logged_arm.bincount() / 4000
    assert env.chance.numpy() == pytest.approx(shares[env.logged_arm].numpy())


def test_rare_revenue_is_learned_as_conversion_times_size():
    rng = np.random.default_rng(0)
    x, z, mailed = *rng.normal(size=(2, 20_000)), rng.integers(2, size=20_000)
    chance, size = 0.03 * np.exp(0.6 * mailed * x), 50 * np.exp(0.5 * z)
    sales = np.where(rng.random(20_000) < chance, size * rng.lognormal(-0.5, 1, 20_000), np.nan)
    log = {"x": x, "z": z, "mailed": mailed, "sales": sales}
    policy = Policy.fit(log, **QUICK, missing_outcomes="zero")
    truth = 0.03 * np.expm1(0.6 * x) * size
    assert np.corrcoef(policy.scores["uplift_1"], truth)[0, 1] > 0.9
    assert policy.predict(log)["reward_0"].mean() == pytest.approx(0.03 * size.mean(), rel=0.15)


def test_a_weak_effect_in_a_small_log_is_kept_under_every_seed():
    rng = np.random.default_rng(3)
    x, mailed, slopes = rng.normal(size=(1500, 8)), rng.integers(2, size=1500), np.full(8, 0.06)
    log = pd.DataFrame(x).add_prefix("x")
    log = log.assign(mailed=mailed, sales=mailed * (x @ slopes) + rng.normal(size=1500))
    found = [Policy.fit(log, **QUICK, seed=seed).uplift(log)["uplift_1"] for seed in range(3)]
    assert np.corrcoef(found).min() > 0.9 and np.corrcoef(found[0], x @ slopes)[0, 1] > 0.5


def test_a_logs_report_is_of_the_final_policy_alone(campaign_run, cbwlc):
    cbwlc("report", campaign_run / "run")
    page = Path(campaign_run, "run", "report.html").read_text()
    policy = json.loads(Path(campaign_run, "run", "summary.json").read_text())["policy"]
    assert "replay" not in page and "learned worth" not in page
    assert all(f"{share:.1%}" in page for share in policy["context_free_arms"].values())
    assert "Qini curve" in page and "adds to the reward" in page


def test_a_legend_keeps_long_names_apart_and_within_the_picture():
    names = [f"anthropic/claude-3-5-{kind}" for kind in ("sonnet", "haiku", "opus")]
    names += [f"{'a' * 40}{n}{'z' * 40}" for n in range(2)] + ["_hidden"]
    with drawing("", "") as axes:
        for name in names:
            axes.plot([0], label=f" {name}")
        add_legend(axes)
        axes.figure.draw_without_rendering()
    (legend,) = axes.figure.legends
    shown = [text.get_text() for text in legend.get_texts()]
    assert shown[:3] == names[:3] and len(set(shown)) == 6
    assert legend.get_window_extent().x1 <= axes.figure.bbox.x1
