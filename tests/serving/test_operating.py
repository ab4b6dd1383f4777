"""The file as the source of truth, and the commands that look after the books."""

import json
from pathlib import Path

import pytest

from cbwlc_torch.cli.serve import bandits_in
from cbwlc_torch.serving.bandits import opened

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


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
