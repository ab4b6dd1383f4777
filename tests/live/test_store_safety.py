"""What a process does beside its Bandit must not cost the store its lock or its content."""

import enum
import json
import signal
import sqlite3
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

from cbwlc_torch import Bandit, CbwlcError, Limit, Outcome, Problem, Recipe
from cbwlc_torch.core.urls import without_password
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.reading.reader import read_table

Word = enum.StrEnum("Word", ["a", "b", "usd", "day", "means", "at_most"])
COUNT = "import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); print(*db.execute(sys.argv[2]).fetchone()); db.close()"  # noqa: E501


def logged_as_another_process_sees_it(store):
    command = sys.executable, "-c", COUNT, store, "SELECT count(*) FROM cbwlc_log"
    return int(subprocess.check_output(command))


@pytest.mark.parametrize("word", [np.str_, Word])
def test_values_that_only_pass_for_plain_ones_are_stored_plain(word, tmp_path):
    usd, half = word("usd"), np.float64(0.5)
    limits = {usd: {word("at_most"): np.float64(9)}}
    options = {"period": word("day"), "timezone": np.str_("UTC"), "model": word("means")}
    store = tmp_path / "store.db"
    bandit = Bandit([word("a")], np.int64(99), limits, np.int64(1), store=store, **options)
    bandit.add_arm(word("b"))
    bandit.update(limits, horizon=np.int64(50))
    for id_ in map(np.str_, range(40)):
        choice = bandit.choose(
            {word("a"): word("b"), "x": half}, id=id_, known={usd: {"a": half, "b": half}}
        )
        bandit.learn(choice.id, half, {usd: half / 9}, arm=word("a"))
    bandit.save(tmp_path / "saved")
    database = sqlite3.connect(store)
    kept = json.loads(*database.execute("SELECT head FROM cbwlc_bandits").fetchone())["snapshots"]
    query = "SELECT bytes FROM cbwlc_snapshots WHERE token = ? ORDER BY part"
    parts = database.execute(query, [kept["learner"]["token"]])
    (tmp_path / "snapshot").write_bytes(b"".join(part for (part,) in parts))
    assert kept["learner"]["position"] > 0
    for file in ("saved", "snapshot"):
        assert torch.serialization.get_unsafe_globals_in_checkpoint(tmp_path / file) == []


def test_a_problem_stated_in_numpy_is_stored_plain(tmp_path):
    usd = np.str_("usd")
    problem = Problem(
        tuple(np.array(["a", "b"])),
        9,
        np.int64(1),
        resources=(Outcome(usd),),
        limits=(Limit(usd, np.str_("at_most"), 1),),
    )
    recipe = Recipe(model={"hidden": np.array([4]).tolist(), "effort": np.float64(9)})
    content = checkpoints.content_of(recipe.build(problem), recipe, np.int64(0))
    checkpoints.write_content(tmp_path / "saved", content)
    assert torch.serialization.get_unsafe_globals_in_checkpoint(tmp_path / "saved") == []


def test_spending_is_kept_after_the_store_was_read_or_mistaken_for_another_file(tmp_path):
    store = tmp_path / "store.db"
    bandit = Bandit(["a", "b"], 100, store=store, log=True, model="means")
    bandit.learn(bandit.choose().id, 1)
    assert read_table(store).rows == 1
    for mistake in (Bandit.load, bandit.save, lambda path: Bandit(["a"], 9, log=path)):
        with pytest.raises(CbwlcError, match="Bandit's store"):
            mistake(store)
    with pytest.raises(CbwlcError, match="Bandit's store"):
        read_table(tmp_path)
    assert logged_as_another_process_sees_it(store) == 1
    bandit.learn(bandit.choose().id, 1)
    assert logged_as_another_process_sees_it(store) == 2


def test_a_signal_while_waiting_for_the_lock_leaves_the_store_free(store):
    one, other, busy = (Bandit(["a", "b"], 100, store=store, model="means") for _ in range(3))
    has_lock, is_interrupted = threading.Event(), threading.Event()

    def hold():
        with busy._worker.records.transaction(writes=True):
            has_lock.set()
            is_interrupted.wait(0.6)

    def interrupt(*_):
        is_interrupted.set()
        raise KeyboardInterrupt

    (holder := threading.Thread(target=hold)).start()
    has_lock.wait()
    before = signal.signal(signal.SIGALRM, interrupt)
    with pytest.raises(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        one.choose()
        signal.pause()  # on a slow machine the choice may have come first
    signal.signal(signal.SIGALRM, before)
    holder.join()
    assert other.choose().id + 1 == one.choose().id


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("127.0.0.1:5433/sales?user=me@corp", None),
        ("[::1]:5433/sales?user=me@corp", None),
        ("h1:1,h2:2/sales?user=me@corp", None),
        ("me:secret@host:1/db?application_name=a@b", "me@host:1/db?application_name=a@b"),
        ("host/db?sslpassword=x&password=y&a=b", "host/db?a=b"),
        ("me:sec/ret@host/db", "me@host/db"),
    ],
)
def test_only_the_password_is_taken_out_of_a_url(url, shown):
    assert without_password(f"postgresql://{url}") == f"postgresql://{shown or url}"
