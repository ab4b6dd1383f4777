"""Does the default find the best arms where that is hard, and follow them when they change?

    python benchmarks/exploration.py [worlds] [slope] [calibration] [--seeds 10] [--first-seed 0]

Every seed draws another world. Linear UCB is `model=linear primal=ucb`, under the same budget.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from common import hardware, in_parallel, print_table, with_interval
from scipy.special import expit

from cbwlc_torch import Recipe, Run
from cbwlc_torch.envs import Env, Population, Specialists, Synthetic, TableEnv, Wheel
from cbwlc_torch.evaluation import Program

ROUNDS, MIDWAY, COSTS, CAP = 12_000, 6000, (1.0, 2.0, 3.0, 4.0), 3.0
HORIZONS = (1000, 4000, 16_000, 64_000)
LEARNERS = {"default": Recipe(), "linear UCB": Recipe(model="linear", primal="ucb")}
Rng = np.random.Generator


class World(NamedTuple):
    """Expected rewards and costs are [rounds, arms]. A reward is 0, or its arm's `prize`."""

    context: np.ndarray
    reward: np.ndarray
    cost: np.ndarray
    prize: tuple[float, ...] = (1, 1, 1, 1)


def steady(rng: Rng, levels: tuple[float, ...] = (-1, -0.3, 0.2, 1)) -> World:
    context = rng.uniform(-1, 1, (ROUNDS, 3))
    reward = expit(levels + 0.7 * context @ rng.normal(size=(3, 4)))
    return World(context, reward, np.tile(COSTS, (ROUNDS, 1)))


def breakdown(rng: Rng) -> World:
    (world := steady(rng)).reward[MIDWAY:, 3] = 0
    return world


def outage(rng: Rng) -> World:
    (world := steady(rng)).reward[MIDWAY // 2 : MIDWAY, 3] = 0
    return world


def comeback(rng: Rng) -> World:
    world = steady(rng, (-1, -0.3, 0.2, -2.5))
    world.reward[MIDWAY:, 3] = 1 - world.reward[MIDWAY:, 3]
    return world


def price_cut(rng: Rng) -> World:
    (world := steady(rng)).cost[:, 3] = np.where(np.arange(ROUNDS) < MIDWAY, 25, 2.5)
    return world


def drift(rng: Rng) -> World:
    """The context's effects turn slowly into their opposites."""
    world, turn = steady(rng), np.linspace(0, np.pi, ROUNDS)[:, None]
    first, second = world.context @ rng.normal(size=(2, 3, 4))
    return world._replace(
        reward=expit([-1, 0, 0, 0] + np.cos(turn) * first + np.sin(turn) * second)
    )


def rare_prize(rng: Rng) -> World:
    """The best arm pays 50 in one round of forty."""
    (world := steady(rng)).reward[:, 2] = 1.25
    return world._replace(prize=(1, 1, 50, 1))


def table_of(world: World, rng: Rng) -> tuple[Env, torch.Tensor]:
    columns, arms = {f"x{j}": x for j, x in enumerate(world.context.T)}, list("abcd")
    rewards = world.prize * (rng.random(world.reward.shape) < world.reward / world.prize)
    costs = world.cost * rng.gamma(25, 1 / 25, world.cost.shape)
    outcomes = {
        f"{name}_{arm}": values[:, k]
        for name, values in (("reward", rewards), ("cost", costs))
        for k, arm in enumerate(arms)
    }
    env = TableEnv(
        path=columns | outcomes,
        arms=arms,
        context=list(columns),
        reward="reward_{arm}",
        resources={"cost": "cost_{arm}"},
        limits={"cost": {"mean_at_most": CAP}},
        shuffle=False,
    )
    return env, torch.from_numpy(np.stack([world.reward, world.cost], 2))


TABLES: dict[str, Callable[[Rng], World]] = {
    make.__name__: make
    for make in (steady, breakdown, outage, comeback, price_cut, drift, rare_prize)
}
SIMULATORS = {"wheel": Wheel, "specialists": Specialists}


def play(env: Env, means: torch.Tensor, learner: str, seed: int) -> tuple[float, float]:
    """The expected reward a round that a run earns, and the optimum's."""
    run, earned = Run(env, LEARNERS[learner], seed), 0.0
    for rounds in run.blocks():
        earned += means[rounds.rows, run.step(rounds).arm, 0].sum().item()
    return earned / env.length, Program(env.problem, Population(means)).solve().value


def share(name: str, learner: str, seed: int) -> float:
    """Of the optimum's gain over the first arm, which keeps the cap wherever there is no skip."""
    if name in TABLES:
        rng = np.random.default_rng(seed)
        env, means = table_of(TABLES[name](rng), rng)
    else:
        env = simulator = SIMULATORS[name](horizon=ROUNDS, seed=seed, instance=seed)
        means = simulator.means
    earned, best = play(env, means, learner, seed)
    least = Program(env.problem, Population(without_choice(env, means))).solve().value
    return (earned - least) / (best - least)


def without_choice(env: Env, means: torch.Tensor) -> torch.Tensor:
    """As if every arm but the null arm were the first."""
    same = means[:, :1].repeat(1, means.shape[1], 1)
    if env.problem.null_index is not None:
        same[:, env.problem.null_index] = 0
    return same


def regret(horizon: int, learner: str, seed: int) -> float:
    env = Specialists(horizon=horizon, seed=seed, instance=seed)
    earned, best = play(env, env.means, learner, seed)
    return horizon * (best - earned)


def coverage(model: str, curved: bool, seed: int) -> list[float]:
    """How many true means lie within two standard errors, after 1,000 rounds and after 10,000."""
    env = Synthetic(horizon=10_000, curved=curved, seed=seed, instance=seed)
    run, found = Run(env, Recipe(model=model), seed), []
    for rounds in run.blocks():
        run.step(rounds)
        if env.position >= (1000, 10_000)[len(found)]:
            oracle, contexts = run.game.oracle, env.contexts[:2000]
            predicted, errors = oracle.predict(contexts), oracle.uncertainty(contexts)
            is_within = (predicted - env.means[:2000]).abs() <= 2 * errors
            found.append(100 * is_within[:, :-1].float().mean().item())  # the last arm is known
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["worlds", "slope", "calibration"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    def measured(function: Callable[..., object], rows: list, columns: list) -> np.ndarray:
        jobs = [(row, column, seed) for row in rows for column in columns for seed in seeds]
        found = np.array(in_parallel(function, jobs, options.workers))
        return found.reshape(len(rows), len(columns), len(seeds), *found.shape[1:])

    print(f"{hardware()}; {options.seeds} seeds\n")
    if "worlds" in options.parts:
        found = measured(share, names := [*TABLES, *SIMULATORS], list(LEARNERS))
        print_table(
            ["world", *LEARNERS, "difference"],
            (
                [n, *map(with_interval, (a, b, a - b))]
                for n, (a, b) in zip(names, found, strict=True)
            ),
        )
    if "slope" in options.parts:
        found = measured(regret, list(HORIZONS), list(LEARNERS)).swapaxes(0, 1)
        print_table(
            ["regret", *HORIZONS, "slope"],
            (
                [
                    name,
                    *map(with_interval, own),
                    with_interval(np.polyfit(np.log(HORIZONS), np.log(own), 1)[0]),
                ]
                for name, own in zip(LEARNERS, found, strict=True)
            ),
        )
    if "calibration" in options.parts:
        found = measured(coverage, models := ["mlp", "linear", "neural_linear"], [False, True])
        print_table(
            ["% covered", "linear, 1,000", "10,000", "curved, 1,000", "10,000"],
            (
                [model, *map(with_interval, own.swapaxes(1, 2).reshape(4, -1))]
                for model, own in zip(models, found, strict=True)
            ),
        )


if __name__ == "__main__":
    main()
