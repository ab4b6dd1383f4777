"""One model for all candidates, on envs that bring them."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from cbwlc_torch import CbwlcError, Problem, Recipe, Run, Setup
from cbwlc_torch.checks import check_env
from cbwlc_torch.envs import Candidates, Env, Feedback, Rounds
from cbwlc_torch.oracles import Linear
from cbwlc_torch.oracles.candidates import PerCandidate, products


class Matching(Env):
    """The reward is the context times the candidate's feature, so neither tells by itself."""

    length = 600

    def __init__(self, declared=1):
        super().__init__()
        self.problem = Problem(tuple("abcd"), self.length, 1, candidate_features=declared)

    def draw(self, wanted):
        numbers = (2 * torch.rand(wanted, 5, generator=self.generator) - 1).numpy()
        rows = np.arange(wanted)
        return Rounds(numbers[:, :1], None, rows, wanted, arm_features=numbers[:, 1:, None])

    def play(self, rounds, arm):
        self.position += len(arm)
        return Feedback(rounds.context * rounds.arm_features[rounds.rows, arm])


def test_hashed_products_stand_where_the_rule_says_and_ignore_added_zeros():
    context, candidates = torch.zeros(1, 40), torch.zeros(1, 2, 40)
    context[0, [1, 30]], candidates[0, 0, 2], candidates[0, 1, 39] = torch.tensor([2.0, 3]), 0.5, -1
    expected = torch.zeros(1, 2, 509)
    expected[0, 0, [23 + 2, (690 + 2) % 509]] = torch.tensor([1.0, 1.5])
    expected[0, 1, [23 + 39, (690 + 39) % 509]] = torch.tensor([-2.0, -3])
    assert torch.equal(products(context, candidates), expected)
    wider = (torch.nn.functional.pad(part, (0, 25)) for part in (context, candidates))
    assert torch.equal(products(*wider), expected)


def test_a_candidates_score_depends_on_neither_its_place_nor_the_others():
    torch.manual_seed(0)
    oracle = PerCandidate(Setup(Matching().problem), Linear)
    shown, arm = torch.randn(300, 5), torch.randint(4, (300,))
    oracle.learn(shown, arm, (shown[:, :1] * shown[:, 1:].gather(1, arm[:, None])).double())
    predicted, errors = oracle.forecast(torch.tensor([[1.0, 0.5, -0.5, 0.5, 9.0]]))
    assert predicted[0, :3, 0].tolist() == pytest.approx([0.5, -0.5, 0.5], abs=0.05)
    assert errors[0, 3] > errors[0, 0]
    assert oracle.predict(torch.tensor([[1.0, -0.5]])).item() == pytest.approx(
        predicted[0, 1].item()
    )


@pytest.mark.parametrize("model", ["mlp", "linear", "neural_linear"])
def test_it_learns_how_context_and_candidate_go_together(model):
    # The best of four earns E|x| E[max z] = 0.5 * 0.6, and any rule without the product 0.
    assert Run(Matching(), Recipe(model)).play()["mean_reward"] > 0.22


def test_features_that_were_not_declared_are_refused_by_name():
    with pytest.raises(CbwlcError, match=r"\[1, 4, 0\].*not \[1, 4, 1\].*candidate_features"):
        Run(Matching(declared=0)).play()
    with pytest.raises(AssertionError, match="candidate_features"):
        check_env(lambda: Matching(declared=2))
    check_env(Matching)
    with pytest.raises(CbwlcError, match="all of an arm's features"):
        replace(Matching().problem, arm_features=torch.eye(4))


@pytest.mark.parametrize("budget", ["paced", "hard_stop"])
def test_the_simulators_limit_is_kept(budget):
    summary = Run(Candidates(horizon=3000, arms=10), Recipe("linear", budget=budget)).play()
    assert summary["limits"][0]["used"] <= (0.5 if budget == "hard_stop" else 0.505)
    assert summary["mean_reward"] > (summary["optimum"] + summary["context_free"]) / 2
