"""Lists of limits, bounds by group, limits on the reward and percentiles, outside a Bandit."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from cbwlc_torch import CbwlcError, CbwlcWarning, Policy, Recipe, Run, envs
from cbwlc_torch.core.limits import changed_limits, parse_limits

TEAMS = ["aB3x", "Ab3X", "null", "search"]
TABLE = {
    "arms": ["small", "large"],
    "reward": "quality_{arm}",
    "resources": {"usd": "usd_{arm}", "ms": "ms_{arm}"},
    "context": ["x", "team"],
}


def requests(rows, seed=0):
    """The large model is better and dearer, and slow where x is high."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    columns = {"x": x, "team": rng.choice(TEAMS, rows)}
    for arm, (quality, usd, ms) in {"small": (0.4, 0, 0 * x), "large": (0.9, 1, x)}.items():
        columns[f"quality_{arm}"] = quality + rng.normal(0, 0.05, rows)
        columns[f"usd_{arm}"] = usd * rng.uniform(0.8, 1.2, rows)
        columns[f"ms_{arm}"] = 500 + 3000 * ms + rng.normal(0, 100, rows)
    return pl.DataFrame(columns)


def chosen(rows, arm, name):
    return np.where(arm == "large", rows[f"{name}_large"], rows[f"{name}_small"])


def played(limits, rows, **more):
    run = Run(envs.TableEnv(path=rows, **TABLE | more, limits=limits, shuffle=False), Recipe())
    arm = np.concatenate([run.step(rounds).arm for rounds in run.blocks()])
    return np.array(run.env.problem.arms)[arm], run.summary()


def test_a_total_and_bounds_by_exact_group_hold_together():
    rows, by_team = requests(2000), {"aB3x": 20, "null": 200, "*": 120}
    limits = {"usd": [{"at_most": 400, "hard": True}, {"at_most": by_team, "per": "team"}]}
    arm, summary = played(limits, rows)
    spent = chosen(rows, arm, "usd")
    assert 370 < spent.sum() <= 400
    for team in TEAMS:
        assert spent[rows["team"] == team].sum() <= by_team.get(team, 120) * 1.02
    assert spent[rows["team"] == "Ab3X"].sum() > 60
    assert summary["limits"][1]["groups"] == 4


def test_groups_without_a_bound_are_free_and_a_name_that_no_row_has_is_warned_of():
    rows = requests(800)
    with pytest.warns(CbwlcWarning, match="'Search', which no row has"):
        arm, summary = played({"usd": {"at_most": {"null": 10, "Search": 1}, "per": "team"}}, rows)
    is_capped = (rows["team"] == "null").to_numpy()
    assert chosen(rows, arm, "usd")[is_capped].sum() <= 10.2
    assert (arm[~is_capped] == "large").mean() > 0.9
    assert 0.75 < summary["optimum"] < 0.8
    json.dumps(summary, allow_nan=False)


def test_a_hard_limit_alone_stops_a_run():
    rows = requests(300).with_columns(usd_small=1.0)
    arm, summary = played({"usd": {"at_most": 100, "hard": True}}, rows)
    assert summary["stopped_early"]
    assert 95 < chosen(rows[: len(arm)], arm, "usd").sum() <= 100


def test_a_percentile_is_kept_by_the_context():
    rows = requests(3000)
    arm, _ = played({"ms": {"p95_at_most": 2000}}, rows)
    assert (chosen(rows, arm, "ms") > 2000).mean() <= 0.05
    assert (arm == "large").mean() > 0.45  # a fixed mix could give it a tenth


def test_a_floor_on_each_groups_reward_moves_the_budget_to_the_group_that_needs_it():
    rows = requests(3000).with_columns(
        pl.col("quality_small", "quality_large")
        * pl.when(pl.col("team") == "null").then(0.6).otherwise(1)
    )
    cap, is_poor = {"usd": {"mean_at_most": 0.4}}, rows["team"] == "null"
    means = [
        chosen(rows, played(limits, rows)[0], "quality")[is_poor].mean()
        for limits in (cap, cap | {"reward": {"mean_at_least": 0.42, "per": "team"}})
    ]
    assert means[0] < 0.35 < 0.415 < means[1]


@pytest.mark.parametrize("kind", ["table", "logged"])
def test_task_files_decide_and_evaluate_take_them_all(kind, cbwlc, train):
    rows = requests(2500)
    arm = np.random.default_rng(1).choice(TABLE["arms"], len(rows))
    logged = {name: chosen(rows, arm, name) for name in ("quality", "usd", "ms")}
    rows.with_columns(arm=arm, **logged).write_csv("data.csv")
    env = TABLE
    if kind == "logged":
        env = {"arm": "arm", "reward": "quality", "propensity": "uniform", "context": ["x", "team"]}
        env |= {"resources": {"usd": "usd", "ms": "ms"}}
    limits = {
        "usd": [{"at_most": 900, "hard": True}, {"at_most": {"null": 30, "*": 400}, "per": "team"}],
        "ms": {"p95_at_most": 2000},
        "reward": {"mean_at_least": 0.45},
    }
    Path("task.yaml").write_text(
        json.dumps({"env": env | {"path": "data.csv"}, "budget": {"limits": limits}})
    )
    assert len(train("task.yaml", "logger=none")["limits"]) == 4
    cbwlc("report", "run")
    (new := requests(2500, seed=2)).write_csv("new.csv")
    cbwlc("decide", "run", "new.csv", "--out", "plan.csv")
    plan = pl.read_csv("plan.csv", null_values=[])["arm"].to_numpy()
    spent = chosen(new, plan, "usd")
    assert 850 < spent.sum() < 915
    assert spent[new["team"] == "null"].sum() < 33
    assert (chosen(new, plan, "ms") > 2000).mean() < 0.06
    verdicts = json.loads(cbwlc("evaluate", "run", "task.yaml", "--json").out)["limits"]
    assert len(verdicts) == 4
    assert "not in the log" not in [limit["verdict"] for limit in verdicts]
    with pytest.raises(CbwlcError, match="needs a model of how often 'ms'"):
        Policy("run").decide(new, {"ms": {"p95_at_most": 1000}})


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"at_most": 1, "period": "day"}, "only a Bandit"),
        ({"at_least": 1, "hard": True}, "cannot be hard"),
        ({"p95_at_most": 1, "hard": True}, "cannot be hard"),
        ({"at_most": 1, "hard": "yes"}, "true or false"),
        ({"at_most": {"a": 1}}, "needs `per`"),
        ({"at_most": {"a": "much"}, "per": "team"}, "at_most.a must be a finite number"),
        ({"at_most": {}, "per": "team"}, "must be a number"),
        ({"p100_at_most": 1}, "between 0 and 100"),
        ({"p95_at_least": 1}, "unknown value"),
        ([5], "which kind of bound"),
    ],
)
def test_a_limit_that_cannot_be_meant_is_refused(limit, message):
    with pytest.raises(CbwlcError, match=message):
        parse_limits({"usd": limit})


MONTH, DAY = {"at_most": 900, "hard": True}, {"at_most": 60, "period": "day"}
TEAM = {"at_most": {"a": 3, "*": 5}, "per": "team"}


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ([MONTH], {"mean_at_most": 2}, [{"mean_at_most": 2, "hard": True}]),
        ([MONTH], DAY, [MONTH, DAY]),
        ([MONTH], {"at_most": 5, "period": "month"}, [MONTH | {"at_most": 5, "period": "month"}]),
        ([MONTH], {"hard": False}, [{"at_most": 900}]),
        ([{"at_most": 9}], {"at_most": 3, "per": "team"}, [{"at_most": 3, "per": "team"}]),
        ([TEAM], {"at_least": 1}, [TEAM, {"at_least": 1, "per": "team"}]),
        ([MONTH, DAY, TEAM], {"at_most": 5}, [DAY, TEAM, MONTH | {"at_most": 5}]),
        ([MONTH, DAY, TEAM], {"at_most": None, "period": "day"}, [MONTH, TEAM]),
        ([MONTH, DAY], TEAM, [MONTH, DAY, TEAM]),
        ([MONTH, DAY], [TEAM], [TEAM]),
        ([MONTH, DAY], None, []),
    ],
)
def test_a_change_takes_the_place_of_the_limit_that_it_means(old, change, new):
    before, after = (parse_limits({"usd": stated}, True) for stated in (old, new))
    assert changed_limits(before, {"usd": change}, True, "month") == after


def test_a_change_that_could_mean_two_limits_is_refused():
    with pytest.raises(CbwlcError, match="could mean any of"):
        changed_limits(parse_limits({"usd": [DAY, TEAM]}, True), {"usd": {"at_most": 1}}, True)
