"""A policy from a frame: the same as from the commands, and at home in a notebook."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import campaign, campaign_means
from matplotlib.figure import Figure

from cbwlc_torch import Bandit, CbwlcError, CbwlcWarning, Policy

KEYS = {
    "arm": "offer",
    "reward": "bought",
    "propensity": "chance",
    "context": ["age", "region"],
    "resources": {"letters": {"letter": 1, "gift": 1}, "cost": "paid"},
    "limits": {"letters": {"mean_at_most": 0.4}, "cost": {"mean_at_most": 0.6}},
    "model": {"effort": 200},
}


@pytest.fixture(scope="module")
def policy():
    return Policy.fit(campaign(4000), **KEYS, report_by=["region", "age"], control="none")


def test_python_and_the_command_give_the_same_policy(campaign_run):
    own, run = Policy.fit(campaign_run / "log.csv", **KEYS), campaign_run / "run"
    assert own.summary == json.loads((run / "summary.json").read_text())["policy"]
    new = campaign(300, seed=2)
    assert own.decide(new).rows.equals(Policy(run).decide(new).rows)


def test_fit_imports_no_lightning():
    code = (
        "import sys; from cbwlc_torch import Policy\n"
        "log = {'x': range(40), 'a': [0, 1] * 20, 'y': [0, 1, 1, 1] * 10}\n"
        "Policy.fit(log, arm='a', reward='y', propensity='uniform', model='linear')\n"
        "sys.exit('lightning' in sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)


def test_effects_and_segments_hold_the_truth(policy):
    truth, summary = campaign_means(np.arange(20, 80)).mean(0), policy.summary
    assert summary["control"] == "none" and summary["effects"].keys() == {"letter", "gift"}
    for arm, effect in (("letter", truth[1] - truth[0]), ("gift", truth[2] - truth[0])):
        assert summary["effects"][arm]["low"] < effect < summary["effects"][arm]["high"]
    assert next(iter(summary["leans_on"])) == "age"
    for segments in summary["report_by"].values():
        assert sum(own["rows"] for own in segments.values()) == 4000
        gain = sum(own["rows"] * own["gain"]["mean"] for own in segments.values()) / 4000
        assert gain == pytest.approx(summary["gain"]["mean"])
    assert next(iter(summary["report_by"]["age"])).startswith("age <= 3")


def test_a_pandas_user_gets_the_index_back(policy):
    index = pd.Index(["c17", "c4", "c9"], name="customer")
    new = pd.DataFrame({"age": [25, 45, 70], "region": "north"}, index=index)
    decided = policy.decide(new, {"letters": {"at_most": 1}, "cost": None})
    assert decided.rows.columns == ["customer", "age", "region", "arm"]
    pd.testing.assert_frame_equal(decided.to_pandas()[["age", "region"]], new)
    predicted = policy.predict(new)
    assert predicted.index.equals(index) and predicted["reward_letter"].idxmax() == "c9"
    assert policy.predict({"age": [25], "region": ["north"]})["letters_gift"].to_list() == [1]


def test_it_shows_itself_with_its_text_escaped(policy):
    log = campaign(600).with_columns(pl.col("offer").replace({"gift": "<b>gift"}))
    html = Policy.fit(
        log, **KEYS | {"resources": {}, "limits": {}, "model": "linear"}
    )._repr_html_()
    assert "&lt;b&gt;gift" in html and "<b>" not in html
    assert "The policy earns" in repr(policy) and "<img" in policy._repr_html_()
    assert isinstance(figure := policy.plot_frontier("cost"), Figure)
    assert figure.axes[0].get_xlabel() == "cap on cost a round"
    assert len(policy.plot_effects().axes[0].get_yticks()) == 2


def test_the_commands_open_what_it_saves(policy, cbwlc):
    policy.save("saved")
    policy.save("saved")
    campaign(500, seed=3).write_csv("new.csv")
    assert Policy("saved").summary == policy.summary
    cbwlc("decide", "saved", "new.csv", "--out", "plan.csv")
    assert pl.read_csv("plan.csv")["arm"].equals(policy.decide("new.csv").rows["arm"])
    found = json.loads(cbwlc("evaluate", "saved", "new.csv", "--json").out)
    assert found == policy.evaluate("new.csv")
    assert "The policy earns" in cbwlc("resume", "saved").out
    cbwlc("report", "saved")
    assert "Each arm against the control" in Path("saved/report.html").read_text()


def test_it_saves_over_no_run(policy, campaign_run):
    with pytest.raises(CbwlcError, match="already holds a run"):
        policy.save(campaign_run / "run")


def test_evaluate_scores_the_rules_or_a_column(policy):
    new = campaign(6000, seed=4)
    own = new.with_columns(
        mine=pl.when(pl.col("age") > 55).then(pl.lit("letter")).otherwise(pl.lit("none"))
    )
    found = policy.evaluate(own, column="mine")
    assert found["reward"]["dr"]["low"] < 0.1 + 0.5 * 24 / 60 < found["reward"]["dr"]["high"]
    assert found["arms"]["letter"] == (new["age"] > 55).sum()
    by_rules, told = policy.evaluate(new, rules=True), policy.summary["rules"]["reward"]
    assert by_rules["resources"]["letters"]["dr"]["mean"] == pytest.approx(0.4, abs=0.02)
    assert by_rules["reward"]["dr"]["mean"] == pytest.approx(told["mean"], abs=0.04)


@pytest.mark.parametrize("context", [["age", "region"], []])
def test_one_row_at_a_time_keeps_a_mean_cap_by_its_price(context):
    """Without a context all rows tie, and only a draw can give three in ten of them a letter."""
    limits = {"letters": {"mean_at_most": 0.3}}
    policy = Policy.fit(campaign(3000), **KEYS | {"context": context, "limits": limits})
    new = campaign(4000, seed=5).select("age", "region")
    alone = [policy.decide([row], seed=seed) for seed, row in enumerate(new[:30].to_dicts())]
    assert (
        all(one.by_price for one in alone) and 0 < sum(one.totals["letters"] for one in alone) < 20
    )
    share = policy.decide(new, by_price=True, seed=0).totals["letters"] / 4000
    assert share == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize(
    ("change", "column"),
    [
        (pl.col("age") * 12, "age"),
        (pl.lit(None, pl.Int64).alias("age"), "age"),
        (pl.lit("east").alias("region"), "region"),
    ],
)
def test_decide_warns_by_column_of_rows_outside_the_log(policy, change, column):
    with pytest.warns(CbwlcWarning, match=f"column '{column}' is not as in"):
        policy.decide(campaign(200, seed=6).with_columns(change))


@pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
def test_a_policy_in_service_keeps_its_budget_from_the_first_round(policy, tmp_path):
    policy.save(tmp_path / "run")
    assert "period" in Bandit.load(tmp_path / "run", period="day").status()
    bandit, rng, earned = Bandit.load(tmp_path / "run", horizon=10_000), np.random.default_rng(0), 0
    for age in rng.integers(20, 80, 300):
        choice = bandit.choose({"age": age, "region": "north"})
        mean = campaign_means(np.array([age]))[
            0, arm := ["none", "letter", "gift"].index(choice.arm)
        ]
        bandit.learn(choice.id, float(rng.random() < mean), {"cost": [0, 0.5, 3][arm]})
        earned += mean / 300
    used = bandit.status()["used"]
    assert used["letters"] / 300 < 0.45 and used["cost"] / 300 < 0.7 and earned > 0.27
