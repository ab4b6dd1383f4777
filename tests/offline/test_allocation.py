import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse

from cbwlc_torch import Limit, Outcome, Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.evaluation import Infeasible, Program
from cbwlc_torch.offline.allocation.plan import _topped_up, allocate

PRICES = (0.0, 0.7, 1.9)


def instance(rows, *limits, seed=0, alike=False):
    outcomes = torch.rand(
        1 if alike else rows,
        3,
        3,
        generator=torch.Generator().manual_seed(seed),
        dtype=torch.float64,
    )
    outcomes = outcomes.expand(rows, -1, -1).clone()
    outcomes[..., 1] = torch.tensor(PRICES, dtype=torch.float64)
    outcomes[..., 0] += outcomes[..., 1] / 2
    resources = (Outcome("known", prices=PRICES), Outcome("learned"))
    return Problem(("a", "b", "c"), rows, resources=resources, limits=limits), Population(outcomes)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_allocation_is_the_best_of_all(seed):
    problem, population = instance(
        7, Limit("known", "at_most", 4.6), Limit("learned", "at_least", 4), seed=seed
    )
    totals = np.array(
        [
            population.outcomes.numpy()[range(7), arms].sum(0)
            for arms in itertools.product(range(3), repeat=7)
        ]
    )
    best = totals[(totals[:, 1] <= 4.6 + 1e-12) & (totals[:, 2] >= 4), 0].max()
    assert allocate(problem, population).totals[0].item() == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("alike", [False, True])
def test_a_large_allocation_keeps_tight_limits_and_loses_next_to_nothing(alike):
    limits = (
        Limit("known", "at_most", 10_000),
        Limit("known", "at_least", 9999.9),
        Limit("learned", "mean_at_most", 0.6),
    )
    problem, population = instance(20_000, *limits, alike=alike)
    plan = allocate(problem, population)
    assert 9999.9 - 1e-6 <= np.take(PRICES, plan.arm).sum() <= 10_000 + 1e-6
    assert plan.totals[2] <= 12_000 + 1e-6
    assert plan.totals[0].item() / 20_000 == pytest.approx(
        Program(problem, population).solve().value, rel=1e-3
    )


def test_unavailable_arms_are_never_given():
    problem, population = instance(500, Limit("known", "at_most", 400))
    available = torch.rand(500, 3, generator=torch.Generator().manual_seed(1)) < torch.tensor(
        [1, 0.5, 0.5]
    )
    for explore in (0, 0.3):
        arm = allocate(problem, replace(population, available=available), explore).arm
        assert available[range(500), arm].all()


def test_bounds_that_whole_rows_cannot_meet_are_refused():
    with pytest.raises(Infeasible, match="whole rows"):
        allocate(*instance(5, Limit("known", "at_most", 1), Limit("known", "at_least", 0.9)))


def test_exploration_keeps_the_limits_and_its_propensities_are_true():
    problem, population = instance(6000, Limit("known", "at_most", 3000))
    for seed in range(5):
        plan = allocate(problem, population, explore=0.3, seed=seed)
        assert 2700 < np.take(PRICES, plan.arm).sum() <= 3000
        assert set(plan.propensity.round(decimals=9).tolist()) == {0.1, 0.8}
        assert plan.arm.bincount(1 / plan.propensity).tolist() == pytest.approx(
            [6000] * 3, rel=0.12
        )
    with pytest.raises(Infeasible, match="no room to explore"):
        allocate(problem, population, explore=0.9)


def test_budget_that_the_solver_left_goes_to_the_best_changes_that_fit():
    row = np.array([0, 0, 0, 1, 1, 2, 2])
    rewards = np.array([0, 5, 3, 0, 2, 0, 1.0])
    uses = sparse.csc_array(np.array([[0, 9, 1, 0, 1, 0, 1.0]]))
    nothing = rewards == 0
    assert _topped_up(nothing, row, rewards, uses, np.array([2.5])).tolist() == [2, 4, 5]
