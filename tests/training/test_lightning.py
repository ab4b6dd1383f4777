"""A researcher's habits: their own Trainer, loggers, networks, optimisers and Hydra's ways."""

import copy
import functools
import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import own_parts
import polars as pl
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from cbwlc_torch import (
    Bandit,
    CbwlcError,
    Outcome,
    Policy,
    Problem,
    Recipe,
    Run,
    budgets,
    checks,
    envs,
    oracles,
)
from cbwlc_torch.training import BanditModule

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)
X = np.random.default_rng(0).normal(size=400)
SIDES = {"x": X, "side": np.where(X > 0, "right", "left")}
TINY = "env=knapsacks", "horizon=200", "model=means"


def fit(ckpt_path=None, **options):
    module = BanditModule(
        Run(envs.LabelsEnv(path=SIDES, label="side"), Recipe({"effort": 30}, block=3))
    )
    defaults = {
        "max_epochs": -1,
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    lightning.Trainer(**defaults | options).fit(module, ckpt_path=ckpt_path)
    return module.run


@pytest.mark.parametrize("when", [{"every_n_epochs": 40}, {"every_n_train_steps": 55}])
@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.filterwarnings("ignore:Be aware that when using")
@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual")
def test_a_users_trainer_logs_checkpoints_and_continues_exactly(tmp_path, when):
    saver = ModelCheckpoint(tmp_path, save_top_k=-1, **when)
    whole = fit(logger=CSVLogger(tmp_path), callbacks=[saver])
    logged = pl.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert (len(logged), logged["step"][-1]) == (100, 400)
    assert logged["reward/mean"][-1] == whole.summary()["mean_reward"]
    first = min(tmp_path.glob("*.ckpt"))
    assert Bandit.load(first).status()["rounds"] < 400
    resumed = fit(first, enable_checkpointing=False)
    assert checks._same(resumed.game.state_dict(), whole.game.state_dict())
    assert Policy(first).decide({"x": [-2.0, 2]}).rows["arm"].to_list() == ["left", "right"]


@pytest.mark.filterwarnings("ignore:Be aware that when using")
@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual")
def test_a_trainers_checkpoint_from_before_the_neighbours_continues(tmp_path):
    fit(callbacks=[ModelCheckpoint(tmp_path, every_n_epochs=10)], max_epochs=10)
    content = torch.load(path := next(tmp_path.glob("*.ckpt")))
    state = content["state_dict"]
    content["state_dict"] = {key: state[key] for key in state if ".mixture." not in key}
    assert len(content["state_dict"]) < len(state)
    torch.save(content, path)
    assert fit(path, enable_checkpointing=False).rounds == 400


def test_a_mixed_precision_plays_and_another_is_refused():
    assert fit(precision="bf16-mixed", enable_checkpointing=False).summary()["mean_reward"] > 0.85
    with pytest.raises(CbwlcError, match="not 64-true"):
        fit(precision=64, enable_checkpointing=False)


def test_early_stopping_ends_the_run():
    stopper = EarlyStopping("reward/recent", mode="max", patience=5)
    assert 20 < fit(callbacks=[stopper], enable_checkpointing=False).rounds < 200


@pytest.mark.parametrize("budget", ["paced", "hard_stop"])
def test_steps_of_many_blocks_play_and_log_as_steps_of_one(tmp_path, budget):
    def fitted(rounds_a_step):
        run = Run(envs.Knapsacks(horizon=1500), Recipe("means", budget=budget, block=5))
        logger = CSVLogger(tmp_path / str(rounds_a_step))
        quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        trainer = lightning.Trainer(
            max_epochs=-1, logger=logger, enable_checkpointing=False, **quiet
        )
        trainer.fit(BanditModule(run, rounds_a_step=rounds_a_step))
        logged = pl.read_csv(Path(logger.log_dir, "metrics.csv")).drop("speed/rounds_per_second")
        return trainer.global_step, logged, run.game.state_dict()

    (steps, logged, state), (fewer, also_logged, same_state) = fitted(0), fitted(10)
    assert fewer < 0.75 * steps
    assert logged.equals(also_logged)
    assert checks._same(state, same_state)


def test_loggers_callbacks_and_trainer_come_from_the_config(train):
    stopper = "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:reward/recent,mode:max}"
    assert train(*TINY, "logger=csv", f"callbacks.stop={stopper}")["stopped_early"]
    assert "price/wood/mean_at_most" in next(Path("run").rglob("metrics.csv")).read_text()
    assert (
        train(*TINY, "logger=none", "trainer.max_steps=7", "game.block=2", folder="b")["rounds"]
        == 14
    )
    assert not list(Path("b").glob("events.*"))
    assert (
        json.loads(Path("b/provenance.json").read_text())["libraries"]["torch"][:3]
        == torch.__version__[:3]
    )


def test_mlflow_gets_the_figures_whatever_the_rank(tmp_path):
    ranks = {"SLURM_PROCID": "1", "SLURM_NTASKS": "2", "SLURM_JOB_ID": "7", "RANK": "1"}
    command = sys.executable, "-m", "cbwlc_torch", "train", *TINY, "game.block=50", "logger=mlflow"
    environment = os.environ | ranks
    subprocess.run([*command, "hydra.run.dir=run"], cwd=tmp_path, env=environment, check=True)
    assert next(tmp_path.rglob("metrics/reward/mean")).read_text().split()[2::3][-1] == "200"


class Pretrained(nn.Module):
    seen = None

    def __init__(self, out_features):
        super().__init__()
        self.frozen = nn.Sequential(nn.Conv2d(1, 2, 2), nn.BatchNorm2d(2), nn.Flatten())
        self.frozen.requires_grad_(False)
        self.idle, self.middle, self.head = (
            nn.Linear(1, 1),
            nn.Linear(4, 4),
            nn.Linear(4, out_features),
        )

    def forward(self, images):
        Pretrained.seen = images
        return self.head(self.middle(self.frozen(images / 255)))


@pytest.mark.parametrize("rates", [None, {"middle": 0}])
def test_raw_inputs_arrive_untouched_and_frozen_parts_stay_frozen(rates):
    images = np.random.default_rng(0).integers(256, size=(100, 1, 2, 3))
    env = envs.LabelsEnv(path={"image": images, "y": images[:, 0, 0, 0] > 128}, label="y")
    run = Run(env, Recipe({"network": Pretrained, "rates": rates, "effort": 50}))
    network = run.game.oracle.members[0].network.network
    before = copy.deepcopy(network.state_dict())
    run.play()
    changed = {k.split(".")[0] for k, v in network.state_dict().items() if not v.equal(before[k])}
    assert changed == ({"head"} if rates else {"head", "middle"})
    run.game.estimate(env.contexts[torch.arange(5)])
    assert Pretrained.seen.equal(torch.from_numpy(images[:5]))


def test_ids_get_embeddings_and_init_suggests_them(cbwlc, train):
    rng = np.random.default_rng(0)
    user = rng.integers(200, size=4000)
    pl.DataFrame(
        {"user": [f"u{u}" for u in user], "label": rng.integers(3, size=200)[user]}
    ).write_csv("t.csv")
    Path("task.yaml").write_text(cbwlc("init", "t.csv", "env.context=[user]").out)
    assert yaml.safe_load(Path("task.yaml").read_text())["env"]["types"] == {"user": "id"}
    assert train("task.yaml")["mean_reward"] > 0.85  # trying each user's arms in turn earns 0.95


TRAINING_OPTIONS = [
    {
        "optimizer": functools.partial(torch.optim.SGD, lr=0.1, momentum=0.9),
        "loss": nn.HuberLoss(delta=0.5),
    },
    {"optimizer": {"_target_": "torch.optim.LBFGS", "max_iter": 2}, "loss": "torch.nn.MSELoss"},
    {
        "scheduler": {
            "_target_": "torch.optim.lr_scheduler.OneCycleLR",
            "max_lr": 0.01,
            "total_steps": 150,
        }
    },
    {"scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau, "loss": nn.BCEWithLogitsLoss},
]


@pytest.mark.parametrize("options", TRAINING_OPTIONS)
def test_any_optimiser_scheduler_and_loss_resumes_exactly(tmp_path, options):
    def play(bandit, rows):
        for row in rows:
            choice = bandit.choose({"x": X[row]})
            bandit.learn(choice.id, float(choice.arm == SIDES["side"][row]))
        return bandit.choose({"x": 0.1}), bandit.status()

    bandit = Bandit(["left", "right"], 400, model=options | {"hidden": [4]})
    play(bandit, range(40))
    bandit.save(tmp_path / "b.ckpt")
    assert play(Bandit.load(tmp_path / "b.ckpt"), range(40, 60)) == play(bandit, range(40, 60))


class Descending(oracles.Oracle):
    saved = ("optimiser",)

    def __init__(self, setup):
        super().__init__(setup)
        self.table = nn.Parameter(torch.zeros(self.arms, len(self.targets)))
        self.optimiser = torch.optim.SGD(self.parameters(), 0.3, momentum=0.3)

    def predict(self, context):
        return self.table.expand(len(context), -1, -1)

    def learn(self, context, arm, outcomes):
        self.optimiser.zero_grad()
        (self.table[arm] - outcomes).square().mean().backward()
        self.optimiser.step()


class Forgetful(Descending):
    saved = ()

    def __init__(self, setup):
        super().__init__(setup)
        self.optimiser = torch.optim.Adam(self.parameters(), 0.05)


def test_backward_just_works_and_an_unsaved_optimiser_is_caught():
    checks.check_oracle(Descending)
    with pytest.raises(AssertionError, match="state_dict"):
        checks.check_oracle(Forgetful)


class InNumpy(envs.Env):
    def __init__(self, saves=True):
        super().__init__()
        self.problem, self.length = Problem(("a", "b"), 200, 1, Outcome("reward", 0, 1)), 200
        self.rng = None if saves else np.random.default_rng(0)

    def draw(self, wanted):
        rows = np.arange(self.position, min(self.position + wanted, 200))
        context = self.rng.normal(size=len(rows)) if self.rng else X[rows]
        return envs.Rounds(context[:, None].astype(np.float16), None, rows, wanted)

    def play(self, rounds, arm):
        self.position += len(arm)
        return envs.Feedback((arm[:, None] == (rounds.context > 0)).astype(np.longdouble))


def test_an_env_may_give_numpy_arrays_and_its_lost_state_is_caught():
    assert Run(InNumpy(), Recipe("linear")).play()["mean_reward"] > 0.8
    for make in (InNumpy, own_parts.Doors, envs.Knapsacks):
        checks.check_env(make)
    with pytest.raises(AssertionError, match="state_dict"):
        checks.check_env(lambda: InNumpy(saves=False))


def test_budgets_pass_their_check_and_lost_state_is_caught():
    class Counting(budgets.Paced):
        calls = 0

        def target(self, account):
            self.calls += 1
            return super().target(account) + 1e-6 * self.calls

    for kind in (budgets.Paced, budgets.Strict, budgets.HardStop, own_parts.Even):
        checks.check_budget(kind)
    with pytest.raises(AssertionError, match="state_dict"):
        checks.check_budget(Counting)


def test_the_cnn_example_beats_the_linear_model():
    found = runpy.run_path(Path(__file__).parent.parent.parent / "examples" / "digits_cnn.py")[
        "main"
    ]()
    assert found["CNN"] > found["linear"]


def test_hydras_habits(cbwlc, train):
    pl.DataFrame(SIDES).write_csv("d.csv")
    Path("base.yaml").write_text("env: {path: d.csv, label: side}\nhorizon: 50\nseed: 3\n")
    Path("child.yaml").write_text("defaults: [base, override /model: means, _self_]\nseed: 4\n")
    config = yaml.safe_load(
        cbwlc("train", "-cd", ".", "--config-name", "child", "--cfg", "job").out
    )
    assert (config["horizon"], config["seed"], config["model"]["_target_"][-5:]) == (50, 4, "Means")
    overrides = (
        "env.path=d.csv",
        "hydra.job.chdir=true",
        "~seed",
        "device=cpu:0",
        "primal._convert_=all",
    )
    assert train("child.yaml", *overrides)["rounds"] == 50
    assert "complete -o" in cbwlc("train", "-sc", "install=bash").out
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COMP_LINE", "cbwlc model=li")
        assert cbwlc("train", "-sc", "query=bash").out.split() == ["model=linear"]


def test_a_job_is_its_whole_config(cbwlc):
    Path("my/experiment").mkdir(parents=True)
    for name, greed in (("bold", 100), ("shy", 0.01)):
        Path(f"my/experiment/{name}.yaml").write_text(
            f"# @package _global_\nprimal: {{greed: {greed}}}"
        )
    sweep = "train", "-m", *TINY, "game.block=20", "--config-dir", "my", "+experiment=bold,shy"
    cbwlc(*sweep, "seed=0,1", "hydra.sweep.dir=a", "hydra.sweep.subdir=${primal.greed}/${seed}")
    cbwlc("report", "a")
    page = Path("a/report.html").read_text()
    assert all(text in page for text in ("experiment=bold", "experiment=shy", "Learning curves"))
    assert "already holds runs" in cbwlc(*sweep, "hydra.sweep.dir=a", status=2).err
    assert (
        "another job" in cbwlc(*sweep, "hydra.sweep.dir=b", "hydra.sweep.subdir=same", status=2).err
    )


def test_a_job_that_slurm_rejects_gets_a_message_and_cuda_asks_for_a_gpu(cbwlc, monkeypatch):
    for name in ("sbatch", "srun"):
        Path(name).write_text("#!/bin/sh\necho 'no such partition' >&2\nexit 1\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}")
    sweep = "train", "-m", *TINY, "sweep=slurm", "device=cuda", "hydra.sweep.dir=out"
    assert "no such partition" in cbwlc(*sweep, status=2).err
    assert any("--gpus-per-node=1" in path.read_text() for path in Path("out").rglob("*.sh"))


def test_optuna_prints_its_best_trial(cbwlc):
    search = "sweep=optuna", "primal.greed=interval(10,200)", "hydra.sweeper.n_trials=2"
    assert (
        ": primal.greed="
        in cbwlc("train", "-m", *TINY, "game.block=50", *search).out.split("Best trial")[1]
    )


def test_the_game_ends_on_the_runs_device_although_lightning_moves_it_to_the_cpu():
    module, moves = BanditModule(Run(envs.Knapsacks(horizon=20), Recipe("means"))), []
    module.cpu = lambda: moves.append("cpu")
    module.game.to = moves.append
    lightning.Trainer(max_epochs=-1, logger=False, enable_checkpointing=False).fit(module)
    assert moves[-2:] == ["cpu", module.run.device]
