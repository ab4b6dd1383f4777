"""The policy that is fitted on a whole log, and what the log says of it."""

import itertools
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import pytest
import torch
from conftest import campaign, campaign_means

from cbwlc_torch import Bandit, CbwlcError, CbwlcWarning, Policy, Recipe, Run, envs
from cbwlc_torch.offline.estimates.assessment import assess
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.support import unsupported_share
from cbwlc_torch.offline.final_fit import FinalFit
from cbwlc_torch.offline.fitting.steps import Binned, find_steps
from cbwlc_torch.training.checkpointing import SignalCheckpoint

QUICK = Recipe(model={"effort": 30})


def fitted(data, recipe=QUICK, **keys):
    env = envs.LoggedEnv(path=data, arm="arm", reward="y", propensity="uniform", **keys)
    fit = FinalFit(Run(env, recipe))
    shares = list(fit.steps())
    assert shares == sorted(shares)
    return fit


def coins(rows, means, seed=0):
    rng = np.random.default_rng(seed)
    x, arm = rng.uniform(0, 1, (rows, 3)), rng.integers(2, size=rows)
    y = rng.random(rows) < means(x)[np.arange(rows), arm]
    return {"a": x[:, 0], "b": x[:, 1], "c": x[:, 2], "arm": arm, "y": y}


def test_the_summary_holds_the_truth_and_the_report_shows_it(campaign_run, cbwlc):
    policy = json.loads((campaign_run / "run" / "summary.json").read_text())["policy"]
    new = campaign(5000, seed=5)
    arm = Policy(campaign_run / "run").decide(new).rows["arm"]
    index = arm.replace_strict(["none", "letter", "gift"], [0, 1, 2]).to_numpy()
    truth = campaign_means(new["age"].to_numpy())[np.arange(5000), index].mean()
    assert policy["reward"]["low"] < truth < policy["reward"]["high"]
    assert truth > 0.30  # the optimum is 0.314, and the best fixed mix earns 0.18
    assert policy["context_free"]["low"] < 0.18 < policy["context_free"]["high"]
    assert policy["gain"]["low"] > 0.08
    curve = policy["frontier"]["letters"]
    assert curve[0]["reward"]["high"] < curve[-1]["reward"]["low"]
    assert next(p for p in curve if p["bound"] == 0.4)["reward"] == policy["reward"]
    assert {rule["when"][0].split()[0] for rule in policy["rules"]["rules"]} == {"age"}
    assert policy["rules"]["given_up"]["mean"] < 0.03

    shutil.copytree(campaign_run / "run", "run")
    assert "is more than noise" in cbwlc("resume", "run").out
    cbwlc("report", "run")
    assert all(t in Path("run/report.html").read_text() for t in ("against budget", "a few rules"))


def test_a_strong_common_effect_lends_no_credit_to_differences_between_arms():
    fit = fitted(coins(20_000, lambda x: 0.1 + 0.7 * x[:, :1] + [0, 0.05]))
    predicted = fit.model.predict(fit.folds.log.contexts[torch.arange(2000)])[..., 0]
    assert predicted[:, 0].std() > 0.18
    assert (predicted[:, 1] - predicted[:, 0]).std() < 0.01
    assert fit.verdict["gain"]["low"] <= 0


@pytest.mark.parametrize("corner", list(itertools.product([False, True], repeat=2)))
def test_a_box_is_found_whole_on_either_side_of_its_first_cut(corner):
    generator, arm = torch.Generator().manual_seed(0), torch.zeros(4000, dtype=torch.long)
    context = torch.randint(10, (4000, 3), generator=generator) / 9
    box = ((context[:, :2] > 0.5) == torch.tensor(corner)).all(1)
    residual = box + 0.3 * torch.randn(4000, generator=generator)
    step = find_steps(Binned(context, torch.arange(4000)), arm, residual, torch.ones(4000))[0]
    assert {feature: above for feature, _, above in step.sides} == dict(enumerate(corner))
    assert (step.inside, step.outside) == pytest.approx((1, 0), abs=0.05)


def test_a_step_is_learned_as_a_step():
    def means(x):
        return 0.3 + ((x[:, :1] > 0.5) & (x[:, 1:2] < 0.5)) * np.array([0, 0.4])

    data = coins(8000, means)
    fit = fitted(data)
    predicted = fit.model.predict(fit.folds.log.contexts[torch.arange(8000)])[..., 0].numpy()
    # The best plane through this step is off by 0.08 on average.
    assert abs(predicted - means(np.c_[data["a"], data["b"]]))[:, 1].mean() < 0.025


@pytest.mark.parametrize("model", ["linear", "means", {"network": "torch.nn.Linear", "effort": 30}])
def test_the_final_fit_uses_the_runs_own_model(model):
    fit = fitted(coins(2000, lambda x: np.c_[x[:, 0], 1 - x[:, 0]]), Recipe(model=model))
    assert (fit.verdict["gain"]["low"] > 0.15) == (model != "means")


def test_a_killed_final_fit_ends_as_an_unbroken_one(campaign_run, cbwlc):
    calls, save = iter(range(10**6)), SignalCheckpoint.save_if_due

    def die_midway(checkpointer):
        save(checkpointer)
        if checkpointer.run.env.position == checkpointer.run.env.length and next(calls) == 8:
            checkpointer.save()
            raise KeyboardInterrupt

    job = "train", campaign_run / "task.yaml", "hydra.run.dir=run", "model.effort=200"
    with mock.patch.object(SignalCheckpoint, "save_if_due", die_midway):
        cbwlc(*job, status=130)
    assert torch.load("run/last.ckpt")["final"]["model"]["members"][0]["training"]
    cbwlc("resume", "run")
    whole, resumed = (
        json.loads((p / "run/summary.json").read_text()) for p in (campaign_run, Path())
    )
    assert resumed["policy"] == whole["policy"]


def test_learned_totals_are_true_and_strict_keeps_clear(campaign_run, train):
    new, limits = campaign(4000, seed=7), {"letters": None, "cost": {"at_most": 1200}}
    quick = campaign_run / "task.yaml", "model=linear", "game.block=20"
    train(*quick, "budget=strict")
    paced, strict = (
        Policy(run).decide(new, limits, confidence=0.5) for run in (campaign_run / "run", "run")
    )
    for decided in (paced, strict):
        true = decided.rows["arm"].replace_strict({"none": 0.0, "letter": 0.5, "gift": 3.0}).sum()
        assert decided.intervals["cost"][0] < true < decided.intervals["cost"][1]
    assert paced.totals["cost"] == pytest.approx(1200, abs=3)
    assert strict.intervals["cost"][1] == pytest.approx(1200, abs=8)
    assert strict.totals["cost"] < 1185
    assert "policy" not in train(*quick, "final_fit=false", folder="off")


def test_decide_uses_a_model_of_the_lagrangian_or_refuses(train):
    x = np.random.default_rng(0).normal(size=400)
    side = np.where(x > 0, "right", "left")
    pl.DataFrame({"x": x, "side": side, "fee": 1.0}).write_csv("d.csv")
    env = "env=labels", "env.path=d.csv", "env.label=side", "env.resources={usd:fee}"
    train(*env, "model=linear", "game.regress_on=lagrangian", "game.block=10")
    assert (Policy("run").decide({"x": x}).rows["arm"].to_numpy() == side).mean() > 0.9
    with pytest.raises(CbwlcError, match="learned only the Lagrangian"):
        Policy("run").decide({"x": x}, {"usd": {"at_most": 500}})
    with pytest.warns(CbwlcWarning, match="trained on this"):
        found = Policy("run").evaluate(path="d.csv", label="side", resources={"usd": "fee"})
    right = (Policy("run").decide({"x": x}).rows["arm"].to_numpy() == side).mean()
    assert found["reward"]["exact"] == dict.fromkeys(("mean", "low", "high"), pytest.approx(right))
    assert found["context_free"]["mean"] == pytest.approx(max(np.mean(x > 0), np.mean(x <= 0)))


def test_a_cautious_interval_by_hand():
    # Deviation 0.3 and skew 8/3, so the tail's side gains 2 (8/3) (2 z^2 + 1) / 6 * 0.3 / 10.
    found = Estimate.cautious(np.array([0.0] * 9 + [1]))
    assert (found.low, found.high) == pytest.approx((-0.0960, 0.2960 + 0.2315), abs=1e-4)


def test_rows_where_the_arm_had_no_chance_are_found_from_the_weights_and_widen_the_interval():
    rng = np.random.default_rng(0)
    x = rng.random(4000)
    arm = np.where(x < 0.7, rng.integers(3, size=4000), rng.integers(2, size=4000))
    data = {"x": x, "arm": arm, "p": np.where(x < 0.7, 1 / 3, 1 / 2), "y": (arm == 2) & (x < 0.7)}
    log, always = (
        envs.LoggedEnv(path=data, arm="arm", reward="y", propensity="p"),
        torch.full((4000,), 2),
    )
    assert unsupported_share(log, log.usable_rows, 0 * always) == 0
    with pytest.warns(CbwlcWarning, match="next to no chance"):
        found = assess(log, always, [])
    assert found["unsupported"] == pytest.approx(0.3, abs=0.05)
    assert found["reward"]["dr"]["low"] < 0.73


def test_a_bandits_log_says_what_its_guard_barred(tmp_path):
    bandit = Bandit(
        ["none", "mail"],
        400,
        {"mails": {"at_most": 100}},
        prices={"mails": {"mail": 1}},
        model="means",
        primal={"name": "greedy", "epsilon": 1},
        budget="hard_stop",
        log=tmp_path / "log.jsonl",
    )
    for round_ in range(400):
        bandit.learn(bandit.choose({"x": round_ % 7}).id, round_ % 2)
    lines = [json.loads(line) for line in (tmp_path / "log.jsonl").read_text().splitlines()]
    assert (lines[-1]["available"], lines[-1]["barred_by_budget"]) == (["none"], ["mail"])
    keys = {"arm": "arm", "reward": "reward", "propensity": "propensity", "context": "x"}
    log = envs.LoggedEnv(path=tmp_path / "log.jsonl", available="available", **keys)
    mail = torch.full((400,), log.problem.arms.index("mail"))
    assert (
        unsupported_share(log, log.usable_rows, mail) == sum("available" in n for n in lines) / 400
    )
