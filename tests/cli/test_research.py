"""What a paper needs: paired rounds, regret, baselines, a sweep's report, and own parts."""

import json
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cbwlc_torch import Limit, Outcome, Problem, Recipe, Run, Setup, envs
from cbwlc_torch.checks import check_dual
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.duals import VirtualQueue
from cbwlc_torch.game.baselines import BASELINES
from cbwlc_torch.live.store.definition import parts_of
from cbwlc_torch.primals import Primal
from cbwlc_torch.reports.comparisons import slope
from cbwlc_torch.runs import experiment

ROOT = Path(__file__).parents[2]
SIMULATORS = [
    path.stem for path in sorted((ROOT / "conf/env").iterdir()) if "path:" not in path.read_text()
]


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_seed_gives_the_same_rounds_whatever_the_block_length(name):
    def rounds(block):
        env, seen = experiment.build_env(compose([f"env={name}", "horizon=120"])), []
        while env.position < env.length:
            drawn, space = env.draw(block), env.problem.space
            arm = torch.ones(len(drawn.rows), dtype=torch.int64)
            arm = arm if space is None else torch.zeros(len(arm), 2, dtype=torch.float64)
            seen.append(torch.cat([drawn.shown(env.problem), env.play(drawn, arm).outcomes], 1))
        return torch.cat(seen)

    assert torch.equal(rounds(1), rounds(50))


def test_a_logs_replay_keeps_the_same_rows_whatever_the_block_length():
    rng = np.random.default_rng(0)
    arm = rng.random(600) < 0.7
    log = {"arm": arm.astype(int), "y": rng.random(600), "p": np.where(arm, 0.7, 0.3)}

    def kept(block):
        env, rows = envs.LoggedEnv(path=log, arm="arm", reward="y", propensity="p"), []
        while env.position < env.length:
            drawn = env.draw(block)
            rows += drawn.rows[env.play(drawn, torch.ones_like(drawn.rows)).kept].tolist()
        return rows

    assert kept(1) == kept(7) and len(kept(1)) > 100


class Second(Primal):
    def probabilities(self, scores):
        return torch.eye(scores.shape[1])[1].expand_as(scores)


def test_expected_regret_counts_the_played_arms_means():
    # The best mix earns (0.9 + 0.5) / 2, so always playing the second arm loses 0.2 a round.
    env = envs.Knapsacks(rewards=(0.9, 0.5), uses={"wood": (0.8, 0.2)}, bound=0.5, horizon=400)
    summary = (run := Run(env, Recipe("means", Second))).play()
    assert summary["expected_regret"] == pytest.approx(80, abs=1e-3) != summary["regret"]
    curves = run.curves()
    assert curves["regret/expected"] == pytest.approx([0.2 * t for t in curves["round"]], abs=1e-3)
    assert curves["regret/total"][-1] == pytest.approx(summary["regret"])
    assert curves["violation/wood/mean_at_most"][-1] == pytest.approx(
        400 * summary["limits"][0]["violation"]
    )


def test_a_table_has_no_expected_regret():
    env = envs.LabelsEnv(path={"y": ["a", "b"] * 10}, label="y")
    assert Run(env, Recipe("means")).play()["expected_regret"] is None


# By default the queue is counted in paces, 1.25 * 4, over sqrt(100). A `patience` that is given
# divides it in units of the largest use, and the pace's price is a quarter of that.
@pytest.mark.parametrize(("patience", "price"), [(None, 0.5), (10, 0.125 / 4)])
def test_the_virtual_queue_by_hand(patience, price):
    limits = (Limit("usd", "mean_at_most", 0.5),)
    problem = Problem(("a",), 100, resources=(Outcome("usd", 0, 2),), limits=limits)
    dual = VirtualQueue(Setup(problem, eta=5), patience=patience)
    # Uses of 0, 2 and 1.5, in units of the largest, leave the queue at 0, 0.75 and 1.25.
    for use in (0, 2, 1.5):
        dual.learn(torch.tensor([1 - use / 0.5], dtype=torch.float64), 1)
    assert (5 * dual.weights()[0]).item() == pytest.approx(price)
    check_dual(VirtualQueue)


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_is_the_same_by_name_as_by_its_file_and_learns(name):
    from_file, by_name = experiment.build_recipe(compose([f"preset={name}"])), Recipe(preset=name)
    assert parts_of(from_file.to_plain()) == parts_of(by_name.to_plain())
    summary = Run(envs.Knapsacks(horizon=1500), by_name).play()
    assert summary["expected_regret"] < 0.15 * 1500 * summary["optimum"]
    worst = max(limit["relative_violation"] for limit in summary["limits"])
    assert worst <= (0 if name.endswith("cbwk") else 0.08)
    assert Recipe("means", preset=name).model == "means"


@pytest.mark.slow
def test_the_shipped_experiment_has_every_baseline(cbwlc):
    stated = yaml.safe_load((ROOT / "conf/experiment/baselines.yaml").read_text())
    assert stated["hydra"]["sweeper"]["params"]["preset"].split(",") == ["none", *BASELINES]
    cbwlc(
        *shlex.split(
            "train -m experiment=baselines env=knapsacks seed=0 horizon=40 hydra.sweep.dir=s"
        )
    )
    cbwlc("report", "s")
    methods = pl.read_csv("s/report/paired.csv")["method"]
    assert methods.to_list() == [f"preset={name}" for name in BASELINES]


def test_the_slopes_interval_is_the_jackknifes():
    # Without each of two seeds the slopes are 1 and 0, so the standard error is a half.
    found, reach = slope(np.array([10, 1000]), np.array([[1.0, 1.0], [1.0, 100.0]]))
    assert (found, reach) == pytest.approx((np.log(50.5) / np.log(100), 12.706 / 2), rel=1e-4)
    assert slope(np.array([10, 1000]), np.array([[1.0, -1.0]])) == (None, None)


def test_a_sweeps_report_has_pairs_slopes_bands_and_files(cbwlc):
    words = "env=knapsacks model=means primal=greedy,ucb horizon=60,120 seed=0,1 logger=none"
    cbwlc("train", "-m", *words.split(), "hydra.sweep.dir=s")
    assert "fits 0 of" in cbwlc("report", "s", "--baseline", "primal=x", status=2).err
    cbwlc("report", "s", "--baseline", "primal=ucb")
    # The jobs go by primal, horizon and seed.
    regret = [json.loads(Path(f"s/{n}/summary.json").read_text())["regret"] for n in range(8)]
    gaps = np.subtract(regret[2:4], regret[6:8])
    (pair,) = pl.read_csv("s/report/paired.csv").filter(task="horizon=120").to_dicts()
    assert (pair["method"], pair["baseline"]) == ("primal=greedy", "primal=ucb")
    assert [pair["regret"], pair["regret_ci"]] == pytest.approx(
        [gaps.mean(), 12.7062 * abs(gaps[0] - gaps[1]) / 2], rel=1e-4
    )
    assert pl.read_csv("s/report/slopes.csv")["of"].to_list() == ["expected_regret"] * 2
    last = pl.read_csv("s/report/curves.csv").filter(method="primal=ucb", curve="regret/total")[-1]
    assert last["mean"].item() == pytest.approx(np.mean(regret[6:8]))
    events = EventAccumulator("s/report/tensorboard/horizon_120-primal_ucb").Reload()
    assert events.Scalars("regret/total")[-1].value == pytest.approx(last["mean"].item())
    assert Path("s/report/expected_regret_horizon_120.pdf").read_bytes().startswith(b"%PDF")
    page = Path("s/report.html").read_text()
    assert all(t in page for t in ("Paired differences", "Violation of the cap on wood", "Slope"))


@pytest.fixture
def own_parts(cbwlc):
    shutil.copytree(ROOT / "examples" / "own_parts", ".", dirs_exist_ok=True)
    yield runpy.run_path("parts.py", run_name="__main__")
    sys.modules.pop("parts", None)


def test_the_example_of_own_parts_sweeps_as_it_says(cbwlc, own_parts):
    for line in re.findall(r"cbwlc (.*)", own_parts["__doc__"].replace("\\\n", "")):
        cbwlc(*line.replace("0,1,2", "0 horizon=400 model=linear logger=none").split())
    means = pl.read_csv("sweep/report/means.csv")
    # Beds given at random lose 0.063 a round.
    assert len(means) == 4 and means["expected_regret"].max() < 0.04 * 400


def test_an_env_gets_the_limits_and_says_what_it_lacks(cbwlc, train, own_parts):
    own = ["--config-dir", "conf", "env=clinic", "model=means", "logger=none"]
    (limit,) = train(*own, "horizon=100", "budget.limits.beds.at_most=5")["limits"]
    assert (limit["kind"], limit["bound"]) == ("at_most", 5) and limit["used"] <= 5
    Path("bare.py").write_text(
        "from parts import Clinic\n"
        "class Fixed(Clinic):\n    def __init__(self): super().__init__(30)\n"
        "class Needy(Clinic):\n    def __init__(self, beds): pass\n"
    )
    assert train(*own, "env._target_=bare.Fixed", folder="fixed")["rounds"] == 30
    for more, message in (
        ("env._target_=bare.Fixed horizon=9", "Fixed takes no `horizon`"),
        ("env._target_=bare.Needy", "missing a required argument: 'beds'"),
        ("env._target_=bare.Needy env.beds=1", "Needy has no `problem`"),
    ):
        assert message in cbwlc("train", *own, *more.split(), status=2).err
