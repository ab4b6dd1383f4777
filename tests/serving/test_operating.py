"""The file as the source of truth, and the commands that look after the books."""

import json
from pathlib import Path

import pytest

from cbwlc_torch import CbwlcError
from cbwlc_torch.cli.serve import bandits_in
from cbwlc_torch.live.calls import serve
from cbwlc_torch.serving.bandits import opened

pytestmark = [
    pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning"),
    pytest.mark.usefixtures("cbwlc"),
]


def started(store="s.db", **changes):
    own = {
        "arms": ["a", "b"],
        "period": "month",
        "model": "means",
        "prices": {"usd": {"a": 1, "b": 2}},
    }
    own |= {"limits": {"usd": {"at_most": 25}}, "retain": 1}
    Path("b.yaml").write_text(json.dumps({"store": store, "bandits": {"r": own | changes}}))
    return lambda: opened(bandits_in(Path("b.yaml"))["r"])


def bound(bandit):
    return bandit.status()["limits"][0]["bound"]


def test_an_edit_is_applied_once_and_an_old_file_undoes_it_only_when_deployed(cbwlc, capsys):
    first = started()()
    first.choose(allowed=["b"])
    edits = {"arms": ["a", "c"], "prices": {"usd": {"a": 3, "c": 5}}}
    edited = started(**edits, limits={"usd": {"at_most": 30}})
    assert (bound(edited()), first.arms) == (30, ("a", "c"))
    assert "25" in capsys.readouterr().out
    assert edited() and not capsys.readouterr().out
    assert first.decision(first.choose(allowed=["a"]).id)["held"] == {"usd": 3}
    assert bound(started()()) == 30
    assert "cbwlc deploy" in capsys.readouterr().out
    assert "is now" in cbwlc("deploy", "b.yaml").out
    assert (bound(first), sorted(first.arms), first.status()["rounds"]) == (25, ["a", "b"], 2)


def test_the_books_are_listed_settled_forgotten_and_restored(cbwlc):
    def books(*words, **more):
        return cbwlc("books", "b.yaml", *words, "--older-than", "0", **more)

    bandit = started()()
    bandit.choose({"user": "ann"}, ["b"], id="7")
    assert books("waiting").out.split() == ['"7"']
    assert json.loads(books("decision", "7").out)["as it is judged now"].keys() == {"a", "b"}
    books("settle", "held")
    bandit.choose()
    books("settle", "cancel")
    assert (bandit.waiting(), bandit.status()["used"]) == ([], {"usd": 2})
    assert "of 1 choices" in books("forget", "user=ann").out
    books("backup", "saved.ckpt")
    assert "already" in books("restore", "saved.ckpt", status=2).err
    restored = started("new.db")
    books("restore", "saved.ckpt")
    assert restored().status()["used"] == {"usd": 2}


def test_an_edit_keeps_the_limits_and_prices_that_were_set_by_hand():
    def limits(ms):
        return {"usd": {"at_most": 25}, "ms": {"mean_at_most": ms}}

    bandit = started(limits=limits(100))()
    bandit.update(limits={"usd": {"at_most": 10}}, prices={"usd": {"a": 9}})
    bandit = started(limits=limits(200), prices={"usd": {"a": 1, "b": 3}})()
    bounds = {limit["resource"]: limit["bound"] for limit in bandit.status()["limits"]}
    assert bounds == {"usd": 10, "ms": 200}
    held = [bandit.decision(bandit.choose(allowed=[arm]).id)["held"]["usd"] for arm in "ab"]
    assert held == [9, 3]


def test_ranges_are_compared_by_the_arms_names():
    hard = {"prices": {}, "limits": {"usd": {"at_most": 25, "hard": True}}}
    started(**hard, ranges={"usd": {"a": [0, 1], "b": [0, 5]}})()
    bandit = started(**hard, arms=["b", "a"], ranges={"usd": {"b": [0, 1], "a": [0, 5]}})()
    assert bandit.decision(bandit.choose(allowed=["a"]).id)["held"] == {"usd": 5}


def test_an_edit_that_cannot_be_applied_is_refused():
    started()()
    with pytest.raises(CbwlcError, match="price list"):
        started(prices={}, ranges={"usd": [0, 5]})()
    started("ranged.db", prices={}, ranges={"usd": [0, 5]})()
    with pytest.raises(CbwlcError, match="not removed"):
        started("ranged.db", prices={})()


def test_a_choice_that_was_carried_out_keeps_its_price_when_the_rest_are_cancelled(cbwlc):
    bandit = started(resources=["tokens"])()
    bandit.spend(bandit.choose(allowed=["b"]).id, {"tokens": 7}, key="first")
    cbwlc("books", "b.yaml", "settle", "cancel", "--older-than", "0")
    assert bandit.status()["used"] == {"usd": 2, "tokens": 7}


def test_a_failure_after_the_booking_loses_no_answer(monkeypatch, caplog):
    bandit = started()()
    monkeypatch.setattr(bandit, "_after_choices", lambda worker: 1 / 0)
    [choice] = serve(bandit, [("choose", {"allowed": ["a"]})])
    assert choice.arm == "a"
    assert "ZeroDivisionError" in caplog.text
