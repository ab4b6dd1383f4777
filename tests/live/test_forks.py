"""Forked workers, in a process of their own with the libraries' default thread counts."""

import os
import subprocess
import sys

import pytest

from cbwlc_torch import Bandit

PRELUDE = """
import multiprocessing, os, sys
from cbwlc_torch import Bandit

def in_fork(work):
    worker = multiprocessing.get_context("fork").Process(target=work)
    worker.start()
    worker.join(120)
    worker.kill()
    assert worker.exitcode == 0, worker.exitcode

def serve(bandit, rounds):
    for index in range(rounds):
        bandit.learn(bandit.choose({"x": index % 17, "y": index % 5}).id, index % 3, {"usd": 1})

OPTIONS = {"arms": ["a", "b"], "horizon": 10_000, "resources": ["usd"]}
"""


@pytest.fixture
def run_script(tmp_path):
    """It returns once the script's children too have ended, since they hold its output open."""
    usual = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}

    def run(script, *arguments):
        command = sys.executable, "-c", PRELUDE + script, *map(str, arguments)
        done = subprocess.run(command, cwd=tmp_path, env=usual, capture_output=True, text=True)
        assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr

    return run


def test_a_fork_trains_after_its_parent_has_used_threads(run_script):
    run_script("""
import torch
torch.set_num_threads(2)  # the default, on all but a machine with one core
serve(bandit := Bandit(**OPTIONS, store="store.db"), 400)
in_fork(lambda: serve(bandit, 400))
in_fork(lambda: serve(Bandit(**OPTIONS), 400))
assert (bandit.status()["rounds"], torch.get_num_threads()) == (800, 2)
""")


def test_a_fork_reads_text_as_its_parent_does_after_polars_has_run(run_script, train, tmp_path):
    rows = [f"2026-01-{1 + i % 28:02},{i},{'ab'[i % 2]}" for i in range(60)]
    (tmp_path / "data.csv").write_text("\n".join(["day,size,best", *rows]))
    train("env=labels", "env.path=data.csv", "env.label=best", "model=linear", "logger=none")
    run_script("""
from cbwlc_torch import CbwlcError
bandit = Bandit.load("run", store="store.db")
bandit.new_period(1000)
context = {"day": "3 Feb 2026", "size": "$12"}
expected = bandit.probabilities(context)

def work():
    assert bandit.probabilities(context) == expected
    try:
        bandit.choose(context | {"day": "soon"})
    except CbwlcError as error:
        assert "not a date" in str(error)
    Bandit(**OPTIONS, arm_features={"arm": ["a", "b"], "size": ["1", "2"]}).choose()

in_fork(work)
assert bandit.status()["rounds"] == 0
""")


def test_a_fork_that_outlives_its_parent_loses_no_spending(run_script, tmp_path):
    run_script("""
bandit = Bandit(**OPTIONS, store="store.db")
(ready, go), (ended, alive) = os.pipe(), os.pipe()
if os.fork():
    sys.exit(not os.read(ready, 1))
os.close(alive)
serve(bandit, 10)
os.write(go, b"!")
os.read(ended, 1)
serve(bandit, 40)
os._exit(0)
""")
    bandit = Bandit(["a", "b"], 10_000, resources=["usd"], store=tmp_path / "store.db")
    assert bandit.status()["used"] == {"usd": 50}
