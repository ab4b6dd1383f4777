"""Prompts and passwords stay no longer, and go no further, than they must."""

import os

import pytest
from checkpoints.store_stores import Clock

from cbwlc_torch import Bandit, CbwlcError
from cbwlc_torch.core import urls
from cbwlc_torch.core.database import Database

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


def prompts_in(store):
    query = "SELECT count(*) FROM cbwlc_contexts WHERE context LIKE ? OR line LIKE ?"
    return Database(store).read(query, ["%private%"] * 2)[0][0]


def test_cancelled_and_expired_choices_lose_their_prompts_without_any_feedback(store):
    bandit = Bandit(["a"], period="month", model="means", store=store, max_waiting=10)
    bandit.cancel(bandit.choose("private").id)
    assert prompts_in(store) == 0
    bandit.choose_many(["private"] * 90)
    assert prompts_in(store) == 10


def test_retain_also_ends_the_words_of_a_choice_that_still_waits(store):
    options = {"retain": 2, "log": True, "clock": (clock := Clock())}
    bandit = Bandit(["a"], period="month", model="means", store=store, **options)
    id = bandit.choose("private").id
    clock.now += 86_400
    assert bandit.status() and prompts_in(store) == 1
    clock.now += 2 * 86_400
    assert bandit.status() and prompts_in(store) == 0
    bandit.learn(id, 1)


def test_forget_finds_candidates_and_no_file_is_open_to_others(tmp_path):
    options = {"horizon": 100, "model": "linear", "store": tmp_path / "s.db"}
    bandits = Bandit(None, log=True, **options), Bandit(None, log=tmp_path / "log.jsonl", **options)
    for bandit in bandits:
        offer = {"p1": {"user": "u-17-private"}, "p2": {"user": "u-2"}}
        bandit.learn(bandit.choose({}, ["p1"], candidates=offer).id, 1)
        bandit.learn(bandit.choose({}, candidates=offer).id, 1)
    assert bandit.forget(user="u-17-private") >= 2
    bandit.save(tmp_path / "saved.ckpt")
    for bandit in bandits:
        bandit.close()
    for file in tmp_path.iterdir():
        assert b"u-17-private" not in file.read_bytes() and not file.stat().st_mode & 0o077, file


@pytest.mark.parametrize(
    "store", ["host=h password=secret", "dbname=secret", "user=me;password=a/b"]
)
def test_a_connection_string_is_refused_and_not_repeated(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(CbwlcError, match="starts with postgresql") as refusal:
        Bandit(["a"], 9, store=store, model="means")
    assert "secret" not in str(refusal.value) and not os.listdir()


def test_a_hidden_password_stays_out_of_the_environment(monkeypatch):
    monkeypatch.setattr(urls, "hidden", {})
    assert (
        urls.hide_password("env.path=postgresql://me:s%40cret@h/db")
        == "env.path=postgresql://me@h/db"
    )
    assert urls.hidden == {"postgresql://me@h/db": {"password": "s@cret"}}
    assert not any("cret" in value for value in os.environ.values())


def test_an_open_choice_does_not_keep_the_words_of_later_ones(store):
    bandit = Bandit(["a"], period="month", model="means", store=store, clock=(clock := Clock()))
    ids = [bandit.choose("private").id for _ in range(3)]
    bandit.fail(ids[1]), bandit.learn(ids[2], 1)
    clock.now += 7200
    assert bandit.status() and prompts_in(store) == 1
