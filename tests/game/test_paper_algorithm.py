"""The vectorised path at a block of one, against the paper's equations written out plainly."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from cbwlc_torch import (
    CbwlcError,
    Limit,
    Outcome,
    Problem,
    Recipe,
    Run,
    budgets,
    duals,
    envs,
    oracles,
    primals,
)
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.core.theory import Theory
from cbwlc_torch.runs import experiment

T, K, F = 150, 3, 2
BOUNDS, SIGNS = np.array([60.0, 30.0]), np.array([1, -1])
PROBLEM = Problem(
    arms=("a", "b", "c"),
    horizon=T,
    features=F,
    reward=Outcome("reward", 0, 1),
    resources=(Outcome("cap", 0, 1), Outcome("floor", 0, 1)),
    limits=(Limit("cap", "at_most", 60), Limit("floor", "at_least", 30)),
)


class PlainAlgorithm:
    """Algorithms 1 and 2, with Vovk-Azoury-Warmuth oracles, one round at a time."""

    def __init__(self, eta, gamma, rate, normalisation, epsilon=0.0):
        self.eta, self.gamma, self.rate, self.normalisation = eta, gamma, rate, normalisation
        self.bounds = BOUNDS * (1 - epsilon)
        self.shift = np.where(SIGNS < 0, 2 * epsilon * BOUNDS / T, 0)
        self.gram = [np.eye(F + 1) for _ in range(K)]
        self.moment = [np.zeros((F + 1, 3)) for _ in range(K)]
        self.costs = np.zeros(3)  # of each limit, then of time

    def weights(self):
        weights = np.exp(-self.rate * self.costs)
        return weights / weights.sum()

    def slack(self, outcome):
        return np.append(SIGNS * (1 - T / self.bounds * (outcome[1:] - self.shift)), 0)

    def probabilities(self, context):
        x = np.append(1, context)
        fits = [
            x @ np.linalg.solve(self.gram[a] + np.outer(x, x), self.moment[a]) for a in range(K)
        ]
        lagrangian = np.array([f[0] + self.eta * self.weights() @ self.slack(f) for f in fits])
        gaps = self.gamma * (lagrangian.max() - lagrangian)
        if self.normalisation == "exact":
            return 1 / (brentq(lambda z: (1 / (z + gaps)).sum() - 1, 0.5, K + 1, xtol=1e-13) + gaps)
        chances = np.where(gaps > 0, 1 / (K + gaps), 0)
        return np.where(gaps > 0, chances, (1 - chances.sum()) / (gaps == 0).sum())

    def learn(self, context, arm, outcome):
        x = np.append(1, context)
        self.gram[arm] += np.outer(x, x)
        self.moment[arm] += np.outer(x, outcome)
        self.costs += self.slack(outcome)


def assert_same_play(game, plain):
    rng = np.random.default_rng(0)
    for _ in range(T):
        assert game.room() == 1
        context = rng.normal(size=F).astype("f4")
        tensor = torch.from_numpy(context)[None]
        expected = plain.probabilities(context.astype(float))
        assert game.dual.weights().numpy() == pytest.approx(plain.weights(), abs=1e-9)
        assert game.primal.probabilities(game.estimate(tensor)[1])[0].numpy() == pytest.approx(
            expected, abs=2e-4
        )
        decisions = game.choose(tensor)
        arm = decisions.arm.item()
        assert decisions.probability.item() == pytest.approx(expected[arm], abs=2e-4)
        outcome = rng.random(3) * [(arm + 1) / K, (arm + 1) / K, 1 - arm / K]
        game.learn(decisions, torch.from_numpy(outcome)[None])
        plain.learn(context.astype(float), arm, outcome)


# Slacks run from 1 - T/60 = -1.5 to T/30 - 1 = 4, and there are three experts.
TEXTBOOK_RATE = math.sqrt(8 * math.log(3) / T) / 5.5


@pytest.mark.parametrize("normalisation", ["exact", "closed_form"])
@pytest.mark.filterwarnings("ignore:.*promises nothing")
def test_a_block_of_one_is_the_papers_algorithm(normalisation):
    recipe = Recipe(
        model="linear",
        primal={"gamma": 30, "normalisation": normalisation},
        preset={"name": "paper", "margin": 0.5},
    )
    assert_same_play(recipe.build(PROBLEM), PlainAlgorithm(4, 30, TEXTBOOK_RATE, normalisation))


@pytest.mark.filterwarnings("ignore:.*promises nothing")
def test_the_paper_preset_takes_gamma_from_the_error_bound():
    recipe = Recipe(model="linear", preset={"name": "paper", "margin": 0.5, "error_bound": 2})
    gamma = (30 / T) / 4 * math.sqrt(K * T / (3 * 2))
    assert_same_play(recipe.build(PROBLEM), PlainAlgorithm(4, gamma, TEXTBOOK_RATE, "exact"))


@pytest.mark.filterwarnings("ignore:.*promises nothing")
def test_strict_is_the_appendixs_rescaled_algorithm():
    recipe = Recipe(
        model="linear",
        primal={"gamma": 30},
        budget={"name": "strict", "epsilon": 0.2},
        preset={"name": "paper", "margin": 0.5},
    )
    assert_same_play(recipe.build(PROBLEM), PlainAlgorithm(8, 30, TEXTBOOK_RATE, "exact", 0.2))


@pytest.mark.filterwarnings("ignore:.*promises nothing")
def test_a_users_subclasses_get_the_theorems_constants_too():
    def own(kind):
        class Mine(kind):
            def __init__(self, setup):
                super().__init__(setup)

        return Mine

    parts = map(own, (oracles.Linear, primals.SquareCB, duals.Hedge, budgets.Paced))
    recipe = Recipe(*parts, preset={"name": "paper", "margin": 0.5, "error_bound": 2})
    gamma = (30 / T) / 4 * math.sqrt(K * T / (3 * 2))
    assert_same_play(recipe.build(PROBLEM), PlainAlgorithm(4, gamma, TEXTBOOK_RATE, "exact"))


def mean_capped(horizon):
    limits = (Limit("cap", "mean_at_most", 0.5),)
    return Problem(
        ("a", "b"), horizon, reward=PROBLEM.reward, resources=PROBLEM.resources, limits=limits
    )


@pytest.mark.filterwarnings("ignore:.*promises nothing")
def test_eta_without_a_margin_follows_the_feasible_only_rule():
    preset = {"name": "paper", "error_bound": 4}
    regret = math.sqrt(4 * 10**6 * math.log(10**6 / 0.05))
    assert Recipe(preset=preset).build(mean_capped(10**6)).setup.eta == pytest.approx(
        0.5 * math.sqrt(10**6 / regret)
    )
    assert Recipe(preset=preset).build(mean_capped(100)).setup.eta == 1
    assert Recipe(preset=preset, budget="hard_stop").build(mean_capped(10**6)).setup.eta == 1


def test_the_theorems_epsilon_is_used_where_admissible_and_explained_where_not():
    recipe = Recipe(budget="strict", preset={"name": "paper", "margin": 0.5, "error_bound": 4})
    horizon = 10**8
    regret = math.sqrt(4 * horizon * math.log(horizon / 0.05))
    expected = 16 * horizon * regret / (0.5 * (horizon / 2) ** 2)
    assert recipe.build(mean_capped(horizon)).budget.fixed_epsilon == pytest.approx(expected)
    with pytest.raises(CbwlcError, match=r"admissible only up to .* 0\.25.*budget\.epsilon"):
        recipe.build(mean_capped(10_000))
    with pytest.raises(CbwlcError, match=r"preset\.margin"):
        Recipe(budget="strict", preset="paper").build(mean_capped(horizon))


@pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
class TestTheConstantsByHand:
    def test_the_default_error_bound_is_the_oracles_and_r_counts_the_limits(self):
        theory = Recipe(model="linear", preset="paper").build(PROBLEM).setup.theory
        error = 9 * math.log(1 + T / 9) + math.log(2 * 3 / 0.05)  # 3 arms with 3 weights each
        assert theory.error_bound == pytest.approx(error)
        assert theory.regret_bound == pytest.approx(
            math.sqrt(2 * error * T * math.log(2 * T / 0.05))
        )

    def test_without_oracles_r_counts_the_arms_and_the_switches(self):
        theory = Theory(PROBLEM, None, switches=4)
        assert theory.regret_bound == pytest.approx(math.sqrt(3 * 5 * T * math.log(2 * T / 0.05)))

    def test_the_promise_is_the_theorems(self):
        def promise(margin, stop):
            return Theory(mean_capped(10**6), 4, margin).promise(stop)

        regret = math.sqrt(4e6 * math.log(2e7))
        assert promise(0.5, False) == pytest.approx(2 * regret / 0.5)
        assert promise(None, False) == pytest.approx(math.sqrt(1e6 * regret))
        assert promise(None, True) == pytest.approx(2 * regret)

    def test_the_lagrangian_with_a_wide_reward_and_signed_use(self):
        problem = Problem(
            ("a", "b"),
            10_000,
            reward=Outcome("reward", -10, 30),
            resources=(Outcome("c", -1, 1),),
            limits=(Limit("c", "at_most", 100),),
        )
        game = Recipe(model="means", preset={"name": "paper", "margin": 0.5}).build(problem)
        seen = game.payoff(torch.tensor([[20.0, 0.5]], dtype=torch.float64)).item()
        assert (seen, problem.ratio) == pytest.approx((20 / 40 + 4 * 0.5 * (1 - 100 * 0.5), 100))

    @pytest.mark.parametrize(("reward", "use"), [(1, 1), (50, 1e-6)])
    def test_outcome_regret_is_in_the_papers_units(self, reward, use):
        env = envs.TableEnv(
            path={"r_a": np.zeros(200), "r_b": np.full(200, reward)},
            arms=["a", "b"],
            reward="r_{arm}",
            resources={"c": {"b": use}},
            limits={"c": {"mean_at_most": 0.3 * use}},
        )
        for arm, expected in (("a", 60), ("b", 140)):
            run = Run(env, Recipe(model="means", preset="paper"))
            ledger, played = run.game.budget.ledger, float(arm == "b")
            outcomes = torch.tensor([[reward, use]] * 200, dtype=torch.float64)
            ledger.hold([0, 0], 200)
            ledger.record(np.zeros(200, int), played * outcomes.numpy())
            env.position = 200
            assert run.summary()["outcome_regret"] == pytest.approx(expected)

    @pytest.mark.parametrize(
        ("more", "dual"),
        [
            ([], "Hedge"),
            (["preset.switches=5"], "FixedShare"),
            (["preset.switches=5", "dual=hedge"], "Hedge"),
        ],
    )
    def test_switches_bring_fixed_share_on_the_command_line(self, more, dual):
        config = compose(["env=knapsacks", "model=finite", "preset=paper", *more])
        assert type(experiment.build_run(config).game.dual).__name__ == dual
