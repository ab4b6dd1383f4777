"""Absolute claims of the manual that no other test holds."""

import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pytest

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError
from cbwlc_torch.live import lessons

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


def words_of(path):
    with zipfile.ZipFile(path) as packed:
        return b"".join(map(packed.read, packed.namelist()))


def rows_of(path, query):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(query).fetchall()


@pytest.mark.parametrize("retain", [None, 1])
def test_a_saved_waiting_choice_keeps_its_words_only_under_retain(retain, tmp_path):
    bandit = Bandit(["a", "b"], 100, model="linear", retain=retain)
    id = bandit.choose("a zanzibar secret").id
    bandit.save(path := tmp_path / "b.ckpt")
    assert (b"zanzibar" in words_of(path)) == bool(retain)
    Bandit.load(path).learn(id, 1)


@pytest.mark.parametrize("arms", [["a", "b"], None])
def test_the_model_holds_no_prompt_or_id_word_for_word(arms, tmp_path):
    bandit = Bandit(arms, 1000)
    ads = None if arms else {name: {"seller": f"zanzibar-{name}"} for name in "ab"}
    for step in range(60):
        context = {"prompt": "tell me of zanzibar today", "user": f"zanzibar-{step % 3}"}
        bandit.learn(bandit.choose(context, candidates=ads).id, step % 2)
    bandit.save(path := tmp_path / "b.ckpt")
    assert b"zanzibar" not in words_of(path)


def test_the_books_keep_only_a_salted_hash_of_a_sessions_name(tmp_path):
    hashes = []
    for path in (tmp_path / "one.db", tmp_path / "other.db"):
        bandit = Bandit(["a", "b"], 100, model="means", store=path, log=True, retain=1)
        bandit.learn(bandit.choose({"x": 1}, session="zanzibar").id, 1)
        bandit.close()
        hashes += rows_of(path, "SELECT hash FROM cbwlc_sessions")
    assert len(set(hashes)) == 2
    assert not any(b"zanzibar" in file.read_bytes() for file in tmp_path.iterdir())


def test_stored_alerts_name_no_group(tmp_path):
    limits, alerts = {"usd": {"at_most": 1, "per": "team"}}, []
    bandit = Bandit(["a"], 100, limits, store=(path := tmp_path / "s.db"), on_alert=alerts.append)
    bandit.learn(bandit.choose({"team": "zanzibar"}).id, 1, {"usd": 2})
    bandit.close()
    stored = rows_of(path, "SELECT alerts FROM cbwlc_alerts")
    assert "zanzibar" in str(alerts) and stored and "zanzibar" not in str(stored)


def test_one_odd_request_changes_nothing_for_the_others():
    plain, troubled = (Bandit(["a", "b"], 1000, model="linear") for _ in range(2))
    for bandit in (plain, troubled):
        for step in range(60):
            bandit.learn(bandit.choose({"x": step % 5}).id, step % 2)
    for bandit, odd in ((plain, {}), (troubled, {"x": "five", "v": [1.0] * 3000})):
        bandit.cancel(bandit.choose(odd).id)
    assert troubled.probabilities({"x": 2}) == pytest.approx(plain.probabilities({"x": 2}))


def test_a_context_of_more_numbers_than_places_is_refused_and_books_nothing():
    bandit = Bandit(["a", "b"], 100, model="linear")
    with pytest.raises(CbwlcError, match="8,192"):
        bandit.choose({"v": np.ones(8193)})
    assert bandit.status()["rounds"] == 0


def test_a_hard_caps_forecast_is_at_most_its_bound():
    found = []
    for is_hard in (False, True):
        limits = {"usd": {"at_most": 10, "hard": is_hard}}
        bandit = Bandit(["a"], 1000, limits, ranges={"usd": (0, 0.1)}, model="means")
        for _ in range(40):
            bandit.learn(bandit.choose().id, 1, {"usd": 0.1})
        found.append(bandit.status()["limits"][0]["forecast"])
    assert found == pytest.approx([100, 10])


def test_explain_changes_nothing():
    def play(explains):
        bandit, found = Bandit(["a", "b"], 200, {"usd": {"at_most": 5}}, model="linear"), []
        for step in range(60):
            if explains:
                bandit.explain({"x": 100.0 * step, "new": "key"})
            found.append(choice := bandit.choose({"x": step % 5}))
            bandit.learn(choice.id, choice.arm == "a", {"usd": 0.05 * (choice.arm == "a")})
        return found

    assert play(explains=True) == play(explains=False)


def test_a_shadow_answers_with_the_control_even_while_that_is_rested():
    bandit = Bandit(["a", "b"], 1000, model="means", holdout=1)
    for _ in range(12):
        bandit.fail(bandit.choose(control="a").id)
    assert bandit.status()["resting"] == ["a"]
    assert {bandit.choose(control="a").arm for _ in range(20)} == {"a"}


def test_a_rested_arm_is_offered_again_after_fifty_other_choices_at_most():
    bandit, tries = Bandit(["down", "up"], 10_000, model="means"), []
    for step in range(900):
        if (choice := bandit.choose()).arm == "down":
            tries.append(step)
            bandit.fail(choice.id)
        else:
            bandit.learn(choice.id, step % 2)
    assert bandit.status()["resting"] == ["down"]
    assert np.diff([*tries[6:], 899]).max() <= 51


def test_a_correction_reaches_the_books_and_not_the_model():
    bandit = Bandit(["a"], 100, resources=["usd"], model="means")
    ids = [bandit.choose().id for _ in range(20)]
    for id in ids:
        bandit.learn(id, 1, {"usd": 1})
    for id in ids:
        bandit.correct(id, {"usd": 3})
    assert bandit.status()["used"]["usd"] == 60
    assert bandit.explain()["a"]["predicted"]["usd"] == pytest.approx(1, abs=0.1)


def test_the_most_is_never_booked():
    limits = {"usd": {"at_most": 1, "hard": True}}
    bandit = Bandit(["a"], 100, limits, model="means")
    bandit.learn(bandit.choose(most={"usd": {"a": 0.6}}).id, 1)
    assert (bandit.status()["used"]["usd"], bandit.status()["held"]["usd"]) == (0, 0.6)
    with pytest.raises(BudgetExhausted):
        bandit.choose(most={"usd": {"a": 0.6}})


def test_a_context_that_any_worker_forgets_is_not_learned_from(tmp_path, monkeypatch):
    taught, teach = [], lessons.teach

    def noting(player, new, terms):
        taught.extend(encoded is not None for _, encoded in new)
        return teach(player, new, terms)

    monkeypatch.setattr(lessons, "teach", noting)
    learner, other = (Bandit(["a", "b"], 100, store=tmp_path / "s.db") for _ in range(2))
    gone = learner.choose({"user": "u1"})
    assert other.forget(user="u1") == 1
    learner.learn(gone.id, 1)
    learner.learn(learner.choose({"user": "u2"}).id, 1)
    learner._worker.teacher.catch_up()
    assert taught == [False, True]
