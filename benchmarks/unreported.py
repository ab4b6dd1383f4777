"""What is truly spent under a soft cap, when costs come late or never.

python benchmarks/unreported.py [--seeds 16]
"""

import argparse
import warnings
from collections import deque

import numpy as np
from common import in_parallel, print_table, with_interval

from cbwlc_torch import Bandit

ROUNDS, CAP, FIRST_SEED = 2000, 8.0, 100
USD = {"small": 0.001, "mid": 0.004, "large": 0.01}
# The share of costs that come, the rounds that they take, their spread, and a rise in large's.
WORLDS = {
    "All come, 300 rounds late": (1, 300, 0.3, 1),
    "A third come": (1 / 3, 30, 0.3, 1),
    "A third come, and they have a heavy tail": (1 / 3, 30, 1.5, 1),
    "A third come, and one arm's rises twentyfold": (1 / 3, 30, 0.3, 20),
}


def play(world: str, seed: int) -> tuple[float, float]:
    """The share of the cap that was truly spent, and the mean expected reward."""
    warnings.simplefilter("ignore")
    (share, lag, spread, rise), rng = WORLDS[world], np.random.default_rng(seed)
    bandit = Bandit(list(USD), ROUNDS, {"usd": {"at_most": CAP}}, seed)
    waiting, spent, earned = deque(), 0.0, 0.0
    for step in range(ROUNDS):
        choice = bandit.choose({"hardness": (hardness := rng.random())})
        quality = 0.9 - hardness * {"small": 0.8, "mid": 0.5, "large": 0.1}[choice.arm]
        usd = USD[choice.arm] * rng.lognormal(-(spread**2) / 2, spread)
        usd *= rise if choice.arm == "large" and step > ROUNDS / 3 else 1
        spent, earned = spent + usd, earned + quality
        bandit.learn(choice.id, rng.random() < quality)
        waiting.append((choice.id, usd if rng.random() < share else None))
        if len(waiting) > lag and (bill := waiting.popleft())[1] is not None:
            bandit.spend(bill[0], {"usd": bill[1]})
    return spent / CAP, earned / ROUNDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=16)
    seeds, rows = range(FIRST_SEED, FIRST_SEED + parser.parse_args().seeds), []
    for world in WORLDS:
        spent, earned = np.transpose(in_parallel(play, [(world, seed) for seed in seeds], 2))
        rows.append([world, with_interval(spent), f"{spent.max():.2f}", with_interval(earned)])
    print_table(["costs", "share of the cap", "highest", "reward"], rows)


if __name__ == "__main__":
    main()
