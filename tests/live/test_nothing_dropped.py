"""No line, cost, score, key or cap is lost in silence."""

import json
import random
import threading

import pytest
from checkpoints.store_stores import TINY, Clock
from faults import failing_at

from cbwlc_torch import Bandit, CbwlcError, CbwlcWarning, Policy, StoreUnavailable
from cbwlc_torch.core.database import Database
from cbwlc_torch.live import log_file
from cbwlc_torch.live.books import choices
from cbwlc_torch.tables.reading.reader import read_table

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


def opened(**options):
    return Bandit(["a", "b"], **{"period": "month", "model": "means"} | options)


def ids_in(log):
    return [json.loads(line)["choice_id"] for line in log.read_text().splitlines()]


@pytest.mark.parametrize("is_file", [False, True])
def test_a_line_is_written_whichever_worker_gets_the_feedback(is_file, store, tmp_path):
    log = tmp_path / "log.jsonl"
    server, scorer = opened(store=store, log=log if is_file else True), opened(store=store)
    for x in range(3):
        scorer.learn(server.choose({"x": x}).id, 1)
    server.status()
    assert read_table(log if is_file else store).rows == 3


def test_a_line_is_in_its_file_once_wherever_the_worker_dies(tmp_path):
    options, point, reached = {"store": tmp_path / "s.db", "log": tmp_path / "log.jsonl"}, 0, True
    while reached:
        (bandit := opened(**options)).choose(id=str(point))
        try:
            with failing_at(point) as reached:
                bandit.learn(str(point), 1)
        except StoreUnavailable:
            opened(**options).learn(str(point), 1)
        opened(**options).status()
        point += 1
    assert point > 20 and ids_in(options["log"]) == list(map(str, range(point)))


def test_a_line_that_a_crash_tore_is_written_again(tmp_path):
    (log := tmp_path / "log.jsonl").write_text('{"choice_id": 0}\n{"choice_id": 1}\n{"choi')
    log_file._append(log, ['{"choice_id": 1}', '{"choice_id": 2}'], is_durable=True)
    assert ids_in(log) == [0, 1, 2]


def test_a_callers_id_never_gets_the_answer_to_an_automatic_one():
    bandit = opened(prices={"usd": {"a": 1, "b": 1}})
    first = bandit.choose().id
    for id in (1001, None, 1002, None, 1003):
        bandit.learn(bandit.choose(id=id).id, 1)
    assert bandit.status()["used"]["usd"] == 5
    with pytest.raises(CbwlcError, match="another request's answer"):
        bandit.choose(id=first)


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_score_that_comes_days_late_teaches_the_model_without_its_words(is_shared, tmp_path):
    options = {"model": "linear", "max_waiting": 5, "clock": (clock := Clock())}
    bandit = opened(store=tmp_path / "s.db" if is_shared else None, **options)
    kinds = ["tea", "cars"] * 50
    choices = [bandit.choose({"kind": kind}) for kind in kinds]
    clock.now += 3 * 86_400
    bandit.status()
    assert bandit.decision(choices[0].id)["context"] is None
    assert bandit.decision(choices[-1].id)["context"] == {"kind": "cars"}
    for kind, choice in zip(kinds[:90], choices, strict=False):
        bandit.learn(choice.id, float((kind == "tea") == (choice.arm == "a")))
    found = bandit.explain({"kind": "tea"})
    assert found["a"]["predicted"]["reward"] > 0.8 > 0.2 > found["b"]["predicted"]["reward"]


def test_wait_alone_closes_a_choice_unjudged_and_books_its_price():
    bandit = opened(prices={"usd": {"a": 2, "b": 2}}, wait=60, clock=(clock := Clock()))
    id = bandit.choose().id
    clock.now += 61
    found = bandit.decision(id)
    assert (found["state"], found["reward"], found["used"]) == ("unjudged", None, {"usd": 2})
    with pytest.raises(CbwlcError, match="unjudged"):
        bandit.learn(id, 1)


def test_raising_one_teams_cap_keeps_the_others():
    bandit = opened(limits={"usd": {"at_most": {"a": 3, "b": 2, "*": 1}, "per": "team"}})
    bandit.update({"usd": {"at_most": {"a": 5}}})
    bandit.choose({"team": "c"})
    by_group = bandit.status()["limits"][0]["by_group"]
    assert {team: own["bound"] for team, own in by_group.items()} == {"a": 5, "b": 2, "c": 1}


def test_a_resource_is_added_in_service_and_a_backup_opens_as_the_original(tmp_path):
    options = {"limits": {"usd": {"at_most": 25}}, "model": TINY, "log": True}
    bandit = opened(store=tmp_path / "old.db", **options)
    earlier = bandit.choose("hello").id
    with pytest.raises(CbwlcError, match="Did you mean 'usd'"):
        bandit.update({"USD": {"at_most": 30}})
    bandit.update({"ms": {"p95_at_most": 2000}, "usd": {"at_most": 30}})
    bandit.learn(earlier, 1, {"usd": 1})
    bandit.learn(bandit.choose("hello").id, 1, {"usd": 1, "ms": 2500})
    assert read_table(tmp_path / "old.db").rows == 2 and not bandit.waiting()
    bandit.save(tmp_path / "backup.ckpt")
    Bandit.load(tmp_path / "backup.ckpt", store=tmp_path / "new.db").close()
    assert opened(store=tmp_path / "new.db", **options).status()["used"] == {"usd": 2, "ms": 2500}


def test_a_key_that_comes_after_a_deployment_is_learned(tmp_path):
    draw = random.Random(0)
    log = {"x": [draw.random() for _ in range(200)], "arm": ["a", "b"] * 100}
    log["reward"] = [draw.random() for _ in range(200)]
    Policy.fit(log, arm="arm", reward="reward", propensity="uniform").save(tmp_path / "run.ckpt")
    bandit, rewards = opened(model="mlp"), []
    bandit.choose({"x": 1, "age": 40})
    with pytest.warns(CbwlcWarning, match="does without 'age'"):
        bandit.deploy(tmp_path / "run.ckpt")
    for _ in range(700):
        choice = bandit.choose({"x": draw.random(), "age": 40, "new": (new := draw.random())})
        rewards.append(float((new > 0.5) == (choice.arm == "b")))
        bandit.learn(choice.id, rewards[-1])
    bandit.save(tmp_path / "saved.ckpt")
    assert sum(rewards[-200:]) > 160
    assert Bandit.load(tmp_path / "saved.ckpt")._worker.player.encoder.names == ["x", "new"]


def test_calls_that_wait_together_commit_together_and_a_bad_one_fails_alone(store):
    bandit, errors = opened(store=store, resources=["usd"]), []
    ids, commits = [bandit.choose().id for _ in range(8)], bandit._worker.turns.commits
    bandit.close()

    def spend(id):
        try:
            bandit._worker.turn(lambda books: choices.spend(books, id, {"usd": 1}))
        except CbwlcError as error:
            errors.append(error)

    threads = [threading.Thread(target=spend, args=[id]) for id in (*ids[:4], "none", *ids[4:])]

    def serve(calls):
        for thread in threads:
            thread.start()
        while len(commits.waiting) < len(threads):
            threading.Event().wait(0.001)

    serial = "SELECT serial FROM cbwlc_bandits"
    ((before,),) = Database(store).read(serial)
    commits.submit(None, serve)
    for thread in threads:
        thread.join()
    assert Database(store).read(serial) == [(before + 1,)]
    assert len(errors) == 1 and bandit.status()["used"]["usd"] == 8


def test_a_model_that_turns_to_nan_is_not_published_and_service_goes_on(tmp_path):
    options = {"store": tmp_path / "s.db", "model": "linear", "on_alert": (alerts := []).append}
    bandit = opened(**options)
    for x in range(60):
        bandit.learn((choice := bandit.choose({"x": x % 3})).id, float(choice.arm == "b"))
    teacher = bandit._worker.teacher
    with teacher.learning:
        teacher.publish("learner")
        teacher.player.game.oracle.members[0].ridge.coefficients.mul_(float("nan"))
        teacher.publish("learner")
    assert bandit.choose({"x": 1}).arm and [alert["event"] for alert in alerts] == ["reverted"]
    assert opened(**options).probabilities({"x": 1})["b"] > 0.8


def test_without_a_store_a_model_that_turns_to_nan_starts_afresh_on_the_same_books():
    limits, alerts = {"usd": {"at_most": 500}}, []
    bandit = opened(model="linear", limits=limits, on_alert=alerts.append)

    def serve(count):
        for x in range(count):
            choice = bandit.choose({"x": x % 3})
            bandit.learn(choice.id, float(choice.arm == "b"), {"usd": 0.25})

    serve(60)
    bandit._worker.player.game.oracle.members[0].ridge.coefficients.mul_(float("nan"))
    serve(100)
    assert [alert["event"] for alert in alerts] == ["reverted"]
    assert bandit.status()["used"]["usd"] == 40 and bandit.probabilities({"x": 1})["b"] > 0.8
