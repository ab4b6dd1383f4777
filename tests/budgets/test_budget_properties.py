"""What must hold for every model, dual and budget, on seeded worlds."""

import contextlib
import functools

import numpy as np
import pytest
import torch

from cbwlc_torch import Bandit, BudgetExhausted, Outcome, Problem, Recipe, Run, Setup, envs
from cbwlc_torch.evaluation import Benchmarks
from cbwlc_torch.game.recipe import BUILT_IN

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")

ROUNDS, BOUND, ARMS = 1200, 2.0, ["cheap", "fair", "dear"]
MODELS = {
    "mlp": {"name": "mlp", "effort": 100, "hidden": [8]},
    "neural_linear": {"name": "neural_linear", "hidden": [8]},
    **{name: name for name in ("linear", "ogd", "means", "finite")},
}
PARTS = [
    *((model, "hedge", "paced") for model in MODELS),
    ("linear", "fixed_share", "strict"),
    ("linear", "gradient", "paced"),
]
every_part = pytest.mark.parametrize("parts", PARTS, ids="-".join)
# A finite class is laid out over the declared range, which an outlier in a file widens.
every_learned_range = pytest.mark.parametrize(
    "parts", [parts for parts in PARTS if parts[0] != "finite"], ids="-".join
)


@functools.cache
def world():
    rng = np.random.default_rng(7)
    x = rng.normal(size=ROUNDS)
    chance = np.stack([0.3 + 0 * x, 0.5 + 0.3 * np.tanh(x), 0.75 - 0.2 * np.tanh(x)], 1)
    reward = 1.0 * (rng.random(chance.shape) < chance)
    return x, chance, reward, np.array([1, 2.5, 5]) * rng.uniform(0.6, 1.4, chance.shape)


def play(parts, reward, cost, limit, seed=0):
    """The true reward per round of the arms that were played, and those arms."""
    x, chance, *_ = world()
    columns = {
        f"{name}_{arm}": values[:, k]
        for name, values in (("reward", reward), ("cost", cost))
        for k, arm in enumerate(ARMS)
    }
    env = envs.TableEnv(
        path={"x": x} | columns,
        arms=ARMS,
        reward="reward_{arm}",
        resources={"cost": "cost_{arm}"},
        limits={"cost": limit},
        shuffle=False,
    )
    model, dual, budget = parts
    recipe = Recipe(MODELS[model], dual=dual, budget=budget, block=6)
    run = Run(env, recipe, seed, known=Benchmarks())
    arms = torch.cat([run.step(rounds).arm for rounds in run.blocks()]).numpy()
    return chance[np.arange(len(arms)), arms].mean(), arms


@functools.cache
def plainly(parts, seed=0):
    return play(parts, *world()[2:], {"mean_at_most": BOUND}, seed)[0]


def spent(cost, arms):
    return cost[np.arange(len(arms)), arms].mean()


SEED_NOISE = 0.02  # about two deviations of the reward between seeds


@every_part
def test_no_scale_shift_or_restatement_matters(parts):
    _, _, reward, cost = world()
    floor = {"mean_at_least": 0.01 * (100 - BOUND)}
    earned, arms = play(parts, 40 * reward - 3000, 0.01 * (100 - cost), floor)
    assert earned == pytest.approx(plainly(parts), abs=SEED_NOISE)
    assert 0.93 * BOUND < spent(cost, arms) <= 1.005 * BOUND
    # The cheap arm alone earns 0.3, and the best mix that ignores the context 0.433.
    assert earned > (0.4 if parts[0] == "means" else 0.41)


@every_learned_range
@pytest.mark.parametrize("size", [1e3, -1e12])
@pytest.mark.slow
def test_one_wild_reward_changes_little(parts, size):
    _, _, usual, cost = world()
    reward, losses = usual.copy(), []
    reward[150] = size
    for seed in range(3):
        earned, arms = play(parts, reward, cost, {"mean_at_most": BOUND}, seed)
        assert spent(cost, arms) <= 1.005 * BOUND
        losses.append(plainly(parts, seed) - earned)
    assert np.mean(losses) < SEED_NOISE / 3**0.5


@every_learned_range
@pytest.mark.slow
def test_one_wild_use_costs_what_it_takes_from_the_budget(parts):
    _, _, reward, cost = world()
    spiked = cost.copy()
    spiked[150] = 0.3 * ROUNDS
    runs = [play(parts, reward, spiked, {"mean_at_most": BOUND + 0.3}, seed) for seed in range(3)]
    assert np.median([earned for earned, _ in runs]) > plainly(parts) - SEED_NOISE
    assert max(spent(spiked, arms) for _, arms in runs) <= 1.005 * (BOUND + 0.3)


def taught(model, outcomes, arm, context):
    problem = Problem(("none", "offer"), len(arm), 1, reward=Outcome("reward"))
    options = {"name": model} if isinstance(MODELS[model], str) else MODELS[model]
    oracle = BUILT_IN["model"][model](
        Setup(problem), **{k: options[k] for k in options.keys() - {"name"}}
    )
    with torch.no_grad():
        for rows in torch.arange(len(arm)).split(50):
            oracle.learn(context[rows], arm[rows], outcomes[rows, None].double())
        return oracle.predict(torch.tensor([[-1.0], [1.0]]))[..., 0]


@pytest.mark.parametrize("model", ["mlp", "linear", "ogd", "neural_linear"])
@pytest.mark.parametrize("constant", [0.0, 2.0])
def test_an_arm_with_a_constant_outcome_does_no_harm_to_the_others(model, constant):
    generator = torch.Generator().manual_seed(0)
    context, arm = torch.randn(2000, 1, generator=generator), torch.arange(2000) % 2
    varying = 5 + context[:, 0].tanh() * 2 + torch.randn(2000, generator=generator)
    predicted = taught(model, varying.where(arm == 1, constant), arm, context)
    assert predicted[:, 0].tolist() == pytest.approx([constant] * 2, abs=0.05)
    beside_a_twin = taught(model, varying, arm, context)
    assert predicted[:, 1].tolist() == pytest.approx(beside_a_twin[:, 1].tolist(), abs=0.25)
    assert predicted[1, 1] - predicted[0, 1] > 2  # of a true 3


@pytest.mark.parametrize("model", ["mlp", "linear", "means"])
def test_a_real_heavy_tail_is_learned(model):
    """One round in a hundred brings 300, which is three quarters of the mean."""
    generator = torch.Generator().manual_seed(1)
    outcomes = 2 * torch.rand(3000, generator=generator) + 300 * (torch.arange(3000) % 100 == 50)
    context = torch.randn(3000, 1, generator=generator)
    assert taught(model, outcomes, torch.ones(3000).long(), context)[:, 1].mean() == pytest.approx(
        4, rel=0.2
    )


@pytest.mark.parametrize("primal", ["squarecb", "greedy", "exp3p", "fastcb"])
@pytest.mark.parametrize("listed", [False, True])
def test_once_the_budget_is_spent_only_the_cheapest_arm_is_played(primal, listed):
    """Not even a new arm on trial, nor one spike on the cheap arm, nor silence about it."""
    price, rng = {"cheap": 1, "dear": 5, "new": 9}, np.random.default_rng(0)
    prices = {"usd": {"cheap": 1, "dear": 5}} if listed else None
    bandit = Bandit(
        ["cheap", "dear"],
        400,
        {"usd": {"at_most": 900}},
        model="means",
        primal=primal,
        prices=prices,
    )
    for round_ in range(100):
        choice = bandit.choose(allowed=["cheap"] if round_ == 99 else None)
        used = (
            1000 if round_ == 99 else price[choice.arm] * (1 if listed else rng.uniform(0.8, 1.2))
        )
        bandit.learn(choice.id, float(choice.arm == "dear"), {"usd": used})
    bandit.add_arm("new", {"usd": 9} if listed else None)
    assert {bandit.choose().arm for _ in range(300)} == {"cheap"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_unlucky_start_does_not_shut_out_the_only_arm_that_keeps_a_floor(seed):
    rng, fails = np.random.default_rng(seed), {"safe": 0.0, "risky": 0.2}
    bandit = Bandit(list(fails), 1500, {"ok": {"mean_at_least": 0.9}}, seed, model="means")
    for unlucky in (0, 1, 0, 1):
        bandit.learn(bandit.choose(allowed=["safe"]).id, 0.0, {"ok": unlucky})
    for _ in range(1496):
        choice = bandit.choose()
        worked = float(rng.random() >= fails[choice.arm])
        bandit.learn(choice.id, float(rng.random() < 0.3 + 2 * fails[choice.arm]), {"ok": worked})
    assert bandit.status()["limits"][0]["used"] >= 0.897


@pytest.mark.parametrize("budget", ["paced", "hard_stop"])
def test_an_arm_that_never_reports_is_neither_barred_nor_given_everything(budget):
    options = {"null_arm": "none", "prices": {"usd": {"coupon": 1}}, "model": "means"}
    bandit = Bandit(["none", "coupon"], 600, {"usd": {"at_most": 60}}, budget=budget, **options)
    for round_ in range(600):
        choice = bandit.choose()
        if choice.arm == "coupon":
            bandit.learn(choice.id, round_ % 2)
    assert 45 <= bandit.status()["used"]["usd"] <= 60
    assert bandit.status()["limits"][0]["forecast"] == pytest.approx(bandit.status()["used"]["usd"])


@pytest.mark.parametrize("seed", range(6))
def test_a_hard_stop_holds_under_any_order_of_feedback(seed):
    rng, waiting, total = np.random.default_rng(seed), [], 0.0
    cap = rng.uniform(5, 100)
    bandit = Bandit(
        ARMS,
        200,
        {"usd": {"at_most": cap}},
        seed,
        model="means",
        budget="hard_stop",
        ranges={"usd": (0, 3)},
    )
    for _ in range(300):
        with contextlib.suppress(BudgetExhausted):
            choice = bandit.choose()
            total += (used := rng.uniform(0, 1 + ARMS.index(choice.arm)))
            waiting.append((choice.id, rng.random(), {"usd": used}))
        if waiting and rng.random() < 0.8:
            id_, reward, used = waiting.pop(rng.integers(len(waiting)))
            bandit.spend(id_, used) if rng.random() < 0.5 else bandit.learn(id_, reward, used)
    assert 0.5 * cap < total <= cap


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("clip", [0.3, 0.9])
def test_a_hard_stop_holds_on_a_clipped_log(seed, clip):
    mailed = np.random.default_rng(seed).random(4000) < 0.9
    env = envs.LoggedEnv(
        path={"arm": mailed.astype(int), "p": np.where(mailed, 0.9, 0.1), "won": mailed},
        arm="arm",
        reward="won",
        propensity="p",
        clip=clip,
        null_arm=0,
        resources={"mails": {1: 1}},
        limits={"mails": {"mean_at_most": 0.3}},
        seed=seed,
    )
    used = Run(env, Recipe(model="means", budget="hard_stop"), seed).play()["limits"][0]["used"]
    assert 0.2 < used <= 0.3


@pytest.mark.parametrize("cap", [0, -40])
def test_strict_plays_under_a_cap_of_zero_or_less_on_signed_use(cap):
    rng = np.random.default_rng(0)
    columns = {
        "r_work": np.full(1000, 0.9),
        "r_rest": np.full(1000, 0.2),
        "u_work": rng.uniform(0, 1, 1000),
        "u_rest": rng.uniform(-1, 0, 1000),
    }
    env = envs.TableEnv(
        path=columns,
        arms=["work", "rest"],
        null_arm="skip",
        reward="r_{arm}",
        resources={"u": "u_{arm}"},
        limits={"u": {"at_most": cap}},
    )
    summary = Run(env, Recipe(model="means", budget="strict")).play()
    assert summary["limits"][0]["used"] <= cap
    assert summary["mean_reward"] > 0.45  # half the rounds at work would earn 0.55


def test_one_unlucky_round_does_not_lose_to_an_arm_that_never_varies():
    bandit, plays = Bandit(["steady", "better"], 300, model="means"), 0
    for _ in range(300):
        choice = bandit.choose()
        plays += choice.arm == "better"
        bandit.learn(choice.id, 0.1 if choice.arm == "steady" else 0.6 * (plays > 1))
    assert plays > 250


@pytest.mark.parametrize("dear", [150, 400, 10**6])
@pytest.mark.parametrize("seed", range(3))
def test_an_arm_that_can_take_the_whole_budget_is_tried_only_once(dear, seed):
    price, rng = {"cheap": 0.3, "dear": dear}, np.random.default_rng(seed)
    bandit, arms = Bandit(list(price), 300, {"usd": {"at_most": 300}}, seed, model="means"), []
    for _ in range(300):
        arms.append(arm := (choice := bandit.choose()).arm)
        bandit.learn(choice.id, float(arm == "dear"), {"usd": price[arm] * rng.uniform(0.9, 1.1)})
    # Until the cheap arm has been seen, nothing says that another would do better.
    assert arms[arms.index("cheap") :].count("dear") <= 1


@pytest.mark.parametrize("seed", range(3))
def test_the_guard_leaves_what_the_frugal_arm_needs_on_average_not_at_its_luckiest(seed):
    rng, total = np.random.default_rng(seed), 0
    bandit = Bandit(["cheap", "dear"], 300, {"usd": {"at_most": 300}}, seed, model="means")
    for round_ in range(300):
        choice = bandit.choose(allowed=["cheap"] if round_ < 20 else None)
        total += (used := 30 if choice.arm == "dear" else round_ % 2 * rng.uniform(1, 1.1))
        bandit.learn(choice.id, float(choice.arm == "dear"), {"usd": used})
    assert 250 < total <= 303


def test_a_shift_of_the_reward_changes_none_of_the_first_choices():
    _, _, reward, cost = world()
    limit, parts = {"mean_at_most": BOUND}, ("mlp", "hedge", "paced")
    plain, shifted = (play(parts, reward + shift, cost, limit)[1][:60] for shift in (0, -75))
    assert plain.tolist() == shifted.tolist()
