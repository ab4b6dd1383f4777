import inspect
import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
import torch
import yaml
from conftest import CAMPAIGN_TASK, campaign
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cbwlc_torch.core import building
from cbwlc_torch.game.recipe import BUILT_IN
from cbwlc_torch.resources import resolve, shipped
from cbwlc_torch.runs import checkpoints

QUICK = ["env=knapsacks", "horizon=200", "model=linear"]


def test_the_default_job_trains_on_the_routing_data_and_says_nothing_else(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "cbwlc_torch", "train"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    lines = done.stdout.splitlines()
    assert "100%" in lines[0]
    assert [line.split()[0] for line in lines[1:]] == [
        "reward",
        "clairvoyant",
        "best",
        "usd",
        "Context:",
        "Files:",
    ]
    (run,) = (tmp_path / "outputs").iterdir()
    assert {path.name.split(".")[0] for path in run.iterdir()} == {
        "config",
        "curves",
        "decisions",
        "events",
        "last",
        "provenance",
        "summary",
    }

    decisions, source = (
        pl.read_parquet(run / "decisions.parquet"),
        pl.read_csv(resolve("bundled:llm_routing.csv")),
    )
    assert decisions.columns == ["round", "row", "arm", "probability", "reward", "usd"]
    assert sorted(decisions["row"]) == decisions["round"].to_list() == list(range(3609))
    for name, prefix in (("reward", "quality"), ("usd", "usd")):
        assert decisions[name].to_list() == [
            source[f"{prefix}_{arm}"][row] for row, arm in decisions.select("row", "arm").rows()
        ]
    summary = json.loads((run / "summary.json").read_text())
    assert (
        summary["context_free"]
        < summary["mean_reward"]
        == pytest.approx(decisions["reward"].mean())
    )
    (limit,) = summary["limits"]
    assert limit["used"] == pytest.approx(decisions["usd"].mean())
    assert limit["violation"] == pytest.approx(limit["used"] - 0.000235)
    assert limit["violation"] < 0.01 * 0.000235
    assert torch.load(run / "last.ckpt", weights_only=True)["format_version"] == 6


@pytest.mark.parametrize(
    "name",
    sorted({p.stem for p in (shipped("conf") / "env").iterdir()} - {"table", "labels", "logged"}),
)
def test_every_shipped_env_runs(train, name):
    summary = train(
        f"env={name}", "horizon=400", "model.effort=20", *["primal=kernel"] * (name == "convex")
    )
    assert len(pl.read_parquet("run/decisions.parquet")) == summary["rounds"] > 0
    assert summary["limits"]


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group in BUILT_IN for name in BUILT_IN[group]]
)
def test_each_config_lists_its_class_and_that_classs_own_defaults(group, name):
    config = yaml.safe_load((shipped("conf") / group / f"{name}.yaml").read_text())
    kind = building.locate(config.pop("_target_"), group)
    config.pop("limits", None)
    defaults = {
        key: p.default for key, p in inspect.signature(kind).parameters.items() if key != "setup"
    }
    assert kind is BUILT_IN[group][name]
    assert config == building.to_plain(defaults)


def test_presets_set_their_parts(train):
    train(*QUICK, "preset=drifting", folder="a")
    train(*QUICK, "preset=drifting", "dual=gradient", folder="b")
    duals = [
        yaml.safe_load(Path(run, "config.yaml").read_text())["settings"]["dual"] for run in "ab"
    ]
    assert duals == ["fixed_share", "gradient"]
    assert (
        train(*QUICK, "preset=paper", "preset.margin=0.5", "primal=exp3p", folder="c")["rounds"]
        == 200
    )


def test_tensorboard_has_every_figure_by_round(train):
    summary = train(*QUICK)
    events = EventAccumulator("run").Reload()
    expected = {
        "reward/mean",
        "regret/total",
        "use/wood/total",
        "use/wood/mean_at_most_pace",
        "violation/wood/mean_at_most",
        "price/wood/mean_at_most",
        "oracle_error/reward",
        "oracle_error/iron",
        "exploration/gamma",
        "exploration/chance_of_another_arm",
        "arm_share/skip",
        "speed/rounds_per_second",
        "final/objective",
    }
    assert expected <= set(events.Tags()["scalars"])
    last = events.Scalars("regret/total")[-1]
    assert (last.step, last.value) == (200, pytest.approx(summary["regret"], rel=1e-5))
    assert events.Scalars("use/wood/mean_at_most_pace")[-1].value == pytest.approx(80)
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")


@pytest.mark.parametrize("key", ["model.network._target_", "model._target_"])
def test_a_users_module_is_given_through_target(cbwlc, train, key):
    Path("my_networks.py").write_text(
        "from torch import nn\n"
        "class Tiny(nn.Sequential):\n"
        "    def __init__(self, in_features, out_features):\n"
        "        super().__init__(nn.Linear(in_features, 7), nn.Linear(7, out_features))\n"
    )
    train("env=synthetic", "horizon=100", f"{key}=my_networks.Tiny", "models.cost=linear")
    state = torch.load("run/last.ckpt", weights_only=True)["game"]
    assert state["oracle.registered.0.network.0.weight"].shape == (7, 6)
    assert "oracle.registered.1.ridge.gram" in state
    assert "my_networks.Tiny" in cbwlc("resume", "run", status=2).err
    assert "reward" in cbwlc("resume", "run", "--trust").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model=lineer"], "Did you mean 'linear'"),
        (["model.hiden=3"], "Did you mean 'hidden'"),
        (["+sede=1"], "Did you mean 'seed'"),
        (["env.rewrd=x"], "Did you mean 'reward'"),
        (["budget.limits.usdd.at_most=1"], "Did you mean 'usd'"),
        (["budget.limits.usd.atmost=1"], "Did you mean 'at_most'"),
        (["budget.limits.usd=5"], "which kind of bound"),
        (["budget.limits.usd.at_most=0.01"], "'usd at_most 0.01' cannot be met"),
        (["env=open_bandit", "budget.limits.promoted.mean_at_least=1.5"], "cannot be met"),
        (["horizon=0"], "horizon must be"),
        (["seed=abc"], "seed must be"),
        (["env=table"], "env.path is not set"),
        (["env.path=no such (file).csv"], "no such (file).csv: no such file"),
        (["env.reward=${oops}"], "For a literal"),
        (["missing.yaml"], "missing.yaml: cannot be read"),
        (["data.csv"], "cbwlc init"),
        (["primal=kernel"], "continuous env"),
    ],
    ids=str,
)
def test_mistakes_end_with_status_2_and_leave_nothing_behind(cbwlc, arguments, message):
    result = cbwlc("train", *arguments, "hydra.run.dir=run", status=2)
    assert message in result.err
    assert len(result.err.splitlines()) == 1
    assert not Path("run").exists()


def test_a_bound_on_the_command_line_replaces_the_files(train):
    summary = train("model=means", "horizon=300", "budget.limits.usd.at_most=0.5")
    assert [(limit["kind"], limit["bound"]) for limit in summary["limits"]] == [("at_most", 0.5)]


def test_a_new_run_never_overwrites_an_earlier_one(cbwlc, train):
    train(*QUICK)
    before = Path("run/last.ckpt").read_bytes()
    assert "already holds a run" in cbwlc("train", *QUICK, "hydra.run.dir=run", status=2).err
    assert Path("run/last.ckpt").read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_task_files_open_in_unicode_and_keep_names_as_text(train, encoding):
    folder = Path("a folder, with ${odd} = signs")
    folder.mkdir()
    renamed = pl.col("offer").replace({"none": "no", "letter": "010", "gift": "café"})
    campaign(300).with_columns(renamed).write_csv(folder / "log.csv")
    task = CAMPAIGN_TASK.replace("{letter: 1, gift: 1}", "{010: 1e0, café: 1}").replace(
        "  arm:", "  null_arm: no\n  arm:"
    )
    (folder / "task.yaml").write_bytes(task.replace("\n", "\r\n").encode(encoding))
    assert list(train(folder / "task.yaml", "model=means")["arms"]) == ["010", "café", "no"]


@pytest.mark.parametrize("source", ["run", "other.yaml", "other.csv"])
def test_a_warm_start_begins_with_what_was_learned(train, campaign_run, source):
    def final_state(*arguments, folder):
        train(
            campaign_run / "task.yaml", "horizon=40", "model.effort=200", *arguments, folder=folder
        )
        return checkpoints.read(folder).game()

    cold = final_state(folder="cold")
    warm = final_state(f"warm_start={campaign_run / source}", folder="warm")
    cold_rounds, warm_rounds = (game.oracle.members[0].replay.added for game in (cold, warm))
    assert cold_rounds <= 40 < 3000 <= warm_rounds
    assert warm.budget.ledger.rounds <= 40


def test_imports_stay_light():
    script = (
        "import sys, cbwlc_torch, cbwlc_torch.cli; assert 'torch' not in sys.modules;"
        "cbwlc_torch.Bandit(['a'], 9).choose({'x': 1});"
        "print({'lightning', 'hydra', 'omegaconf', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
