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


def test_a_new_group_in_one_batch_is_paced_by_its_own_earlier_draws():
    limits = {"usd": {"mean_at_most": 0.7, "per": "team"}}
    bandit = Bandit(["small", "large"], 2000, limits, model="means")
    for step in range(1000):
        choice = bandit.choose({"team": step % 5})
        bandit.learn(choice.id, choice.arm == "large", {"usd": 0.1 + (choice.arm == "large")})
    arms = [choice.arm for choice in bandit.choose_many([{"team": "new"}] * 50)]
    assert 0.4 < 0.1 + arms.count("large") / 50 < 0.8


def test_prices_go_on_moving_after_many_cancellations():
    bandit = trained(limits={"usd": {"at_most": 900}})
    for choice in bandit.choose_many([{}] * 48):
        bandit.cancel(choice.id)
    prices = set()
    for _ in range(45):
        bandit.choose()
        prices.add(bandit._worker.player.game.payoff.prices[0])
    assert len(prices) > 1
