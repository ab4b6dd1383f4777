"""Stores that a release wrote open whole, with the events after their last snapshot."""

import gzip
import json
import sqlite3

import pytest
from checkpoints.store_stores import CASES, HOME, Clock
from faults import failing_at

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, StoreUnavailable
from cbwlc_torch.core.database import Database
from cbwlc_torch.tables.reading.reader import read_table

FACTS = json.loads((HOME / "v1" / "facts.json").read_text())
TABLES = {
    "head": "version INTEGER, statement TEXT",
    "snapshot": "number BIGINT, state BYTEA",
    "events": "number BIGINT PRIMARY KEY, body TEXT",
    "log": "number BIGINT PRIMARY KEY, lines TEXT",
}


def unpacked(name, folder, version="v1"):
    path = folder / f"{name}.db"
    path.write_bytes(gzip.decompress((HOME / version / f"{name}.sqlite.gz").read_bytes()))
    return path


@pytest.fixture
def released(store, tmp_path):
    """Gives a case's store on each kind of database. Format 1 has the same rows on both."""

    def restore(name):
        path = unpacked(name, tmp_path)
        if not store.startswith("postgresql"):
            return str(path)
        source, target = sqlite3.connect(path), Database(store)
        with target.transaction():
            for table, columns in TABLES.items():
                target.execute(f"CREATE TABLE cbwlc_{table} ({columns})")
                for row in source.execute(f"SELECT * FROM cbwlc_{table}"):
                    target.execute(f"INSERT INTO cbwlc_{table} VALUES (?, ?)", row)
        return store

    return restore


def opened(name, store):
    return Bandit(**CASES[name], store=store, clock=Clock(FACTS[name]["now"]))


def test_the_samples_hold_every_kind_of_event(tmp_path):
    query = "SELECT body FROM cbwlc_events WHERE number > (SELECT number FROM cbwlc_snapshot)"
    rows = [row for n in CASES for row in sqlite3.connect(unpacked(n, tmp_path)).execute(query)]
    kinds = "chosen see spend learn cancel tick update new_period add_arm remove_arm snapshot"
    assert {json.loads(body)["do"] for (body,) in rows} == set(kinds.split())


@pytest.mark.parametrize("name", CASES)
def test_the_books_and_the_waiting_choices_are_whole(name, released):
    store, facts = released(name), FACTS[name]
    bandit, before = opened(name, store), facts["status"]
    status = bandit.status()
    assert list(bandit.arms) == facts["arms"]
    for key in ("rounds", "horizon", "waiting", "expired", "mean_reward", "used", "period"):
        assert status.get(key) == pytest.approx(before.get(key)), key
    assert status["held"] == pytest.approx(before["held"], rel=0.05)
    for now, then in zip(status["limits"], before["limits"], strict=True):
        assert all(now[key] == then[key] for key in then.keys() - {"used", "left"})
        assert now["used"] == pytest.approx(then["used"], rel=0.01)  # holds are predictions
    if facts["log_lines"]:
        assert read_table(store).rows == facts["log_lines"]

    bandit.learn("answered", 1, {"usd": 1})  # a retry
    with pytest.raises(CbwlcError, match="feedback already"):
        bandit.learn("answered", 0, {"usd": 1})
    bandit.learn("waiting", 1)
    bandit.learn("spent", 1)
    status = opened(name, store).status()
    assert status["used"]["usd"] == pytest.approx(before["used"]["usd"] + 0.75)
    assert (status["rounds"], status["waiting"]) == (before["rounds"], before["waiting"] - 2)


def test_the_model_is_whole(released):
    bandit = opened("snapshot", released("snapshot"))
    low, high = (bandit.probabilities({"x": x, "team": "blue"})["large"] for x in (-2, 2))
    assert low < 0.1 < 0.9 < high


def test_a_waiting_choice_keeps_its_old_price_and_a_cancelled_one_stays_so(released):
    bandit = opened("changes", released("changes"))
    bandit.learn("at the old price", 1, {"usd": 2})
    assert bandit.status()["used"]["calls"] == FACTS["changes"]["status"]["used"]["calls"] + 1
    with pytest.raises(CbwlcError, match="cancelled"):
        bandit.learn("cancelled", 1, {"usd": 1})


def test_a_group_that_had_used_its_cap_gets_no_more(released):
    bandit = opened("groups", released("groups"))
    with pytest.raises(BudgetExhausted, match="red"):
        bandit.choose({"x": 0, "team": "red"})
    assert bandit.choose({"x": 0, "team": "green"}).arm in bandit.arms


def test_what_was_spoiled_by_numpy_scalars_and_an_enum_still_answers_retries(released):
    store = released("spoiled")
    from_file = Bandit.load(HOME / "v1" / "spoiled.ckpt")
    assert from_file.status()["used"] == FACTS["spoiled"]["status"]["used"]
    bandit = opened("spoiled", store)
    bandit.learn(0, (0.2 + 0.4) / 2, {"usd": 1})
    for choice in (1, 2):
        bandit.learn(choice, 1, {"usd": 1}, arm="small")
    with pytest.raises(CbwlcError, match="feedback already"):
        bandit.learn(0, 0.4, {"usd": 1})


def test_a_migration_that_is_cut_off_anywhere_loses_nothing(released):
    store, point = released("groups"), 12  # before that, PostgreSQL connects again by itself
    while True:
        try:
            with failing_at(point):
                bandit = opened("groups", store)
            break
        except StoreUnavailable:
            point += 1 + point // 4
    assert point > 40
    assert bandit.status()["used"] == pytest.approx(FACTS["groups"]["status"]["used"])


@pytest.mark.parametrize("version", ["v2", "v3"])
@pytest.mark.parametrize("name", CASES)
def test_stores_of_later_formats_open_whole(name, version, tmp_path):
    facts = json.loads((HOME / version / "facts.json").read_text())[name]
    store = unpacked(name, tmp_path, version)
    bandit = Bandit(**CASES[name], store=store, clock=Clock(facts["now"]))
    status = bandit.status()
    assert all(status[key] == facts["status"][key] for key in ("rounds", "used", "held", "waiting"))
    bandit.learn("waiting", 1)
    assert bandit.status()["used"]["usd"] == pytest.approx(status["used"]["usd"] + 0.75)
