"""The default against each baseline, whose grid is searched on other seeds than those reported.

python benchmarks/baselines.py [TASK ...] [--seeds 5] [--horizon 4000]
"""

import argparse
import itertools
from typing import Any

import numpy as np
import yaml
from common import hardware, in_parallel, print_table, with_interval

from cbwlc_torch import CbwlcError, Recipe, Run
from cbwlc_torch.core import building
from cbwlc_torch.evaluation import Benchmarks
from cbwlc_torch.game.baselines import BASELINES
from cbwlc_torch.resources import shipped

TASKS = ["llm_routing", "pendigits", "knapsacks", "pricing", "specialists", "candidates"]
GRIDS = {name: baseline.grid for name, baseline in BASELINES.items()}
GRIDS["paper"] = "primal.gamma", (300.0, 3000.0)
TUNING_SEEDS, ALLOWED_MISS = (100, 101), 0.01


def play(task: str, horizon: int, preset: str, value: Any, seed: int) -> tuple[float, float]:
    """The reward a round, and the largest miss of a bound. NaN if the method refuses the task."""
    stated = yaml.safe_load((shipped("conf") / "env" / f"{task}.yaml").read_text())
    keys = stated.get("env", stated)
    limits = stated.get("budget", {}).get("limits")
    rounds = min(horizon, 3609) if task == "llm_routing" else horizon
    own = {k: v for k, v in keys.items() if k != "_target_"} | {"horizon": rounds, "seed": seed}
    kind = (
        keys.get("_target_") or f"cbwlc_torch.envs.{'LabelsEnv' if 'label' in keys else 'TableEnv'}"
    )
    env = building.locate(kind, "env")(**own, limits=limits)
    options = {}
    if value is not None:
        part, option = GRIDS[preset][0].split(".")
        options[part] = {option: value}
    try:
        summary = Run(env, Recipe(preset=preset, **options), seed, known=Benchmarks()).play()
    except CbwlcError:
        return np.nan, np.nan
    miss = max([0.0, *(limit["relative_violation"] for limit in summary["limits"])])
    return summary["total_reward"] / rounds, miss


def tuned(task: str, horizon: int) -> dict[str, Any]:
    """For each method, the value that earns most within the bounds, or else misses least."""
    settings = [(preset, value) for preset, (_, values) in GRIDS.items() for value in values]
    jobs = [(task, horizon, *s, seed) for s, seed in itertools.product(settings, TUNING_SEEDS)]
    found = np.reshape(in_parallel(play, jobs, 2), (len(settings), -1, 2)).mean(1)
    order = np.lexsort((found[:, 0], -found[:, 1].clip(ALLOWED_MISS)))
    return dict(settings[place] for place in order)


def row(task: str, horizon: int, seeds: int) -> list[str]:
    best = tuned(task, horizon)
    methods = [("none", None), *((preset, best[preset]) for preset in GRIDS)]
    jobs = [(task, horizon, *m, seed) for m, seed in itertools.product(methods, range(seeds))]
    rewards, misses = np.reshape(in_parallel(play, jobs, 2), (len(methods), seeds, 2)).T
    cells = [task, f"{rewards[:, 0].mean():.3f}"]
    for (_, value), own, miss in list(zip(methods, rewards.T, misses.max(0), strict=True))[1:]:
        found = f"{with_interval(own - rewards[:, 0])} at {value}" if miss == miss else "refuses"
        cells.append(found + f", misses {miss:.0%}" * bool(miss > ALLOWED_MISS))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=TASKS, metavar="TASK")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--horizon", type=int, default=4000)
    options = parser.parse_args()
    print(hardware())
    rows = (row(task, options.horizon, options.seeds) for task in options.tasks)
    print_table(["env", "default", *GRIDS], rows)


if __name__ == "__main__":
    main()
