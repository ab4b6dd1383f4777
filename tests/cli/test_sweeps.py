import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from training.test_resuming import outcome, rounds_saved, wait_for

QUICK = ["env=knapsacks", "horizon=150", "model=means"]


def sweep(*arguments):
    command = [
        sys.executable,
        "-m",
        "cbwlc_torch",
        "train",
        "-m",
        *arguments,
        "hydra.sweep.dir=sweep",
    ]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_one_failed_job_does_not_lose_the_others(cbwlc):
    result = cbwlc("train", "-m", *QUICK, "primal.greed=1,-1,3", "hydra.sweep.dir=sweep", status=2)
    assert "1 of 3 jobs failed" in result.err
    assert sorted(path.parent.name for path in Path("sweep").glob("*/summary.json")) == ["0", "2"]
    assert "primal.greed must be" in Path("sweep/1/error.txt").read_text()
    settings = [
        yaml.safe_load(Path(f"sweep/{job}/config.yaml").read_text())["settings"] for job in (0, 2)
    ]
    assert settings[0] | {"primal.greed": 3} == settings[1]
    assert (
        "already holds runs" in cbwlc("train", "-m", *QUICK, "hydra.sweep.dir=sweep", status=2).err
    )


@pytest.mark.slow
def test_joblib_workers_run_a_task_file_as_a_single_run_would(train):
    Path("task.yaml").write_text("defaults:\n  - override /env: knapsacks\nhorizon: 150\n")
    with sweep(
        "task.yaml", "model=means", "seed=0,1", "sweep=joblib", "hydra.launcher.n_jobs=2"
    ) as process:
        assert process.wait() == 0, process.stderr.read()
    train("task.yaml", "model=means", "seed=1")
    assert outcome("sweep/1") == outcome("run") != outcome("sweep/0")


@pytest.mark.slow
def test_a_preempted_submitit_job_resumes_from_its_checkpoint(train):
    job = ["env=synthetic", "horizon=4000", "model.effort=200"]
    with sweep(*job, "checkpoint_seconds=0.1", "sweep=submitit_local") as process:
        wait_for(
            lambda: Path("sweep/0/last.ckpt").exists() and rounds_saved("sweep/0") > 0, process
        )
        (first,) = Path("sweep/0").glob("events.*")
        os.kill(int(first.name.split(".")[-2]), signal.SIGUSR2)  # what Slurm sends
        assert process.wait() == 0, process.stderr.read()
    assert len({path.name.split(".")[-2] for path in Path("sweep/0").glob("events.*")}) == 2
    train(*job)
    assert outcome("sweep/0") == outcome("run")


def test_optuna_counts_broken_limits_against_a_run(cbwlc):
    # Without prices the learner earns the most, and breaks the cap on wood.
    search = [
        "preset=paper",
        "primal.gamma=200",
        "dual.rate=0.05",
        "game.eta=choice(1e-9,4)",
        "hydra.sweeper.n_trials=5",
    ]
    cbwlc("train", "-m", *QUICK, *search, "sweep=optuna", "hydra.sweep.dir=sweep")
    best = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    summaries = [json.loads(path.read_text()) for path in Path("sweep").glob("*/summary.json")]
    greediest = max(summaries, key=lambda summary: summary["mean_reward"])
    assert greediest["limits"][0]["violation"] > 0
    assert (
        best["best_value"]
        == max(summary["objective"] for summary in summaries)
        > greediest["objective"]
    )
    assert list(best["best_params"].values()) == [4]
