"""What users stored with a release, or wrote against its manual, goes on working."""

import json
import shutil
from pathlib import Path

import numpy as np
import own_parts
import polars as pl
import pytest
import torch

from cbwlc_torch import Bandit, Policy, Recipe, Run, checks
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.live import saving
from cbwlc_torch.migrations import games
from cbwlc_torch.runs import checkpoints, experiment

STORED = Path(__file__).parent.parent / "checkpoints"
FACTS = {
    record.parent / key: facts
    for record in sorted(STORED.glob("v*/facts.json"))
    for key, facts in json.loads(record.read_text()).items()
}


def stored(state=""):
    paths = [path for path in FACTS if path.parent.name.startswith(state)]
    return pytest.mark.parametrize("path", paths, ids=lambda p: str(p.relative_to(STORED)))


@stored()
def test_the_books_are_exact_and_the_model_predicts_as_it_did(path):
    game, facts = checkpoints.read(path, trust=True).game(), FACTS[path]
    ledger = game.budget.ledger
    assert [ledger.rounds, ledger.totals, ledger.held] == facts["books"]
    assert game.payoff.prices == facts["prices"]

    context = torch.zeros(3, game.problem.features)
    context[:, 0] = torch.tensor([-0.5, 0.0, 0.5])
    now, then = game.estimate(context)[0].numpy(), np.array(facts["predicted"])
    # The noise of training: the standard error of an arm's mean, at the most that it can be.
    state = torch.load(path / "last.ckpt" if path.is_dir() else path)["game"]
    plays = state.get("primal.counts", torch.zeros(len(then[0]))).numpy()
    if not plays.any():
        plays = np.full(len(then[0]), ledger.observed / len(then[0]))
    spans = np.array([outcome.span for outcome in game.problem.outcomes])
    assert (abs(now - then) <= spans / 2 / np.sqrt(plays[:, None] + 1)).all()
    # And that is no licence to forget: well-known arms stay close, each to its own size.
    known = plays >= 30
    assert now[:, known] == pytest.approx(then[:, known], rel=0.12, abs=1e-9)


@stored("interrupted")
def test_an_interrupted_run_resumes_with_its_decisions(cbwlc, path):
    shutil.copytree(path, "run")
    cbwlc("resume", "run", "--trust")
    decisions = pl.read_parquet("run/decisions.parquet")
    rounds, totals, _ = FACTS[path]["books"]
    assert decisions[:rounds, 4:].sum().row(0) == pytest.approx(totals)
    summary = json.loads(Path("run/summary.json").read_text())
    assert rounds < len(decisions) == summary["rounds"] == summary["horizon"]
    assert summary["total_reward"] == pytest.approx(decisions["reward"].sum())


@stored("finished")
def test_a_finished_run_decides_reports_and_serves(cbwlc, path):
    shutil.copytree(path, "run")
    cbwlc("report", "run")
    assert "reward per round" in cbwlc("resume", "run", "--trust").out
    row = dict.fromkeys(("chars", "lines", "distance_km", "age", "x0"), 3.0)
    policy = Policy("run", trust=True)
    lifted = {limit.resource: None for limit in policy.problem.limits}
    assert policy.decide([row] * 5, lifted).rows["arm"][0] in policy.problem.arms
    bandit = Bandit.load("run", trust=True)
    bandit.new_period(1000)
    assert bandit.choose(row).arm in bandit.arms


@pytest.mark.parametrize("model", ["mlp", "linear", "ogd", "neural_linear", "means", "finite"])
def test_a_finished_run_warms_a_new_one(model):
    earlier = STORED / "v1" / "finished" / model
    sizes = ["model.hidden=[4]"] * (model in ("mlp", "neural_linear"))
    job = ["env.context=[chars,lines]", "horizon=100", f"model={model}", *sizes]
    cold, warm = (
        experiment.build_run(compose(job + more)).game for more in ([], [f"warm_start={earlier}"])
    )
    context = torch.ones(1, warm.problem.features)
    taught = checkpoints.read(earlier).game().estimate(context)[0]
    assert torch.allclose(warm.estimate(context)[0], taught, atol=1e-3)
    assert not torch.allclose(cold.estimate(context)[0], taught, atol=0.05)


@stored("live")
def test_a_live_bandit_takes_its_waiting_feedback_and_keeps_its_cap(path, tmp_path):
    bandit, before = Bandit.load(path, trust=True), FACTS[path]["status"]
    status = bandit.status()
    status["limits"] = [
        {key: now[key] for key in then}
        for now, then in zip(status["limits"], before.get("limits", ()), strict=False)
    ]
    assert {key: status[key] for key in before} == before
    for waiting in range(200, 205):
        bandit.learn(waiting, 1, {"usd": 1})
    assert bandit.status()["held"]["usd"] == pytest.approx(0, abs=1e-9)
    assert bandit.status()["used"]["usd"] == pytest.approx(before["used"]["usd"] + 5)
    bandit.save(tmp_path / "again.ckpt")
    bandit, rng = Bandit.load(tmp_path / "again.ckpt", trust=True), np.random.default_rng(1)
    last = 390 if path.stem == "hard_stop" else 400  # it stops once the worst case might not fit
    for expected_id in range(205, last):
        x = rng.normal()
        choice = bandit.choose({"x": x})
        large = choice.arm == "large"
        assert choice.id == expected_id
        bandit.learn(choice.id, 0.5 + large * 0.4 * np.tanh(x), {"usd": 0.75 * (1 + 2 * large)})
    # Without the context the arms earn alike, so nothing says that the dear one must be played.
    least = before["used"]["usd"] + 140 if path.stem in ("means", "finite") else 450
    assert least < bandit.status()["used"]["usd"] <= 600 * (1.05 if path.stem == "own" else 1)


def test_a_stores_snapshot_of_format_2_opens():
    path = STORED / "v2" / "live" / "mlp.ckpt"
    game = saving.player_from(saving.thawed(path.read_bytes())).game
    assert game.budget.ledger.rounds == 205
    assert game.oracle.members[0].mixture.is_retired


def test_the_fold_models_of_a_final_fit_get_mixtures_and_those_there_stay():
    old = {"teacher.blend.trust": torch.ones(2, 2)}
    new = {"blend.trust": torch.ones(1, 2), "mixture.is_retired": torch.tensor(False)}
    games.upgrade_parts({"final": {"members": [{"oracles": [old, new]}]}})
    assert old["teacher.mixture.is_retired"]
    assert old["teacher.mixture.pull"].tolist() == [0, 0]
    assert not new["mixture.is_retired"]


def test_a_users_name_like_an_oracles_entry_is_left_as_it_is():
    levels = {"blend.trust": {"low": 0}, "topic": {"blend.trust": 1}}
    games.upgrade_parts({"encoder": {"levels": levels}})
    assert levels == {"blend.trust": {"low": 0}, "topic": {"blend.trust": 1}}


def test_a_users_own_parts_pass_the_checks_and_play_together():
    checks.check_oracle(own_parts.SignMeans)
    checks.check_primal(own_parts.Softmax)
    checks.check_dual(own_parts.Thermostat)
    parts = own_parts.SignMeans, own_parts.Softmax, own_parts.Thermostat, own_parts.Even
    summary = Run(own_parts.Doors(), Recipe(*parts)).play()
    assert summary["mean_reward"] > 0.52  # the best fixed mix earns 0.38
    assert summary["limits"][0]["used"] <= 0.4


@pytest.mark.parametrize(
    "own",
    [
        {"model": own_parts.SignMeans},
        {"primal": own_parts.Softmax},
        {"dual": own_parts.Thermostat},
        {"budget": own_parts.Even},
    ],
    ids=lambda own: next(iter(own)),
)
@pytest.mark.filterwarnings("ignore:The limit")  # the user's budget has no guard, and may just miss
def test_each_of_a_users_parts_works_among_the_built_in_ones(own):
    summary = Run(own_parts.Doors(), Recipe(**{"model": "linear", **own})).play()
    assert summary["mean_reward"] > 0.5
    assert summary["limits"][0]["used"] <= 0.41


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("v*/policies/*")), ids=lambda p: str(p.relative_to(STORED))
)
def test_a_saved_policy_predicts_as_it_did_and_decides_reports_and_serves(cbwlc, path):
    shutil.copytree(path, "run")
    policy, new = Policy("run"), {"age": [-1.0, 0.0, 1.0]}
    for name, then in json.loads((path / "predicted.json").read_text()).items():
        assert policy.predict(new)[name].to_list() == pytest.approx(then, abs=1e-4)
    assert policy.summary["proved"] and "more than noise" in repr(policy)
    assert str(policy.decide(new).rows["arm"][2]) == "1"
    cbwlc("report", "run")
    assert Bandit.load("run", horizon=100).choose({"age": 1.0}).arm in ("0", "1")
