"""Each variant learns on the problem that it is for, and keeps the limits there."""

import numpy as np
import pytest

from cbwlc_torch import CbwlcWarning, Recipe, Run, envs
from cbwlc_torch.envs import TableEnv
from cbwlc_torch.evaluation import Benchmarks

SMALL = {"name": "mlp", "effort": 150, "hidden": [32]}


def share(env, miss=0.02, **recipe):
    summary = Run(env, Recipe(**recipe)).play()
    assert max(limit["relative_violation"] for limit in summary["limits"]) <= miss
    return summary["total_reward"] / (summary["optimum"] * summary["horizon"])


@pytest.mark.parametrize(
    ("kind", "least"),
    [
        (envs.Synthetic, 0.9),
        (envs.Knapsacks, 0.93),
        (envs.Pricing, 0.85),
        (envs.Bidding, 0.88),
        (envs.Replenished, 0.9),
        (envs.Fair, 0.93),
    ],
)
@pytest.mark.filterwarnings("ignore:The limit")
def test_the_default_parts_solve_each_simulator(kind, least):
    assert share(kind(horizon=8000)) > least


@pytest.mark.parametrize(
    "recipe",
    [
        {"model": "ogd"},
        {"model": "neural_linear"},
        {"model": "linear", "primal": "fastcb"},
        {"model": "linear", "dual": "gradient"},
        {"model": "linear", "regress_on": "lagrangian"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The limit")
def test_variants_beat_the_best_context_free_mix(recipe):
    summary = Run(envs.Synthetic(horizon=6000), Recipe(block=20, **recipe)).play()
    assert summary["mean_reward"] > summary["context_free"]
    assert max(limit["relative_violation"] for limit in summary["limits"]) < 0.02


@pytest.mark.parametrize(
    "recipe", [{"primal": "exp3p"}, {"primal": "exp3s"}, {"model": "finite"}], ids=str
)
def test_learners_without_contexts_solve_knapsacks(recipe):
    assert share(envs.Knapsacks(horizon=50_000), **recipe) > 0.85


def test_regression_on_the_sale_prices_well():
    assert share(envs.Pricing(horizon=6000), model=SMALL, regress_on="fundamental", block=20) > 0.85


@pytest.mark.filterwarnings("ignore:The limit")
def test_arms_with_features_learn_from_each_other():
    def on_catalogue(described):
        return share(
            envs.Catalogue(arms=2000, horizon=2000, described=described),
            miss=0.02 if described else 1,
            model="linear",
            block=25,
        )

    assert on_catalogue(True) > on_catalogue(False) + 0.2


@pytest.mark.filterwarnings("ignore:The limit")
@pytest.mark.parametrize(
    ("primal", "options"),
    [
        ("one_point", {"dimension": 8}),
        ("one_point", {"shape": "ball"}),
        ("kernel", {"dimension": 1}),
        ({"name": "kernel", "points": 150}, {"shape": "ball"}),
    ],
    ids=str,
)
def test_convex_primals_approach_the_optimum(primal, options):
    assert share(envs.Convex(horizon=30_000, **options), miss=0.05, primal=primal) > 0.95


def test_the_drifting_preset_follows_a_best_arm_that_flips():
    env = {"horizon": 30_000, "period": 10_000}
    drifting = share(envs.Switching(**env), model=SMALL, preset="drifting")
    assert drifting > 0.95
    unforgetting = [share(envs.Switching(**env, seed=seed), model="means") for seed in range(3)]
    assert drifting > np.mean(unforgetting) + 0.05


# Their own code's regret is 136, with a deviation of 17.
def test_the_instance_of_han_and_others(train):
    regrets = [
        train("env=han", "budget=hard_stop", "model.effort=100", f"seed={s}", folder=str(s))[
            "regret"
        ]
        for s in range(2)
    ]
    assert np.mean(regrets) < 40


def table(reward_unit, cost_unit):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    columns = {
        "x": x * cost_unit,
        "r_a": reward_unit * (0.5 + 0.1 * rng.normal(size=1500)),
        "r_b": reward_unit * (0.7 + 0.3 * x),
        "c_a": cost_unit * rng.uniform(0, 1, 1500),
        "c_b": cost_unit * rng.uniform(2, 4, 1500),
    }
    limits = {"c": {"mean_at_most": 1.2 * cost_unit}}
    return envs.TableEnv(
        path=columns, arms=["a", "b"], reward="r_{arm}", resources={"c": "c_{arm}"}, limits=limits
    )


@pytest.mark.parametrize("model", [SMALL, "linear", "ogd"], ids=str)
def test_results_do_not_depend_on_units(model):
    plain, large, small = (
        Run(table(reward, cost), Recipe(model=model, block=10)).play()["mean_reward"] / reward
        for reward, cost in ((1, 1), (1000, 0.001), (0.001, 1000))
    )
    assert plain > 0.62
    assert [large, small] == pytest.approx([plain, plain], abs=0.005)


def test_poor_arms_are_watched_as_far_as_a_better_one_could_pay():
    def stakes(rewards, ok):
        limits = {"ok": {"mean_at_least": 0.9}}
        table = {"r_a": np.tile(rewards, 40), "ok_a": np.full(40 * len(rewards), ok)}
        env = TableEnv(
            path=table, arms=["a"], reward="r_{arm}", resources={"ok": "ok_{arm}"}, limits=limits
        )
        (run := Run(env, Recipe("means"), known=Benchmarks())).play()
        return run.game.primal.stakes

    assert stakes([0, 1, 1, 1, 1], 1.0) == pytest.approx((0.2 / 0.4) ** 2, abs=0.02)
    assert stakes([0, 0, 1], 1.0) == 1
    with pytest.warns(CbwlcWarning):
        assert stakes([0, 1, 1, 1, 1], 0.5) == 1


def test_separable_classes_stay_solved_and_their_errors_stay_within_the_range():
    rng = np.random.default_rng(0)
    label = rng.integers(3, size=1500)
    x = rng.normal(size=(3, 32))[label] + 0.3 * rng.normal(size=(1500, 32))
    run = Run(envs.LabelsEnv(path={"x": x.tolist(), "y": label}, label="y"), Recipe())
    for rounds in run.blocks():
        run.step(rounds)
        if run.env.position > 300:
            assert run.game.oracle.uncertainty(rounds.context).max() < 1
    assert run.summary()["mean_reward"] > 0.975
