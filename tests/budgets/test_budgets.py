import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from cbwlc_torch import (
    Bandit,
    BudgetExhausted,
    CbwlcError,
    Limit,
    Outcome,
    Problem,
    Recipe,
    Run,
    Setup,
    envs,
)
from cbwlc_torch.budgets import HardStop
from cbwlc_torch.budgets.ledger import Ledger
from cbwlc_torch.evaluation import benchmarks
from cbwlc_torch.game.rounds import Request

QUICK = {"model": "linear"}


def test_pacing_spreads_what_is_left_over_the_rounds_left():
    problem = Problem(
        ("a", "b"), 10, resources=(Outcome("usd"),), limits=(Limit("usd", "at_most", 20),)
    )
    game = Recipe(model="means", budget={"safety": 0}).build(problem)
    assert game.payoff.targets == [2]
    game.learn(game.choose(torch.zeros(2, 0)), torch.tensor([[1.0, 5.0], [0.0, 7.0]]))
    assert game.payoff.targets == [(20 - 12) / 8]


@pytest.mark.parametrize("block", [None, 1, 700])
@pytest.mark.parametrize("skip", [True, False])
@pytest.mark.parametrize("primal", ["squarecb", "exp3p"])
def test_the_hard_stop_never_exceeds_even_inside_a_block(block, skip, primal):
    env = envs.Knapsacks(horizon=1000, skip=skip, noise=0.1, limits={"wood": {"at_most": 40.5}})
    # Prices are switched off, so that the guard alone keeps the bound.
    run = Run(env, Recipe(model="means", primal=primal, budget="hard_stop", block=block, eta=1e-9))
    played = [run.step(rounds) for rounds in run.blocks()]
    used = torch.cat([block.outcomes[:, 1] for block in played]).cumsum(0)
    assert 40.5 - 1.2 < used[-1] <= used.max() <= 40.5
    summary = run.summary()
    assert summary["stopped_early"] != skip
    assert (summary["rounds"] == 1000) == skip


def test_the_hard_stop_refuses_a_floor_and_says_why():
    with pytest.raises(CbwlcError, match=r"reach mean_at_least.*stopping would break it"):
        Run(envs.Synthetic(), Recipe(budget="hard_stop"))


def test_the_hard_stop_on_a_log_keeps_the_bound_scaled_to_the_kept_rows():
    arms = np.random.default_rng(0).integers(2, size=3000)
    for seed in range(3):
        env = envs.LoggedEnv(
            path={"arm": arms, "won": arms},
            arm="arm",
            reward="won",
            propensity="uniform",
            resources={"mails": {1: 1}},
            limits={"mails": {"at_most": 600}},
            seed=seed,
        )
        summary = Run(env, Recipe(model="means", budget="hard_stop", eta=1e-9), seed).play()
        assert 0.19 * summary["rounds"] < summary["limits"][0]["used"] <= 0.2 * summary["rounds"]


def test_strict_breaks_no_cap_and_seldom_a_learned_floor_and_never_in_silence():
    known, missed = benchmarks(envs.Synthetic(horizon=600)), []
    for seed in range(8):
        run = Run(
            envs.Synthetic(horizon=600, seed=seed),
            Recipe(budget="strict", **QUICK),
            seed,
            known=known,
        )
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            summary = run.play()
        broken = [limit["kind"] for limit in summary["limits"] if limit["violation"] > 0]
        assert sum("is broken" in str(warning.message) for warning in said) == len(broken)
        assert broken or not said
        assert summary["mean_reward"] > 0.6 * known.optimum
        missed += broken
    assert missed in ([], ["mean_at_least"])


@pytest.mark.filterwarnings("ignore:.*promises nothing")
def test_strict_guards_caps_where_there_is_a_null_arm():
    env = envs.Knapsacks(horizon=500, limits={"wood": {"at_most": 20}})
    recipe = Recipe(
        model="means",
        budget={"name": "strict", "epsilon": 0.01},
        preset={"name": "paper", "margin": 1},
        eta=1e-9,
    )
    assert Run(env, recipe).play()["limits"][0]["used"] == 20


def test_strict_refuses_bounds_that_leave_no_room():
    with pytest.raises(CbwlcError, match="equal lower and upper"):
        Run(envs.Fair(), Recipe(budget="strict"))


def test_known_prices_are_kept_exactly_from_both_sides():
    labels = np.random.default_rng(0).choice(["a", "b", "c"], 2000, p=[0.7, 0.25, 0.05])
    env = envs.LabelsEnv(
        path={"label": labels, "hint": labels},
        label="label",
        resources={"as": {"a": 0.1}, "cs": {"c": 3}},
        limits={"as": {"at_most": 50, "at_least": 40}, "cs": {"mean_at_least": 0.6}},
    )
    capped, _, floored = Run(env, Recipe(**QUICK)).play()["limits"]
    assert 47 < capped["used"] <= 50 + 1e-9
    assert floored["used"] >= 0.6


def test_with_no_limits_it_is_a_plain_bandit():
    summary = Run(envs.Knapsacks(uses={}, horizon=1500), Recipe(**QUICK)).play()
    assert summary["limits"] == []
    assert summary["mean_reward"] > 0.85


def test_a_cap_of_zero_on_a_price_list_is_never_touched():
    env = envs.Fair(horizon=300, limits={"places": {"at_most": 0}})
    assert Run(env, Recipe(**QUICK)).play()["arms"] == {"none": 300, "help": 0}


def test_contradictory_limits_are_refused():
    with pytest.raises(CbwlcError, match="contradict"):
        envs.Knapsacks(horizon=100, limits={"wood": {"at_most": 10, "mean_at_least": 0.2}})


def after_two_rounds(budget):
    """Uses of 1 and 3, so a deviation of 1, out of 400 for 100 rounds."""
    limits = (Limit("usd", "at_most", 400),)
    problem = Problem(("a",), 100, resources=(Outcome("usd"),), limits=limits)
    game = Recipe(model="means", budget=budget).build(problem)
    game.learn(game.choose(torch.zeros(2, 0)), torch.tensor([[1.0, 1.0], [0.0, 3.0]]))
    return game


def test_the_reserve_and_the_unit_by_hand():
    payoff = after_two_rounds({"safety": 2}).payoff
    assert payoff.targets == pytest.approx([(396 - 2 * (98**0.5 + 4)) / 98])
    assert payoff.units == [4 - 1]


def test_stricts_default_epsilon_is_a_deviation_of_the_whole_runs_use():
    game = after_two_rounds({"name": "strict", "safety": 0})
    assert game.budget.epsilon(game.budget.accounts[0]) == pytest.approx(10 / 400)
    assert game.payoff.targets == pytest.approx([(396 - 10) / 98])


@pytest.mark.parametrize("kind", ["mean_at_most", "mean_at_least"])
def test_an_unsure_use_gets_the_benefit_of_the_doubt_under_a_cap_and_a_floor_alike(kind):
    problem = Problem(
        ("noisy", "steady"), 100, resources=(Outcome("usd"),), limits=(Limit("usd", kind, 2),)
    )
    game = Recipe(model="means").build(problem)
    choice = replace(game.choose(torch.zeros(8, 0)), arm=torch.tensor([0, 0, 1, 1] * 2))
    game.learn(choice, torch.tensor([[0, 1], [2, 3], [0, 2], [2, 2]] * 2))
    # Rewards have a deviation of 1 and equal means, as do uses. Only the standard errors differ.
    policy, request = game.learner.snapshot(), Request(torch.zeros(1, 0))
    predicted, errors = policy.predict(request)
    scores = policy.lagrangian(request, predicted)
    noisy, steady = policy.uncertainty(request, scores, errors)[0].square().tolist()
    assert scores[0, 0].item() == pytest.approx(scores[0, 1].item())
    # Four rounds of variance 1 and one prior round give a noise of 4/5, at a leverage of 1/5.
    assert noisy - steady == pytest.approx(game.payoff.prices[0] ** 2 * 4 / 25, rel=1e-2)
    assert game.probabilities(request.context)[0, 0] > 0.5


def test_a_subclass_that_writes_allowed_is_asked_also_where_the_use_is_known():
    class NoFirstArm(HardStop):
        def allowed(self, predicted, available):
            return super().allowed(predicted, torch.tensor([[False, True]]))

    limits, ranges = {"usd": {"at_most": 3}}, {"usd": (0, 1)}
    bandit = Bandit(["a", "b"], 9, limits, ranges=ranges, budget=NoFirstArm, model="means")
    known = {"usd": {"a": 0, "b": 1}}
    assert [bandit.choose(known=known).arm for _ in range(3)] == ["b"] * 3
    with pytest.raises(BudgetExhausted):
        bandit.choose(known=known)


def test_a_block_under_the_hard_stop_fits_even_if_every_round_is_the_dearest():
    usd = Outcome("usd", prices=(0, 3))
    problem = Problem(("a", "b"), 100, resources=(usd,), limits=(Limit("usd", "at_most", 20),))
    assert Recipe(model="means", budget="hard_stop", block=50).build(problem).room() == 6


def test_the_books_are_exact_while_ordinary_rounds_wait_to_be_measured():
    ledger = Ledger(Setup(Problem(("a", "b"), 5000, resources=(Outcome("usd"),))))
    outcomes = torch.rand(3000, 2, generator=torch.Generator().manual_seed(0)).double()
    outcomes[-1, 1] = 1.2
    arm, waited = torch.arange(3000) % 2, 0
    for block in torch.arange(3000).split(5):
        ledger.hold([0, 0], len(block))
        ledger.record(arm[block].numpy(), outcomes[block].numpy())
        waited = max(waited, len(ledger.unmeasured))
        assert ledger.totals == pytest.approx(outcomes[: ledger.rounds].sum(0).tolist())
    assert 5 < waited <= 3000 / 40
    assert ledger.measures.high[1, 1] == ledger.highs[1] == 1.2  # a record is measured at once
    assert ledger.measures.centre == pytest.approx(outcomes.mean(0).numpy())
