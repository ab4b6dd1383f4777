"""Draws that share a commit see what the earlier ones will hold."""

import pytest

from cbwlc_torch import Bandit
from cbwlc_torch.live import choosing


def trained(**options):
    bandit = Bandit(["small", "large"], 1500, model="means", **options)
    for _ in range(1000):
        choice = bandit.choose()
        bandit.learn(choice.id, choice.arm == "large", {"usd": 0.1 + (choice.arm == "large")})
    return bandit


@pytest.mark.parametrize("is_hard", [False, True])
def test_many_choices_in_one_commit_are_those_made_one_by_one(is_hard, monkeypatch, tmp_path):
    options = {"limits": {"usd": {"at_most": 900, "hard": is_hard}}, "ranges": {"usd": (0, 1.1)}}
    together, alone, commits, enter = trained(**options), trained(**options), [], choosing.enter
    expected = [alone.choose().arm for _ in range(50)]

    def counted(drafts, *more):
        commits.append(len(drafts))
        return enter(drafts, *more)

    monkeypatch.setattr(choosing, "enter", counted)
    assert together._worker.player.game.rounds_at_one_price() <= 20
    assert [choice.arm for choice in together.choose_many([{}] * 50)] == expected
    assert commits == [50] and len(set(expected)) == 2
    assert together.status()["limits"] == alone.status()["limits"]
    together.save(tmp_path / "bandit.ckpt")
    assert Bandit.load(tmp_path / "bandit.ckpt").status()["limits"] == alone.status()["limits"]
