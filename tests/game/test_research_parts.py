"""What a researcher compares with, and what their own parts can see and say."""

import io
import math
from types import SimpleNamespace

import pytest
import torch

from cbwlc_torch import duals, oracles, primals
from cbwlc_torch.checks import PROBLEM, check_primal
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Knapsacks
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.reports.winners import winner
from cbwlc_torch.runs.experiment import build_run
from cbwlc_torch.runs.run import Run
from cbwlc_torch.training.figures import Figures

pytestmark = pytest.mark.filterwarnings("ignore:.*limit")


class Blind(duals.Hedge):
    uses_predictions = True

    def learn_beside(self, slack, predicted_slack, rounds):
        self.seen = slack.tolist(), predicted_slack.tolist()

    def figures(self):
        return {"a gap": torch.tensor(2.0)}


class BySign(primals.Informed):
    def chances(self, scores, situation):
        self.seen = situation
        return (10 * scores + situation.context[:, :1] * torch.arange(scores.shape[1])).softmax(1)


def test_even_aims_at_the_pace_and_a_dual_sees_the_predicted_slack():
    game = Recipe(model="means", dual=Blind, budget="even").build(PROBLEM)
    choice = game.choose(torch.zeros(1, 2))
    choice.predicted[..., 1] = 0.3
    game.learn(choice, torch.tensor([[1.0, 0.9]]))
    assert game.payoff.targets == pytest.approx([0.6, -0.2])
    assert choice.allowed is None
    assert game.dual.seen == (pytest.approx([-0.5, 3.5]), pytest.approx([0.5, 0.5]))


def test_an_informed_primal_draws_by_the_context():
    check_primal(BySign)
    game = Recipe(model="means", primal=BySign).build(PROBLEM)
    context = torch.tensor([[999.0, 0], [-999, 0]])
    assert game.choose(context).arm.tolist() == [2, 0]
    assert game.probabilities(context).argmax(1).tolist() == [2, 0]
    assert game.primal.seen.prices == game.payoff.prices


def test_a_parts_figures_are_logged_under_its_group():
    run = Run(Knapsacks(horizon=20), Recipe(model="means", dual=Blind))
    figures = Figures(run)
    run.step(next(run.blocks()))
    assert figures.take()["dual/a_gap"] == 2
    run.game.dual.figures = lambda: {"many": [1, 2]}
    run.step(next(run.blocks()))
    with pytest.raises(CbwlcError, match="single numbers"):
        figures.take()


@pytest.mark.parametrize(
    "task",
    ["env=synthetic", "env=candidates", "env=convex primal=one_point", "env=han primal=exp3p"],
)
def test_a_delayed_run_resumes_with_its_waiting_rewards(task):
    config = compose([*task.split(), "horizon=60", "env.delay=7", "game.block=3"])
    run, twin = build_run(config), build_run(config)
    for _ in range(4):
        run.step(next(run.blocks()))
    assert run.game.primal.rounds == run.rounds - 7
    torch.save([run.game.state_dict(), run.state_dict()], file := io.BytesIO())
    game, own = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    twin.game.load_state_dict(game)
    twin.load_state_dict(own)
    assert twin.play()["total_reward"] == run.play()["total_reward"]
    assert twin.game.primal.rounds == twin.rounds


def test_a_negative_delay_is_refused():
    with pytest.raises(CbwlcError, match=r"env\.delay"):
        Run(Knapsacks(horizon=20), delay=-1)


def test_doubling_restarts_with_twice_the_step():
    dual, slack = duals.Doubling(Setup(PROBLEM), tolerance=0.01), torch.tensor([-2.5, 1.0]).double()
    dual.learn(slack, 1)  # 1.5 too much; the threshold is 0.02 sqrt(2000 log 4000) = 2.58
    assert dual.prices.tolist() == pytest.approx([1.5 / math.sqrt(2000), 0])
    dual.learn(slack, 1)
    assert (dual.regime, dual.prices.tolist()) == (1, [0, 0])
    dual.learn(slack, 1)
    assert dual.prices.tolist() == pytest.approx([3 / math.sqrt(2000), 0])


def test_the_tangent_variance_is_the_squared_gradient_over_the_design():
    oracle = oracles.NeuralTangent(Setup(PROBLEM), width=2, regularisation=1)
    oracle.inner.fill_(2)  # at x = (0, 0, 1), each unit has g^2 = 2 in v, and 1/2 in W
    oracle.outer_design.fill_(3)
    found = oracle.uncertainty(torch.zeros(1, 2))
    assert found[0, 0, 0].item() == pytest.approx(math.sqrt(2 * (2 / 4 + 1 / 2)))


def test_neural_ts_has_a_second_name():
    config = compose(["preset=neural_linear_ts", "env=synthetic", "horizon=20"])
    assert isinstance(build_run(config).game.oracle.members[0], oracles.NeuralLinear)
    assert Recipe(preset="neural_linear_ts").model == Recipe(preset="neural_ts").model


@pytest.mark.parametrize(
    ("rewards", "verdict"), [([2, 2.1], "more than noise"), ([1, 3], "within"), ([2], "two seeds")]
)
def test_the_winner_is_judged_seed_by_seed(rewards, verdict):
    def jobs(own):
        return [
            SimpleNamespace(reward=r, settings={"seed": s}, broken=[]) for s, r in enumerate(own)
        ]

    (sentence,) = winner({"b": jobs([1, 1]), "a": jobs(rewards)})
    assert sentence.startswith("a earned the most")
    assert verdict in sentence


def test_options_alone_tune_the_presets_own_part():
    problem = Problem(("a", "b"), 10)
    primal = Recipe(preset="linucb", primal={"optimism": 0.5}).build(problem).primal
    assert (type(primal).__name__, primal.optimism) == ("UCB", 0.5)
