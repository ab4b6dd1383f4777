"""Reward inside the budget: the defaults against the alternatives.

    python benchmarks/reward.py [TASK.yaml ...]

With no task files it runs the bundled sets. It needs the `bench` extra.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np
from common import hardware, in_parallel, print_table, with_interval
from vowpal import VowpalOracle

from cbwlc_torch import Recipe, Run
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.evaluation import Benchmarks, benchmarks
from cbwlc_torch.runs import experiment

BUNDLED = ("llm_routing", "pendigits", "thornton", "open_bandit")
ALLOWED_MISS = 0.01
CONTENDERS = {
    "defaults": Recipe(),
    "preset=paper": Recipe(preset="paper"),
    "preset=linucb": Recipe(preset="linucb"),
    "greedy": Recipe(primal="greedy"),
}
VOWPAL_GRID = {
    f"rate {rate}, greed {greed}": Recipe(
        model={"_target_": VowpalOracle, "learning_rate": rate}, primal={"greed": greed}
    )
    for rate in (0.1, 0.5, 2)
    for greed in (12, 64)
}
Result = tuple[float, float] | None  # the mean reward, and the worst miss as a share of its bound


@functools.cache
def configuration(task: str) -> dict[str, Any]:
    return compose([f"env={task}" if task in BUNDLED else task])


def play(task: str, name: str, seed: int, paper_rounds: int) -> Result:
    env = experiment.build_env(configuration(task), seed=seed)
    if name == "preset=paper" and env.problem.horizon > paper_rounds:
        return None
    recipe = (CONTENDERS | VOWPAL_GRID)[name]
    summary = Run(env, recipe, seed, known=Benchmarks()).play()
    return summary["mean_reward"], max(
        (c["relative_violation"] for c in summary["limits"]), default=0
    )


def cell(results: list[Result]) -> str:
    if None in results:
        return "not run"
    rewards, misses = zip(*results, strict=True)
    return with_interval(rewards) + (
        f", misses by {max(misses):.0%}" if max(misses) > ALLOWED_MISS else ""
    )


def merit(results: list[Result]) -> tuple[bool, float]:
    rewards, misses = np.array(results).T
    return misses.max() <= ALLOWED_MISS, rewards.mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tasks", nargs="*", default=BUNDLED, help="task files, or bundled envs by name"
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--paper-rounds",
        type=int,
        default=25_000,
        help="skip preset=paper, which plays round by round, on longer tasks",
    )
    options = parser.parse_args()
    names, seeds = [*CONTENDERS, *VOWPAL_GRID], range(options.seeds)
    jobs = [
        (task, name, seed, options.paper_rounds)
        for task in options.tasks
        for name in names
        for seed in seeds
    ]
    found = iter(in_parallel(play, jobs, options.workers))
    rows = []
    for task in options.tasks:
        results = {name: [next(found) for _ in seeds] for name in names}
        tuned = max(VOWPAL_GRID, key=lambda name, results=results: merit(results[name]))
        mix = benchmarks(experiment.build_env(configuration(task))).context_free
        cells = [cell(results[name]) for name in CONTENDERS]
        rows.append(
            [
                Path(task).stem,
                *cells,
                "unknown" if mix is None else f"{mix:.3g}",
                cell(results[tuned]),
                tuned,
            ]
        )
    print(f"{hardware()}; {options.seeds} seeds\n")
    print_table(["task", *CONTENDERS, "context-free mix", "VW, tuned", "VW's best setting"], rows)


if __name__ == "__main__":
    main()
