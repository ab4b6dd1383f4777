"""Weighted sums, known costs, limits per group, long tables, and missing arms."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
import yaml
from scipy.optimize import linprog

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, CbwlcWarning, Policy, Recipe, Run, envs
from cbwlc_torch.display import words
from cbwlc_torch.tables.sums import parse_sum

NAMES = {"a", "b", "a-b", "net sales", "2020"}


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a-b", [(1, "a-b")]),
        ("a - b", [(1, "a"), (-1, "b")]),
        ("-net sales", [(-1, "net sales")]),
        ("1e-3 * a + b * 2 - 4", [(0.001, "a"), (2, "b"), (-4, None)]),
        ("3 * 2020", [(3, "2020")]),
    ],
)
def test_sums_by_hand(text, terms):
    assert parse_sum(text, NAMES.__contains__, "env.reward") == terms


@pytest.mark.parametrize("text", ["a * b", "1 / a", "a / 0", "a +", "* a"])
def test_what_is_no_weighted_sum_is_refused(text):
    with pytest.raises(CbwlcError, match="weighted sum"):
        parse_sum(text, NAMES.__contains__, "env.reward")


def test_a_reward_may_be_a_sum_of_columns_and_resources():
    data = {"offer": ["mail", "none"], "bought": [1, 1], "paid": [2, 0], "-paid": [7, 7]}
    resources = {"mails": {"mail": 1}, "usd": "paid + 0.5 * mails", "twice": "2 * mails"}
    keys = {"path": data, "arm": "offer", "propensity": "uniform", "resources": resources}
    log = envs.LoggedEnv(reward="10 * bought - usd", **keys)
    assert log.outcomes.tolist() == [[7.5, 1, 2.5, 2], [10, 0, 0, 0]]
    assert log.problem.resources[2].prices == (2, 0)
    assert envs.LoggedEnv(reward="-paid", **keys).outcomes[:, 0].tolist() == [7, 7]
    with pytest.raises(CbwlcError, match="in terms of itself"):
        envs.LoggedEnv(reward="bought", **keys | {"resources": {"p": "2 * q", "q": "2 * p"}})


def market(rows, seed=0, regions=4):
    """Arm b earns more where x is high, and its price differs by row."""
    rng = np.random.default_rng(seed)
    x, is_b = rng.uniform(0, 1, rows).round(3), rng.random(rows) < 0.5
    wide = {"x": x, "region": [f"r{g}" for g in rng.integers(regions, size=rows)]}
    wide |= {"gain_a": 0.1 + 0 * x, "gain_b": x + rng.normal(0, 0.1, rows), "price_a": 0 * x}
    wide |= {"price_b": rng.uniform(0.1, 1, rows).round(2), "offer": np.where(is_b, "b", "a")}
    return pl.DataFrame(wide | {"gain": np.where(is_b, wide["gain_b"], 0.1)})


def task(frame, kind, env, limits):
    frame.write_csv("data.csv")
    body = {"defaults": [{"override /env": kind}], "env": {"path": "data.csv", **env}}
    Path("task.yaml").write_text(yaml.safe_dump(body | {"budget": {"limits": limits}}))
    return "task.yaml", "model=linear", "game.block=10"


KINDS = {
    "logged": {"arm": "offer", "propensity": "uniform", "reward": "gain - 0.5 * usd"},
    "table": {"arms": ["a", "b"], "reward": "gain_{arm} - 0.5 * usd"},
}
KNOWN = {"context": ["x"], "resources": {"usd": "price_{arm}"}, "known": ["usd"]}


@pytest.mark.parametrize("kind", KINDS)
def test_a_known_cost_is_kept_exactly_in_each_region(train, cbwlc, kind):
    limits = {"usd": {"mean_at_most": 0.1, "per": "region"}}
    summary = train(*task(market(1500), kind, KINDS[kind] | KNOWN, limits))
    assert [(c["per"], c["groups"], c["groups_broken"]) for c in summary["limits"]] == [
        ("region", 4, 0)
    ]

    new = market(400, seed=1)
    decided = Policy("run").decide(new, {"usd": {"at_most": 6}})
    given = decided.rows.filter(pl.col("arm") == "b")
    spent = given.group_by("region").agg(pl.col("price_b").sum())["price_b"]
    assert 5.7 < spent.min() <= spent.max() <= 6 + 1e-9
    assert decided.totals["usd"] == pytest.approx(spent.sum())
    profit = (new["x"] - 0.1 - 0.5 * new["price_b"]).to_numpy()
    by_region = new["region"].to_dummies().to_numpy().T * new["price_b"].to_numpy()
    best = -linprog(-profit, by_region, [6] * 4, bounds=(0, 1)).fun
    assert (given["x"] - 0.1 - 0.5 * given["price_b"]).sum() > 0.97 * best

    new.write_csv("new.csv")
    found = json.loads(cbwlc("evaluate", "run", "task.yaml", "env.path=new.csv", "--json").out)
    assert found["limits"][0]["verdict"] == "kept"
    assert found["gain"]["low"] > 0
    cbwlc("report", "run")
    assert "for each region" in Path("run/report.html").read_text()


def test_a_thousand_groups_keep_their_caps_and_floors(train):
    env = KINDS["table"] | {"reward": "gain_{arm}", "context": ["x"]}
    env |= {"resources": {"mails": {"b": 1}, "all_mails": "mails"}}
    limits = {"mails": {"at_most": 2, "per": "region"}, "all_mails": {"at_most": 1800}}
    summary = train(*task(market(6000, regions=1000), "table", env, limits))
    assert [c["violation"] <= 0 for c in summary["limits"]] == [True, True]
    assert summary["context_free"] < summary["mean_reward"] < summary["optimum"]
    plan = Policy("run").decide(market(8000, 1, 1000), {"mails": {"at_least": 1}}).rows
    mails = plan.group_by("region").agg((pl.col("arm") == "b").sum())["arm"]
    assert (mails.min(), mails.max(), mails.sum()) == (1, 2, 1800)
    with pytest.raises(CbwlcError, match=r"at_least 2 per region' for 'r\d+' cannot be met"):
        Policy("run").decide(market(20, 1, 20), {"mails": {"at_least": 2}})


def test_a_hard_stop_uses_known_costs_to_the_last_cent():
    env = envs.TableEnv(path=market(600), **KINDS["table"], **KNOWN, limits={"usd": {"at_most": 9}})
    used = Run(env, Recipe(model="linear", budget="hard_stop")).play()["limits"][0]["used"]
    assert 8.5 < used <= 9


def test_one_exhausted_customer_does_not_block_the_others(tmp_path):
    limits, prices = {"usd": {"at_most": 3, "per": "customer"}}, {"usd": {"a": 1, "b": 2}}
    bandit = Bandit(["a", "b"], 50, limits, prices=prices, budget="hard_stop", model="means")
    with pytest.raises(BudgetExhausted, match="what 'Ann' has left"):
        for _ in range(4):
            bandit.choose({"customer": "Ann"})
    bandit.save(tmp_path / "b.ckpt")
    bandit = Bandit.load(tmp_path / "b.ckpt")
    assert bandit.choose({"customer": "Bo"}).arm in "ab"
    standing = bandit.status()["limits"][0]
    assert (standing["group"], standing["used"], standing["groups"]) == ("Ann", 3, 2)
    with pytest.raises(CbwlcError, match="lacks the key 'customer'"):
        bandit.choose({})


def test_a_broken_group_limit_is_warned_of():
    bandit = Bandit(["a"], 50, {"usd": {"at_most": 3, "per": "who"}}, model="means")
    with pytest.warns(CbwlcWarning, match="broken in 1 of 1 groups: one who has used 4"):
        bandit.learn(bandit.choose({"who": "x"}).id, 1, {"usd": 4})


def lengthened(wide):
    parts = [
        wide.with_row_index("case").select(
            "case", "x", model=pl.lit(arm), quality=f"gain_{arm}", cost=f"price_{arm}"
        )
        for arm in "ab"
    ]
    return pl.concat(parts).sort("case")


LONG = {"id": "case", "arm": "model", "reward": "quality", "resources": {"usd": "cost"}}


def test_a_long_table_is_the_wide_one():
    wide, rows = market(50), torch.arange(50)
    keys = {"arms": ["a", "b"], "reward": "gain_{arm}", "resources": {"usd": "price_{arm}"}}
    long = envs.TableEnv(path=lengthened(wide), **LONG)
    assert long.encoder.names == ["x"]
    assert torch.equal(long.outcomes_of(rows), envs.TableEnv(path=wide, **keys).outcomes_of(rows))
    assert envs.TableEnv(path=lengthened(wide)[1:], **LONG).mask[0].tolist() == [False, True]
    with pytest.raises(CbwlcError, match=r"row 1, .*second row"):
        envs.TableEnv(path=pl.concat([lengthened(wide), lengthened(wide)[:1]]), **LONG)


def test_a_long_table_is_guessed_trained_and_decided(train, cbwlc):
    limits = {"usd": {"mean_at_most": 0.1}}
    train(*task(lengthened(market(600)), "table", LONG | {"known": ["usd"]}, limits))
    assert "id: case" in cbwlc("init", "data.csv").out
    plan = Policy("run").decide(lengthened(market(100, 1))).rows
    assert plan["case"].to_list() == list(range(100))
    assert plan["model"].to_list() == plan["arm"].to_list()
    assert 9.5 < plan["cost"].sum() <= 10 + 1e-9


@pytest.mark.parametrize("spelling", ["NA", "null", "?", "n/a"])
def test_a_missing_arm_is_no_arm_unless_it_is_listed(spelling):
    keys = {"path": {"arm": ["a", "b", spelling], "y": [1, 0, 1]}, "arm": "arm", "reward": "y"}
    keys |= {"propensity": "uniform", "missing_outcomes": "drop"}
    assert envs.LoggedEnv(**keys).facts()["rows_dropped"] == 1
    assert envs.LoggedEnv(**keys, arms=["a", "b", spelling]).facts()["rows_dropped"] == 0


def test_init_takes_roles_and_train_warns_of_leaks_by_the_real_ones(cbwlc):
    rng = np.random.default_rng(0)
    sent, gave = rng.random((2, 1000)) < [[0.5], [0.3]]
    columns = {"sent": sent, "sent_big": sent & (rng.random(1000) < 0.4), "gave": gave}
    columns |= {"amount": gave * rng.integers(1, 90, 1000), "age": rng.integers(20, 70, 1000)}
    pl.DataFrame(columns).cast(pl.Int64).write_csv("past.csv")
    text = cbwlc("init", "past.csv", "env.reward=amount", "env.arm=sent").out
    assert yaml.safe_load(text)["env"]["context"] == ["age"]
    assert "Read as number (env.types changes that): age" in text
    assert [line.split(":")[0] for line in text.splitlines() if "BLIND" in line] == ["  propensity"]
    Path("task.yaml").write_text(text)
    quick = "model=means", "final_fit=false", "game.block=50"
    said = cbwlc("train", "task.yaml", "env.context=[age,gave,sent_big]", *quick).err
    assert "'gave' gives away the outcome" in said
    assert "differ from the others in 'sent_big'" in said
    assert "'age'" not in said


def test_a_full_table_is_checked_for_leaks_too():
    frame = market(300).with_columns(best=pl.col("gain_b") > pl.col("gain_a"))
    env = envs.TableEnv(path=frame, arms=["a", "b"], reward="gain_{arm}", context=["x", "best"])
    with pytest.warns(CbwlcWarning, match="'best' gives away the best arm") as said:
        env.warn_of_leaks()
    assert len(said) == 1


def test_a_tiny_miss_is_printed_so_that_it_shows():
    limit = {"kind": "mean_at_most", "bound": 0.3, "used": 0.300003, "violation": 3e-6}
    assert words.limit_cells(limit) == ("0.300003", "at most 0.3 a round", "broken by 0.001%")
