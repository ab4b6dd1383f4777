"""An interrupted run ends as an unbroken one would have."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import polars as pl
import pytest
import torch
from conftest import CAMPAIGN_TASK, campaign

from cbwlc_torch import Bandit, CbwlcError
from cbwlc_torch.game.recipe import BUILT_IN
from cbwlc_torch.runs import checkpoints

STORED = Path(__file__).parent.parent / "checkpoints"


def outcome(folder):
    summary = json.loads(Path(folder, "summary.json").read_text())
    del summary["rounds_per_second"]
    return summary, Path(folder, "decisions.parquet").read_bytes()


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


@pytest.mark.parametrize(
    "sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda s: s.name
)
def test_a_killed_process_resumes_to_the_same_result(cbwlc, train, sent):
    campaign(6000).write_csv("log.csv")
    Path("task.yaml").write_text(CAMPAIGN_TASK)
    job = ["task.yaml", "model.effort=200", "seed=3"]
    command = [
        sys.executable,
        "-m",
        "cbwlc_torch",
        "train",
        *job,
        "checkpoint_seconds=0.1",
        "hydra.run.dir=killed",
    ]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        wait_for(lambda: Path("killed/last.ckpt").exists() and rounds_saved("killed") > 0, process)
        process.send_signal(signal.SIGSTOP)  # or it might finish while we try its lock
        try:
            assert "another process" in cbwlc("resume", "killed", status=2).err
            process.send_signal(sent)
        finally:
            process.send_signal(signal.SIGCONT)
        assert process.wait() == (-sent if sent == signal.SIGKILL else 128 + sent)
    assert rounds_saved("killed") < train(*job)["rounds"]
    cbwlc("resume", "killed")
    assert outcome("killed") == outcome("run")


def rounds_saved(folder):
    return checkpoints.read(folder).content["game"]["budget.ledger._extra_state"]["rounds"]


class Crash(BaseException):
    pass


@pytest.fixture
def crash(cbwlc, monkeypatch):
    """Train, save once on the way, and die some steps after that."""
    from cbwlc_torch.training.checkpointing import SignalCheckpoint

    def call(*arguments, folder="crashed"):
        steps = iter(range(1, 10**6))

        def save_once_then_die(checkpointer, *_):
            step = next(steps)
            if step == 30:
                checkpointer.save()
            if step == 45:
                raise Crash

        with monkeypatch.context() as patch:
            patch.setattr(SignalCheckpoint, "on_train_batch_end", save_once_then_die)
            with pytest.raises(Crash):
                cbwlc("train", *arguments, f"hydra.run.dir={folder}")
        assert rounds_saved(folder) > 0

    return call


VARIANTS = [
    [f"{group}={name}"] for group in ("model", "primal", "dual") for name in BUILT_IN[group]
]
VARIANTS += [
    ["budget=strict"],
    ["env=han", "horizon=600"],
    ["preset=paper"],
    ["env=switching", "env.period=70", "preset=drifting", "model=mlp"],
    ["model=mlp", "model.replay=50"],
    ["game.regress_on=lagrangian"],
    ["env=pricing", "game.regress_on=fundamental"],
    ["env=thornton", "horizon=2000"],
    ["env=candidates", "env.arms=3", "model=mlp"],
]


@pytest.mark.parametrize("variant", VARIANTS, ids=" ".join)
def test_every_part_resumes_exactly(cbwlc, train, crash, variant):
    continuous = variant[0] in ("primal=kernel", "primal=one_point")
    settings = {
        "env": "convex" if continuous else "synthetic",
        "model": "linear",
        "horizon": 240,
        "game.block": 3,
    }
    job = [
        f"{key}={value}" for key, value in (settings | dict(v.split("=") for v in variant)).items()
    ]
    crash(*job)
    cbwlc("resume", "crashed")
    train(*job)
    assert outcome("crashed") == outcome("run")


def test_seeds_differ_and_a_run_killed_before_its_first_checkpoint_starts_again(cbwlc, train):
    job = ["env=knapsacks", "horizon=100", "model=means"]
    train(*job)
    train(*job, "seed=1", folder="other")
    assert outcome("other") != outcome("run")
    Path("early").mkdir()
    shutil.copy("run/config.yaml", "early")
    cbwlc("resume", "early")
    assert outcome("early") == outcome("run")


def test_a_changed_data_file_is_noticed(cbwlc, crash):
    campaign(900).write_csv("log.csv")
    Path("task.yaml").write_text(CAMPAIGN_TASK)
    crash("task.yaml", "model=linear")
    campaign(900).with_columns(bought=1 - pl.col("bought")).write_csv("log.csv")
    assert "log.csv has changed" in cbwlc("resume", "crashed", status=2).err


def test_a_failed_write_is_an_error_that_leaves_the_last_checkpoint_whole(tmp_path):
    bandit, path = Bandit(["a", "b"], 100), tmp_path / "bandit.ckpt"
    bandit.save(path)
    before = path.read_bytes()
    bandit.choose({"x": 1})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(CbwlcError, match=r"cannot be written.*earlier file is unchanged"):
            bandit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_files_that_are_not_whole_checkpoints_get_clear_messages(tmp_path):
    path = tmp_path / "file.ckpt"
    Bandit(["a", "b"], 100).save(path)
    whole, content = path.read_bytes(), torch.load(path)
    tensor = content["game"]["oracle.registered.0.network.layers.0.weight"].numpy().tobytes()
    marker = str(tmp_path / "ran")
    foreign = content["recipe"] | {
        "model": {"network": {"_target_": "os.mkdir", "_args_": [marker]}}
    }
    disguised = content["recipe"] | {
        "primal": {"_target_": "cbwlc_torch.core.atomic.os.mkdir", "_args_": [marker]}
    }
    for stored, message in [
        (whole[: len(whole) // 2], "cut short"),
        (whole.replace(tensor, tensor[::-1]), "damaged"),
        (b"hello", "not a cbwlc-torch checkpoint"),
        ({"weights": torch.ones(2)}, "a PyTorch file, but not"),
        (content | {"format_version": 99}, "version 99.*Upgrade"),
        (content | {"extra": Payload(marker)}, "pickled code"),
        (content | {"recipe": foreign}, r"'os\.mkdir'.*trust"),
        (content | {"recipe": disguised}, "trust"),
        (
            content
            | {
                "recipe": content["recipe"] | {"model": {"name": "finite", "functions": "os.mkdir"}}
            },
            "trust",
        ),
    ]:
        path.write_bytes(stored) if isinstance(stored, bytes) else torch.save(stored, path)
        with pytest.raises(CbwlcError, match=message):
            Bandit.load(path)
    assert not os.path.exists(marker)


@pytest.mark.parametrize("version", range(1, checkpoints.VERSION + 1))
def test_every_format_version_has_stored_files(version):
    assert (STORED / f"v{version}" / "facts.json").exists()


def test_the_first_stored_files_open(cbwlc, version=1):
    bandit = Bandit.load(STORED / f"v{version}" / "live.ckpt")
    assert bandit.status()["used"] == {"usd": 60}
    bandit.learn(40, reward=1, used={"usd": 2})
    assert bandit.status()["waiting"] == 0
    assert bandit.choose({"topic": "math", "chars": 3}).arm in ("small", "large")

    shutil.copytree(STORED / f"v{version}" / "run", "run")
    stopped_at = rounds_saved("run")
    cbwlc("resume", "run")
    assert 0 < stopped_at < len(pl.read_parquet("run/decisions.parquet")) == 150
    assert outcome("run")[0]["limits"][0]["used"] == pytest.approx(
        pl.read_parquet("run/decisions.parquet")["usd"].mean()
    )
