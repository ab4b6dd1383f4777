import math

import pytest
import torch

from cbwlc_torch import Recipe, Run
from cbwlc_torch.envs import Synthetic
from cbwlc_torch.evaluation.tally import Tally
from cbwlc_torch.oracles.base import played


def test_the_tally_agrees_with_the_games_own_payoff():
    run = Run(Synthetic(horizon=400), Recipe(model="linear"))
    for _, rounds in zip(range(30), run.blocks(), strict=False):
        run.step(rounds)
    game, rounds = run.game, run.env.draw(20)
    arms = len(game.problem.arms)
    available = torch.arange(arms) != torch.arange(20)[:, None] % arms
    decisions = game.choose(rounds.context, available)
    feedback, tally = run.env.play(rounds, decisions.arm), Tally(game)
    tally.add(game, decisions, feedback.outcomes, feedback.every_arm)

    best = game.payoff(feedback.every_arm.double()).masked_fill(~available, -math.inf).amax(1)
    errors = played(decisions.predicted, decisions.arm) - feedback.outcomes
    assert tally.payoff == pytest.approx(game.payoff(feedback.outcomes.double()).sum().item())
    assert tally.best_payoff == pytest.approx(best.sum().item())
    assert tally.squared_errors.tolist() == pytest.approx(errors.square().sum(0).tolist())
