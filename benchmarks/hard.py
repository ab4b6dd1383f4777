"""Does the default budget hold in hard conditions? Every seed draws another world.

    python benchmarks/hard.py [CONDITION ...] [--seeds 10] [--first-seed 0]

A share is the part of the optimum's gain over the frugal arm that a run earns. A miss is a part of
the room between that arm's use and the bound.
"""

import argparse
import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from common import hardware, in_parallel, print_table, with_interval

from cbwlc_torch import Bandit, Limit, Outcome, Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.evaluation import Program

ROUNDS, ARMS = 3000, ("frugal", "plain", "good", "best")
BROKEN_BY = 0.01
Rng = np.random.Generator


@dataclass(frozen=True)
class World:
    """The last axis of `expected` and `drawn` holds the reward and the use."""

    context: np.ndarray
    expected: np.ndarray  # [rounds, arms, 2]
    drawn: np.ndarray
    limit: Limit
    reward_after: tuple[float, ...] = (0, 0, 0, 0)  # rounds, by arm; the use is reported at once


def ordinary(rng: Rng, costs: tuple[float, ...] = (1, 2, 4, 8)) -> World:
    context = rng.uniform(-1, 1, (ROUNDS, 3))
    worth = np.array([0.25, 0.4, 0.55, 0.7]) + 0.25 * np.sin(context @ rng.normal(size=(3, 4)))
    cost = np.array(costs) * (1 + 0.5 * context[:, :1])
    drawn = rng.random(worth.shape) < worth, cost * rng.gamma(8, 1 / 8, cost.shape)
    limit = Limit("use", "mean_at_most", rng.uniform(2, 3.5))
    return World(context, np.stack([worth, cost], 2), np.stack(drawn, 2), limit)


def other_units(rng: Rng) -> World:
    """Rewards near -5,000, and the cap restated as a floor on what is left of 100."""
    world = ordinary(rng)
    expected, drawn = (v * [30, -1] + [-5000, 100] for v in (world.expected, world.drawn))
    limit = Limit("use", "mean_at_least", 100 - world.limit.bound)
    return World(world.context, expected, drawn, limit)


def high_floor(rng: Rng) -> World:
    """At least 95% must succeed."""
    world = ordinary(rng)
    world.expected[..., 1] = [0.995, 0.96, 0.9, 0.85]
    world.drawn[..., 1] = rng.random((ROUNDS, 4)) < world.expected[..., 1]
    return replace(world, limit=Limit("use", "mean_at_least", 0.95))


def free_arm_heavy_tail(rng: Rng) -> World:
    world = ordinary(rng, (0, 2, 4, 8))
    world.drawn[..., 1] = world.expected[..., 1] * rng.lognormal(-0.72, 1.2, (ROUNDS, 4))
    return world


def ruinous_arm(rng: Rng) -> World:
    return ordinary(rng, (1, 2, 4, 400))


def wild_outcomes(rng: Rng) -> World:
    """One reward of a million, and one round that takes a fifth of the budget."""
    world = ordinary(rng)
    first, second = rng.integers(ROUNDS // 2, size=2)
    world.drawn[first, :, 0] = 1e6
    world.expected[second, :, 1] = world.drawn[second, :, 1] = world.limit.bound * ROUNDS / 5
    return world


def price_rise(rng: Rng) -> World:
    world, start = ordinary(rng), rng.integers(ROUNDS // 4, 3 * ROUNDS // 4)
    for values in (world.expected, world.drawn):
        values[start:, 1:3, 1] *= 4
    return world


def late_rewards(rng: Rng) -> World:
    return replace(ordinary(rng), reward_after=(400, 300, 100, 0))


def silent_arm(rng: Rng) -> World:
    """The frugal arm's reward never comes."""
    return replace(ordinary(rng), reward_after=(np.inf, 0, 0, 0))


CONDITIONS: dict[str, Callable[[Rng], World]] = {
    make.__name__: make
    for make in (
        ordinary,
        other_units,
        high_floor,
        free_arm_heavy_tail,
        ruinous_arm,
        wild_outcomes,
        price_rise,
        late_rewards,
        silent_arm,
    )
}


def share_and_miss(condition: str, seed: int) -> tuple[float, float]:
    world = CONDITIONS[condition](np.random.default_rng(seed))
    limit, played, due = world.limit, [], []
    bandit = Bandit(ARMS, ROUNDS, {"use": {limit.kind: limit.bound}}, seed)
    for round_, context in enumerate(world.context):
        choice = bandit.choose(context)
        played.append(arm := ARMS.index(choice.arm))
        reward, use = world.drawn[round_, arm]
        if world.reward_after[arm]:
            bandit.spend(choice.id, {"use": use})
        heapq.heappush(due, (round_ + world.reward_after[arm], choice.id, reward, {"use": use}))
        while due and due[0][0] <= round_:
            bandit.learn(*heapq.heappop(due)[1:])

    problem = Problem(ARMS, ROUNDS, resources=(Outcome("use"),), limits=(limit,))
    best = Program(problem, Population(torch.from_numpy(world.expected))).solve().value
    least_reward, least_use = world.expected[:, 0].mean(0)
    earned = world.expected[range(ROUNDS), played, 0].mean()
    used = world.drawn[range(ROUNDS), played, 1].mean()
    miss = (used - limit.bound) / (limit.bound - least_use)
    return (earned - least_reward) / (best - least_reward), miss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("conditions", nargs="*", default=CONDITIONS, metavar="CONDITION")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(condition, seed) for condition in options.conditions for seed in seeds]
    found = np.reshape(in_parallel(share_and_miss, jobs, options.workers), (-1, len(seeds), 2))
    print(f"{hardware()}; {options.seeds} seeds\n")
    print_table(
        ["condition", "share", "runs broken", "worst miss"],
        (
            [name, with_interval(shares), (misses > BROKEN_BY).sum(), f"{misses.max():+.1%}"]
            for name, (shares, misses) in zip(options.conditions, found.mT, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
