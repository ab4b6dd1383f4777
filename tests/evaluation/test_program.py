from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import linprog

from cbwlc_torch import Limit, Outcome, Problem, Recipe, Run, envs
from cbwlc_torch.envs import Population
from cbwlc_torch.evaluation import Infeasible, Program, benchmarks

LIMITS = (Limit("cap", "mean_at_most", 0.35), Limit("floor", "mean_at_least", 0.6))
PROBLEM = Problem(tuple("abcd"), 100, resources=(Outcome("cap"), Outcome("floor")), limits=LIMITS)


def random_outcomes(rows, seed=0):
    return torch.rand(
        rows, 4, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )


def directly(outcomes, available):
    """The program with a variable for each row and arm."""
    rows = len(outcomes)
    reward, cap, floor = (outcomes[..., i].flatten().numpy() / rows for i in range(3))
    one_arm_a_row = sparse.kron(sparse.eye(rows), np.ones((1, 4)))
    bounds = [(0, int(offered)) for offered in available.flatten()]
    return linprog(-reward, [cap, -floor], [0.35, -0.6], one_arm_a_row, np.ones(rows), bounds)


@pytest.mark.parametrize("seed", range(3))
def test_column_generation_agrees_with_the_direct_program(seed):
    outcomes, available = random_outcomes(200, seed), random_outcomes(200, 9)[..., 0] > 0.1
    optimum = Program(PROBLEM, Population(outcomes, available)).solve()
    direct = directly(outcomes, available)
    assert optimum.value == pytest.approx(-direct.fun, abs=1e-6)
    assert optimum.prices == pytest.approx(-direct.ineqlin.marginals, rel=0.01)


def test_a_large_table_has_the_optimum_of_the_rows_that_it_repeats():
    outcomes = random_outcomes(211)
    optimum = Program(PROBLEM, Population(outcomes.repeat(250, 1, 1))).solve()
    assert optimum.value == pytest.approx(-directly(outcomes, torch.ones(211, 4)).fun, abs=2e-5)


def test_optimum_prices_and_margin_by_hand():
    # Mixing (0.9, use 0.8) and (0.5, use 0.2) evenly uses 0.5; the second alone has margin 0.6.
    env = envs.Knapsacks(rewards=(0.9, 0.5), uses={"wood": (0.8, 0.2)}, bound=0.5, skip=False)
    known = benchmarks(env)
    assert [known.optimum, known.context_free, known.margin] == pytest.approx([0.7, 0.7, 0.6])
    assert known.prices == pytest.approx([0.4 / 0.6])


def test_limits_that_cannot_be_met_are_named():
    limits = (
        Limit("cap", "mean_at_most", 0.3),
        Limit("floor", "mean_at_least", 0.7),
        Limit("floor", "mean_at_most", 5),
    )
    outcomes = torch.tensor([[[0.0, 0.1, 0.1], [0, 0.9, 0.9]]]).repeat(1, 2, 1)
    with pytest.raises(
        Infeasible, match=r"'cap mean_at_most 0\.3' and 'floor mean_at_least 0\.7' cannot together"
    ):
        Program(replace(PROBLEM, limits=limits), Population(outcomes)).solve()


def test_the_pacing_benchmark_sums_each_stretchs_optimum():
    def phase(reward):
        return lambda **shared: envs.Knapsacks(rewards=(reward,), uses={"wood": (0.8,)}, **shared)

    known = benchmarks(envs.Switching(phases=[phase(0.8), phase(0.2)], switches=2, horizon=300))
    assert known.optimum_kind == "pacing"
    assert [known.earned_by(rounds) for rounds in (100, 150, 300)] == pytest.approx([40, 45, 90])


@pytest.mark.filterwarnings("ignore:.*promises nothing")
def test_regrets_agree_with_their_definitions():
    env = envs.Knapsacks(horizon=200)
    run = Run(env, Recipe(model="means", preset={"name": "paper", "margin": 0.5}))
    means, primal, dual, slacks, outcomes = env.means[0].numpy(), 0, 0, np.zeros(2), np.zeros(3)
    for rounds in run.blocks():
        weights = run.game.dual.weights().numpy()[:2]
        outcome = run.step(rounds).outcomes[0].numpy()
        slack = 1 - outcome[1:] / 0.4
        primal += (means[:, 0] + 4 * (1 - means[:, 1:] / 0.4) @ weights).max() - (
            outcome[0] + 4 * weights @ slack
        )
        dual, slacks, outcomes = dual + 4 * weights @ slack, slacks + slack, outcomes + outcome
    summary = run.summary()
    regret = 200 * summary["optimum"] - outcomes[0]
    assert summary["primal_regret"] == pytest.approx(primal)
    assert summary["dual_regret"] == pytest.approx(dual - 4 * min(0, *slacks))
    assert summary["regret"] == pytest.approx(regret)
    assert summary["outcome_regret"] == pytest.approx(max(regret, *(outcomes[1:] - 80)))


@pytest.mark.parametrize(
    "kind", [envs.Synthetic, envs.Pricing, envs.Bidding, envs.Replenished, envs.Fair]
)
def test_a_simulators_outcomes_have_the_means_and_ranges_that_it_states(kind):
    env = kind(horizon=60_000)
    rounds = env.draw(60_000)
    arm = torch.arange(60_000) % len(env.problem.arms)
    feedback = env.play(rounds, arm)
    expected = feedback.every_arm[torch.arange(60_000), arm]
    assert feedback.outcomes.mean(0).tolist() == pytest.approx(expected.mean(0).tolist(), abs=0.01)
    for outcome, values in zip(env.problem.outcomes, feedback.outcomes.T, strict=True):
        assert outcome.low <= values.min() <= values.max() <= outcome.high
