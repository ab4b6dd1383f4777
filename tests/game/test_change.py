"""The default learner, with no preset, in worlds that are hard to explore or that change."""

import warnings

import numpy as np
import pytest

from cbwlc_torch import Bandit, Recipe, Run
from cbwlc_torch.envs import Specialists, Wheel


def share_of(arm, bandit, rounds, rewards, rng, costs=None):
    """`rewards` are the chances of a coin."""
    played = []
    for _ in range(rounds // 20):
        for choice in bandit.choose_many([{"x": x} for x in rng.random(20).tolist()]):
            used = costs and {"usd": costs[choice.arm] * rng.uniform(0.8, 1.2)}
            bandit.learn(choice.id, float(rng.random() < rewards[choice.arm]), used)
            played.append(choice.arm)
    return played[-400:].count(arm) / 400


def test_an_arm_that_breaks_is_left_and_taken_back_when_it_recovers():
    bandit, rng = Bandit(["a", "b"], 20_000), np.random.default_rng(0)
    assert share_of("a", bandit, 1000, {"a": 0.9, "b": 0.5}, rng) > 0.9
    assert share_of("a", bandit, 600, {"a": 0.0, "b": 0.5}, rng) < 0.1
    assert share_of("a", bandit, 5000, {"a": 0.9, "b": 0.5}, rng) > 0.9


def test_a_poor_arm_that_becomes_the_best_is_noticed():
    runs = [(Bandit(["a", "b"], 20_000, seed=s), np.random.default_rng(s)) for s in range(5)]
    assert np.mean([share_of("b", b, 2000, {"a": 0.5, "b": 0.1}, rng) for b, rng in runs]) < 0.05
    bandit, rng = runs[0]
    assert share_of("b", bandit, 3000, {"a": 0.5, "b": 0.9}, rng) > 0.9


def test_an_arm_that_becomes_ten_times_cheaper_is_tried_again():
    rewards, rng = {"a": 0.3, "b": 0.6, "c": 0.8}, np.random.default_rng(0)
    bandit = Bandit(list(rewards), 6000, {"usd": {"mean_at_most": 2}})
    assert share_of("c", bandit, 2000, rewards, rng, {"a": 1, "b": 3, "c": 15}) < 0.05
    assert share_of("c", bandit, 3000, rewards, rng, {"a": 1, "b": 3, "c": 1.5}) > 0.9


@pytest.mark.parametrize(("reward", "least", "most"), [(0.9, 0.9, 1), (0.1, 0, 0.05)])
def test_an_added_arm_gets_what_it_deserves(reward, least, most):
    bandit, rng = Bandit(["a", "b"], 20_000), np.random.default_rng(0)
    share_of("a", bandit, 2000, {"a": 0.6, "b": 0.4}, rng)
    bandit.add_arm("c")
    assert least <= share_of("c", bandit, 600, {"a": 0.6, "b": 0.4, "c": reward}, rng) <= most


@pytest.mark.parametrize(("every", "least", "most"), [(40, 0.6, 1), (10**9, 0, 0.25)])
def test_a_lone_large_reward_is_looked_into(every, least, most):
    bandit, rng, plays = Bandit(["coin", "lottery"], 1500), np.random.default_rng(0), 0
    for _ in range(1500):
        choice = bandit.choose()
        plays += choice.arm == "lottery"
        prize = 100.0 * (plays % every == 3)
        bandit.learn(choice.id, prize if choice.arm == "lottery" else float(rng.random() < 0.5))
    assert least < plays / 1500 < most


def test_specialists_are_found():
    runs = [Run(Specialists(horizon=8000, seed=seed), Recipe(), seed).play() for seed in range(10)]
    assert np.mean([run["mean_reward"] for run in runs]) > 0.38  # 0.3 without them


def test_the_wheels_rim_is_found():
    assert Run(Wheel(horizon=6000), Recipe()).play()["mean_reward"] > 3.5  # 2 at random


def test_waiting_choices_are_counted_through_every_ending(tmp_path):
    bandit, rng, waiting = Bandit(list("abc"), 500, max_waiting=12), np.random.default_rng(0), {}
    with warnings.catch_warnings(action="ignore"):  # that choices expire
        for _ in range(300):
            choice = bandit.choose()
            waiting = dict([*waiting.items(), (choice.id, choice.arm)][-12:])
            ending, id_ = rng.integers(5), int(rng.choice(list(waiting)))
            if ending == 0:
                bandit.cancel(id_)
            elif ending < 3:
                bandit.learn(id_, rng.random(), arm="c" if ending == 1 else None)
            if ending < 3:
                del waiting[id_]
    bandit.save(tmp_path / "saved.ckpt")
    arms = list(waiting.values())
    for own in (bandit, Bandit.load(tmp_path / "saved.ckpt")):
        assert own._worker.records.head.awaited == {arm: arms.count(arm) for arm in arms}
