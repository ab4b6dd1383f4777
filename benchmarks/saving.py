"""The cheapest routing of the bundled prompts that keeps a quality, against the best fixed mix.

    python benchmarks/saving.py [--seeds 6] [--first-seed 100] [--judged 0.1 1]

Every cost is reported at once. A share of the answers is judged, each 50 requests late.
"""

import argparse
import warnings

import numpy as np
import polars as pl
import torch
from common import print_table, with_interval
from scipy.optimize import linprog

from cbwlc_torch import Bandit
from cbwlc_torch.resources import resolve

ARMS, KEYS = ["llama", "mistral", "gemini"], ("source", "chars", "words", "lines", "digits")
FLOOR, DELAY = 0.88, 50
TABLE = pl.read_csv(resolve("bundled:llm_routing.csv"))


def best_mix() -> float:
    """Its dollars a request, in hindsight."""
    usd, quality = (np.array([TABLE[f"{o}_{a}"].mean() for a in ARMS]) for o in ("usd", "quality"))
    return linprog(usd, -quality[None], [-FLOOR], np.ones((1, len(ARMS))), [1]).fun


def route(seed: int, judged: float) -> tuple[float, float]:
    """The mean quality, and the bill over the best mix's."""
    rows, rng = TABLE.sample(fraction=1, shuffle=True, seed=seed), np.random.default_rng(seed)
    bandit = Bandit(ARMS, len(rows), {"reward": {"mean_at_least": FLOOR}}, seed, objective="-usd")
    played = []
    for row in rows.iter_rows(named=True):
        choice = bandit.choose({key: row[key] for key in KEYS})
        played.append((row[f"quality_{choice.arm}"], row[f"usd_{choice.arm}"], choice.id))
        bandit.spend(choice.id, {"usd": played[-1][1]})
        if len(played) > DELAY and rng.random() < judged:
            bandit.learn(played[-DELAY - 1][2], played[-DELAY - 1][0])
    quality, usd, _ = np.mean(played, 0)
    return quality, usd / best_mix()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--judged", type=float, nargs="+", default=[0.1, 1])
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    seeds, rows = range(options.first_seed, options.first_seed + options.seeds), []
    for judged in options.judged:
        found = np.transpose([route(seed, judged) for seed in seeds])
        rows.append([judged, *map(with_interval, found)])
    print_table(["share judged", "quality", "bill over the best fixed mix's"], rows)


if __name__ == "__main__":
    main()
