import inspect
import math

import pytest
import torch

from cbwlc_torch import Setup, duals
from cbwlc_torch.checks import PROBLEM, check_dual
from cbwlc_torch.core.theory import Theory
from cbwlc_torch.duals.base import AdaptiveStep
from cbwlc_torch.game import textbook
from cbwlc_torch.game.recipe import BUILT_IN

SLACK = torch.tensor([-1.0, 1.0], dtype=torch.float64)


@pytest.mark.parametrize("kind", BUILT_IN["dual"].values())
def test_every_dual_passes_the_public_checks(kind):
    check_dual(kind)
    if "rate" in inspect.signature(kind).parameters:
        check_dual(lambda setup: kind(setup, rate=0.01))


def test_the_checks_catch_a_dual_that_moves_the_wrong_way():
    class Backward(duals.Hedge):
        def learn(self, slack, rounds):
            super().learn(-slack, rounds)

    with pytest.raises(AssertionError, match="broken limit"):
        check_dual(Backward)


def test_hedge_by_hand():
    dual = duals.Hedge(Setup(PROBLEM), rate=math.log(2))
    dual.learn(SLACK, 1)
    assert dual.weights().tolist() == pytest.approx([4 / 7, 1 / 7, 2 / 7])


def test_fixed_share_by_hand():
    dual = duals.FixedShare(Setup(PROBLEM), rate=math.log(2), share=0.3)
    dual.learn(SLACK, 1)
    assert dual.weights().tolist() == pytest.approx([0.5, 0.2, 0.3])


def test_gradient_by_hand():
    dual = duals.Gradient(Setup(PROBLEM), rate=0.25)
    first = dual.weights()[0].item()
    dual.learn(SLACK, 1)
    assert dual.weights().tolist() == pytest.approx(
        [first + 0.25, max(0, first - 0.25), 0.75 - first - max(0, first - 0.25)]
    )


def test_fixed_share_turns_round_sooner_than_hedge():
    def weight_after_a_switch(dual):
        for sign in [1] * 200 + [-1] * 40:
            dual.learn(sign * SLACK, 1)
        return dual.weights()[1]

    assert weight_after_a_switch(duals.FixedShare(Setup(PROBLEM), rate=0.2, share=0.01)) > 0.8
    assert weight_after_a_switch(duals.Hedge(Setup(PROBLEM), rate=0.2)) < 0.01


def test_fixed_shares_default_share_and_rate_are_the_theorems():
    setup = Setup(PROBLEM, switches=4, theory=Theory(PROBLEM, 1.0))
    dual = textbook.FixedShare(setup)
    complexity = 5 * math.log(3) + 4 * (1 + math.log(500))
    # Slacks run from the floor's -1 at no use to its 4 at full use.
    assert (dual.share, dual.rate) == pytest.approx(
        (4 / 2000, math.sqrt(8 * complexity / 2000) / 5)
    )
    assert duals.FixedShare(Setup(PROBLEM, eta=100)).share == pytest.approx(1 / 2000 / 100)


def test_fixed_share_mixes_once_for_each_round_of_a_block():
    dual = duals.FixedShare(Setup(PROBLEM), rate=math.log(2), share=0.5)
    dual.learn(SLACK, 3)  # Hedge gives weights of 2, 1/2 and 1; an eighth of that is kept
    assert dual.weights().tolist() == pytest.approx([w / 3.5 / 8 + 7 / 24 for w in (2, 0.5, 1)])


def test_the_gradient_duals_textbook_rate():
    setup = Setup(PROBLEM, theory=Theory(PROBLEM, 1.0))
    # Zinkevich: the simplex's diameter, sqrt(2), over the longest gradient and sqrt(T).
    longest = math.sqrt(len(PROBLEM.limits)) * setup.theory.slack_width
    assert textbook.Gradient(setup).rate == pytest.approx(math.sqrt(2 / PROBLEM.horizon) / longest)


@pytest.mark.parametrize(("played", "haste"), [(1, 0.004), (500, 2), (1000, 4), (1500, 4)])
def test_steps_in_one_direction_lengthen_toward_the_middle_of_the_run(played, haste):
    step = AdaptiveStep(Setup(PROBLEM))  # 2,000 rounds, so haste reaches 4 at round 1,000
    step.rounds.fill_(played - 1)
    # The first slack of 0.4 beside the least noise of 0.3 is a step of 0.4 / 0.5, all one way.
    steps = step.steps(torch.tensor([0.4, -0.4], dtype=torch.float64), 1)
    assert steps == pytest.approx([0.8 * (1 + haste), -0.8 * (1 + haste)])
