"""A store in service: several bandits, changes of its users, and what can happen to it."""

import os
import shutil
import threading
import time
from pathlib import Path

import pytest

from cbwlc_torch import Bandit, CbwlcError, CbwlcWarning, StoreUnavailable
from cbwlc_torch.core import database
from cbwlc_torch.core.database import Database
from cbwlc_torch.live.store import lease, sharing

quiet = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


def opened(store, **options):
    options = {"prices": {"usd": {"a": 1, "b": 1}}, "model": "means"} | options
    return Bandit(["a", "b"], 1000, {"usd": {"at_most": 2000}}, store=store, **options)


def serve(bandit, rounds, best="b", context=None):
    for _ in range(rounds):
        choice = bandit.choose(context)
        bandit.learn(choice.id, float(choice.arm == best))


def test_named_bandits_share_a_store_and_nothing_else(store):
    one, other = opened(store, name="one"), opened(store, name="other", ranges={"reward": (0, 1)})
    serve(one, 3), serve(other, 5)
    assert opened(store, name="one").status()["used"] == {"usd": 3}
    with pytest.raises(CbwlcError, match="differs in ranges"):
        opened(store, name="other")


def test_a_setting_that_differs_is_applied_for_all(store):
    first = opened(store)
    opened(store, max_waiting=2)
    with pytest.warns(CbwlcWarning, match="max_waiting=2"):
        first.choose_many([{}] * 3)


def test_an_embedding_is_added_while_another_worker_serves(store):
    old, new = opened(store, model="linear"), opened(store, model="linear")
    serve(old, 40, context={"x": 1})
    for _ in range(20):
        serve(new, 1, context={"x": 1, "embedding": [0.1] * 300})
        serve(old, 1, context={"x": 1})
    assert old.status()["used"] == {"usd": 80}
    assert old.probabilities({"x": 1, "embedding": [0.1] * 300})["b"] > 0.8


def test_another_worker_takes_over_from_a_learner_that_stalls_and_is_not_overwritten(
    store, monkeypatch
):
    stalled, heir = opened(store), opened(store)
    serve(stalled, 5, best="a")
    stalled._worker.teacher.helper.leave = None
    stalled._worker.teacher.helper.stop()
    monkeypatch.setattr(lease.Lease, "is_free", True)  # as once its term is over
    serve(heir, 100)
    monkeypatch.undo()
    heir.close()
    stalled._worker.teacher.publish("learner")
    assert opened(store).probabilities()["b"] > 0.8


def test_a_follower_does_not_run_far_ahead_of_a_young_model(tmp_path, monkeypatch):
    monkeypatch.setattr(sharing, "STALE_SECONDS", 60)
    monkeypatch.setattr(sharing, "BUSY_PAUSE", 0.2)  # a learner that is short of CPU
    learner, follower = opened(tmp_path / "b.db"), opened(tmp_path / "b.db")
    serve(learner, 1)
    for rounds in range(1, 60):
        serve(follower, 1)
        assert 2 * follower._worker.player.position + 4 >= rounds


@pytest.mark.parametrize("level", ["serializable", "repeatable read"])
def test_any_default_isolation_will_do(server, level):
    store = server.new_database()
    setting = f"SET default_transaction_isolation = '{level}'"
    Database(store).read(f"ALTER DATABASE d{server.databases} {setting}")
    workers = [threading.Thread(target=serve, args=(opened(store), 25)) for _ in range(3)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, workers))
    assert opened(store).status()["used"] == {"usd": 75}


def test_after_a_restore_it_warns_goes_on_and_repeats_no_id(tmp_path):
    bandit = opened(store := tmp_path / "b.db")
    serve(bandit, 10)
    Database(store).read("VACUUM INTO ?", [str(tmp_path / "backup.db")])
    serve(bandit, 30)
    bandit.close()
    shutil.move(tmp_path / "backup.db", store)
    with pytest.warns(CbwlcWarning, match="lost its last"):
        assert bandit.choose().id >= 40
    serve(bandit, 5)
    assert bandit.status()["used"] == {"usd": 15}


@quiet
@pytest.mark.parametrize("how", ["deleted", "emptied"])
def test_a_running_worker_notices_that_its_file_is_gone(tmp_path, how):
    bandit = opened(store := tmp_path / "b.db")
    serve(bandit, 3)
    os.unlink(store) if how == "deleted" else os.truncate(store, 0)
    with pytest.raises(StoreUnavailable, match=how):
        bandit.choose()


def test_bad_input_gets_words_and_changes_nothing(tmp_path):
    opened(store := tmp_path / "b.db").close()
    store.write_bytes(cut := store.read_bytes()[:-100])
    with pytest.raises(CbwlcError, match="cut short"):
        opened(store)
    assert store.read_bytes() == cut
    with pytest.raises(CbwlcError, match="features"):
        opened(tmp_path / "new.db", features=10**7)
    assert not Path(tmp_path / "new.db").exists()


@quiet
def test_threads_wait_for_a_locked_store_side_by_side(store, monkeypatch):
    """One after another, the later ones would outlast the lock, and succeed."""
    bandit, failed = opened(store), []
    monkeypatch.setattr(database, "SECONDS", 0.5)

    def call():
        with pytest.raises(StoreUnavailable):
            bandit.choose()
        failed.append(True)

    threads = [threading.Thread(target=call) for _ in range(10)]
    with Database(store).session([("UPDATE cbwlc_bandits SET serial = serial", ())], "write", 60):
        list(map(threading.Thread.start, threads))
        time.sleep(2.5)
    list(map(threading.Thread.join, threads))
    assert len(failed) == 10
