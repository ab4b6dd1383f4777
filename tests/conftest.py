import gc
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import postgres
import pytest
import torch
from hypothesis import settings

from cbwlc_torch.cli import main

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def spare_the_collector():
    """The libraries' million objects would otherwise be searched again and again."""
    import lightning  # noqa: F401

    gc.freeze()


CAMPAIGN_TASK = """\
defaults:
  - override /env: logged
env:
  path: log.csv
  arm: offer
  reward: bought
  propensity: chance
  context: [age, region]
  learn_from: all
  resources:
    letters: {letter: 1, gift: 1}
    cost: paid
budget:
  limits:
    letters: {mean_at_most: 0.4}
    cost: {mean_at_most: 0.6}
"""


def campaign(rows, seed=0):
    """A log in which letters work on the old and gifts on the young, with uneven propensities."""
    rng = np.random.default_rng(seed)
    age, north = rng.integers(20, 80, rows), rng.random(rows) < 0.5
    chances = np.where(north[:, None], [0.5, 0.25, 0.25], [0.25, 0.25, 0.5])
    arm = (rng.random(rows)[:, None] > chances.cumsum(1)).sum(1)
    return pl.DataFrame(
        {
            "age": age,
            "region": np.where(north, "north", "south"),
            "offer": np.array(["none", "letter", "gift"])[arm],
            "chance": chances[np.arange(rows), arm],
            "bought": (rng.random(rows) < campaign_means(age)[np.arange(rows), arm]).astype(int),
            "paid": np.array([0, 0.5, 3])[arm] * rng.uniform(0.5, 1.5, rows).round(2),
        }
    )


def campaign_means(age):
    return np.stack([0.1 + 0 * age, 0.1 + 0.5 * (age > 55), 0.1 + 0.6 * (age < 35)], 1)


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def cbwlc(capsys, tmp_path, monkeypatch):
    """The command, run in this process from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(*arguments, status=0):
        try:
            code = main(list(map(str, arguments)))
        except SystemExit as stop:
            code = stop.code
        result = Result(code, *capsys.readouterr())
        assert result.status == status, result.err
        return result

    return call


@pytest.fixture
def train(cbwlc):
    def call(*arguments, folder="run"):
        cbwlc("train", *arguments, f"hydra.run.dir={folder}")
        return json.loads(Path(folder, "summary.json").read_text())

    return call


@pytest.fixture(scope="session")
def campaign_run(tmp_path_factory):
    """A folder with a log, a second log, their task files, and a `run` trained on the first."""
    folder = tmp_path_factory.mktemp("campaign")
    campaign(4000).write_csv(folder / "log.csv")
    campaign(3000, seed=1).write_csv(folder / "other.csv")
    (folder / "task.yaml").write_text(CAMPAIGN_TASK)
    (folder / "other.yaml").write_text(CAMPAIGN_TASK.replace("log.csv", "other.csv"))
    assert (
        main(
            [
                "train",
                str(folder / "task.yaml"),
                f"hydra.run.dir={folder / 'run'}",
                "model.effort=200",
            ]
        )
        == 0
    )
    return folder


@pytest.fixture(scope="session")
def server():
    yield (started := postgres.Server())
    started.close()


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "bandit.db")
    return request.getfixturevalue("server").new_database()


@pytest.fixture
def bouncer(server):
    if not postgres.PGBOUNCER:
        pytest.skip("PgBouncer is not installed.")
    started = postgres.Bouncer(server)
    yield server.new_database() + "&port=6432"
    started.close()
