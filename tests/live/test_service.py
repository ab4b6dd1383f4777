"""A bandit in service: shared through a store, by the calendar, and as things go wrong."""

import copy
import datetime
import os
import pickle
import random
import signal
import threading
import time
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import postgres
import pytest

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, StoreUnavailable
from cbwlc_torch.core.database import Database
from cbwlc_torch.oracles import MLP

PAID = {"arms": ["free", "paid"], "horizon": 1000, "limits": {"usd": {"at_most": 100}}}
PAID |= {"prices": {"usd": {"paid": 1}}, "budget": "hard_stop", "model": "means"}


def serve(bandit, rounds):
    rng = random.Random(0)
    for _ in range(rounds):
        choice = bandit.choose({"x": rng.random()})
        bandit.learn(choice.id, float(choice.arm == "paid"))


def test_workers_share_books_ids_and_feedback(store):
    first, second = (Bandit(**PAID, store=store) for _ in range(2))
    odd = "'); DROP TABLE cbwlc_choices; --\0%s?"
    choice = first.choose({odd: odd}, ["paid"], id=odd)
    assert second.choose({}, id=odd) == choice
    assert (second.status()["held"], second.status()["rounds"]) == ({"usd": 1}, 1)
    for worker in (second, first):  # the second call is a retry
        worker.learn(odd, 1)
    with pytest.raises(CbwlcError, match="feedback already"):
        first.learn(odd, 0)
    assert len({worker.choose().id for worker in (first, second) * 3}) == 6
    assert (
        first.status()["used"] == pickle.loads(pickle.dumps(second)).status()["used"] == {"usd": 1}
    )


def test_every_worker_learns_from_all_and_the_store_stays_small(store):
    options = {"arms": ["low", "high"], "horizon": 500, "model": {"hidden": [4]}, "store": store}
    busy, idle = Bandit(**options), Bandit(**options)
    for x in np.random.default_rng(0).normal(size=250):
        choice = busy.choose({"x": x, "at": np.datetime64("2024-01-01")})
        busy.learn(choice.id, float((choice.arm == "high") == (x > 0)))
    for table in ("lessons", "contexts"):
        assert Database(store).execute(f"SELECT count(*) FROM cbwlc_{table}")[0][0] < 100
    for worker in (idle, Bandit(**options)):
        assert worker.status()["rounds"] == 250
        assert (
            worker.probabilities({"x": 1.5})["high"]
            > 0.8
            > 0.2
            > worker.probabilities({"x": -1.5})["high"]
        )


def test_killed_workers_never_exceed_the_cap(store, tmp_path):
    bandit, bill = Bandit(**PAID | {"horizon": 10**5}, store=store), tmp_path / "bill"
    bill.touch()

    def work():
        if child := os.fork():
            return child
        try:
            with bill.open("ab", buffering=0) as file:
                while True:
                    choice = bandit.choose(
                        {}, ["paid"] if bandit.status()["limits"][0]["left"] > 3 else None
                    )
                    file.write(f"{choice.id} {choice.arm}\n".encode())
                    bandit.learn(choice.id, float(choice.arm == "paid"))
        finally:
            os._exit(0)

    rng, deadline = random.Random(0), time.monotonic() + 60
    while bill.read_text().count("\n") < 400 and time.monotonic() < deadline:
        children, size = [work() for _ in range(3)], bill.stat().st_size
        while bill.stat().st_size == size and time.monotonic() < deadline:
            time.sleep(0.01)
        for child in children:
            time.sleep(rng.uniform(0, 0.15))
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    ids, arms = zip(*map(str.split, bill.read_text().splitlines()), strict=True)
    assert len(set(ids)) == len(ids) >= 400
    assert 80 < arms.count("paid") <= bandit.status()["limits"][0]["used"] <= 100


def test_another_bandit_is_refused_by_its_difference_and_an_update_reaches_all(store):
    first, second = (Bandit(**PAID, store=store) for _ in range(2))
    for change, word in (
        ({"arms": ["free", "paid", "new"]}, "arms: .*'new'"),
        ({"limits": {"usd": {"at_most": 5}}}, "limits: .*100"),
    ):
        with pytest.raises(CbwlcError, match=word) as refusal:
            Bandit(**PAID | change, store=store)
        assert postgres.PASSWORD not in str(refusal.value)
    first.update(limits={"usd": {"at_most": 140}})
    assert [b.status()["limits"][0]["bound"] for b in (second, Bandit(**PAID, store=store))] == [
        140
    ] * 2
    Database(store).execute("UPDATE cbwlc_head SET version = 99")
    with pytest.raises(CbwlcError, match="format version 99"):
        Bandit(**PAID, store=store)


def test_the_commands_read_a_stores_log_and_keep_its_password_out(store, cbwlc, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", "restored after the test")
    serve(Bandit(**PAID | {"primal": {"name": "greedy", "epsilon": 1}}, store=store, log=True), 60)
    Path("task.yaml").write_text(cbwlc("init", store).out)
    cbwlc("train", "task.yaml", f"env.path={store}", "model=means", "hydra.run.dir=run")
    assert "of 60 rows" in cbwlc("evaluate", "run", "task.yaml").out
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert [path for path in files if postgres.PASSWORD.encode() in path.read_bytes()] == []


def test_a_stopped_server_gives_an_error_and_nothing_is_lost(server):
    bandit = Bandit(**PAID, store=server.new_database())
    choice = bandit.choose({}, ["paid"])
    server.stop()
    try:
        for call in (bandit.choose, lambda: bandit.learn(choice.id, 1)):
            with pytest.raises(StoreUnavailable) as refusal:
                call()
            assert postgres.PASSWORD not in str(refusal.value)
    finally:
        server.start()
    bandit.learn(choice.id, 1)
    assert (bandit.status()["used"], bandit.status()["rounds"]) == ({"usd": 1}, 1)


def test_a_server_that_hangs_gives_an_error(server, monkeypatch):
    database = Database(server.new_database())
    database.execute("SELECT 1")
    monkeypatch.setattr("cbwlc_torch.core.database.SECONDS", 0.2)
    with pytest.raises(StoreUnavailable, match="no answer"):
        database.execute("SELECT pg_sleep(30)")


def test_without_a_store_forks_and_bad_logs_are_refused_and_copies_work(tmp_path):
    serve(bandit := Bandit(**PAID), 10)
    if not (child := os.fork()):
        try:
            bandit.choose()
        except CbwlcError as error:
            os._exit(7 * ("`store`" in str(error)))
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
    copies = copy.deepcopy(bandit), pickle.loads(pickle.dumps(bandit)), bandit
    assert len({tuple(twin.choose({"x": 1}) for _ in range(5)) for twin in copies}) == 1
    with pytest.raises(CbwlcError, match="cannot be written"):
        Bandit(**PAID, log=tmp_path / "nowhere" / "log.jsonl")


class Clock:
    def __init__(self, *moment, zone="UTC"):
        self.now = datetime.datetime(*moment, tzinfo=ZoneInfo(zone)).timestamp()

    def __call__(self):
        return self.now


def test_the_books_turn_over_at_local_midnight_across_daylight_saving_and_idle_days():
    clock = Clock(2024, 3, 31, zone="Europe/Berlin")
    bandit = Bandit(**PAID, period="day", timezone="Europe/Berlin", clock=clock)
    for hours, used in ((0, 1), (22.9, 2), (0.2, 1), (24 * 40, 1)):
        clock.now += hours * 3600
        bandit.learn(bandit.choose({}, ["paid"]).id, 1)
        assert bandit.status()["used"]["usd"] == used


@pytest.mark.slow
def test_pacing_follows_the_weeks_shape_when_traffic_halves_and_doubles():
    rng, clock = np.random.default_rng(0), Clock(2024, 1, 1)
    options = {"period": "week", "clock": clock, "model": "linear"}
    bandit = Bandit(["small", "large"], limits={"usd": {"at_most": 300}}, **options)
    hours = np.arange(168)
    shape = (1 + 0.9 * np.sin(2 * np.pi * (hours - 8) / 24)) * np.where(hours < 120, 1, 0.4)
    for week, requests in enumerate((1000, 2000, 1000)):
        start, spent = Clock(2024, 1, 1 + 7 * week).now, np.zeros(7)
        for hour in np.sort(
            rng.choice(168, requests, p=shape / shape.sum()) + rng.random(requests)
        ):
            clock.now, x = start + 3600 * hour, rng.random()
            choice = bandit.choose({"x": x})
            large = choice.arm == "large"
            spent[int(hour // 24)] += (cost := rng.uniform(0.5, 1.5) * (1 if large else 0.02))
            bandit.learn(choice.id, 0.3 + large * 0.6 * x + rng.normal(0, 0.1), {"usd": cost})
        if week:
            assert 0.95 * 300 < spent.sum() < 1.02 * 300
            assert 0.03 * 300 < spent[-1] < 0.14 * 300  # it has 7% of the traffic


def test_cancel_fallback_and_a_new_price():
    bandit = Bandit(**PAID)
    cancelled, fallen, waiting = (bandit.choose({}, ["paid"]) for _ in range(3))
    bandit.cancel(cancelled.id)
    bandit.learn(fallen.id, 0, arm="free")
    bandit.update(prices={"usd": {"paid": 0.25}})
    bandit.learn(waiting.id, 1)
    bandit.learn(bandit.choose({}, ["paid"]).id, 1)
    status = bandit.status()
    assert (status["rounds"], status["used"], status["held"]) == (3, {"usd": 1.25}, {"usd": 0})
    with pytest.raises(CbwlcError, match="cancelled"):
        bandit.learn(cancelled.id, 1)


def test_a_hard_stop_goes_by_each_requests_known_cost():
    options = {"ranges": {"usd": (0, 40)}, "budget": "hard_stop", "model": "means"}
    bandit = Bandit(["only"], 1000, {"usd": {"at_most": 100}}, **options)
    with pytest.raises(BudgetExhausted):
        for _ in range(100):
            bandit.learn(bandit.choose(known={"usd": {"only": 3}}).id, 1)
    assert bandit.status()["used"] == {"usd": 99}


def test_rewards_that_come_only_on_success(tmp_path):
    clock, rng = Clock(2024, 1, 1), random.Random(0)
    options = {
        "model": "means",
        "wait": 5,
        "default_reward": 0,
        "clock": clock,
        "log": tmp_path / "log",
    }
    bandit, arms = Bandit(["rare", "often"], 400, **options), []
    for _ in range(400):
        clock.now += 1
        arms.append((choice := bandit.choose()).arm)
        if rng.random() < (0.6 if choice.arm == "often" else 0.1):
            bandit.learn(choice.id, 1)
    clock.now += 5
    assert arms[200:].count("often") > 170
    assert (bandit.status()["waiting"], len((tmp_path / "log").read_text().splitlines())) == (
        0,
        400,
    )


def test_probabilities_are_the_next_choices_and_change_nothing():
    options = {
        "arms": ["a", "b", "c"],
        "horizon": 100,
        "limits": {"usd": {"at_most": 40}},
        "model": "linear",
    }
    asked, plain = Bandit(**options), Bandit(**options)
    for round_ in range(30):
        context = {"user": {"age": round_, "tags": ["x", f"t{round_ % 3}"]}}
        chances, choice = asked.probabilities(context), asked.choose(context)
        assert chances[choice.arm] == pytest.approx(choice.probability, abs=1e-6)
        assert plain.choose(context) == choice
        for bandit in (asked, plain):
            bandit.learn(choice.id, round_ % 2, {"usd": 1.0 * (choice.arm == "a")})


def test_a_removed_arm_is_not_chosen_but_takes_its_feedback():
    bandit = Bandit(**PAID)
    choice = bandit.choose({}, ["paid"])
    bandit.remove_arm("paid")
    bandit.learn(choice.id, 1)
    assert bandit.arms == tuple({bandit.choose().arm for _ in range(30)}) == ("free",)
    bandit.add_arm("paid", {"usd": 1})
    assert "paid" in {bandit.choose().arm for _ in range(30)}


def test_a_choice_does_not_wait_for_training(monkeypatch):
    bandit, training, chosen = Bandit(["a", "b"], 100), threading.Event(), threading.Event()
    choice, waited = bandit.choose(), []

    def stalled(*_):
        training.set()
        waited.append(chosen.wait(20))

    monkeypatch.setattr(MLP, "learn", stalled)
    (learner := threading.Thread(target=bandit.learn, args=(choice.id, 1))).start()
    training.wait(20)
    bandit.choose()
    chosen.set()
    learner.join()
    assert waited == [True]
