"""How often the holdout's interval holds the true gain at every look, over simulated services.

python benchmarks/gain.py [--services 200] [--first-seed 1000]
"""

import argparse
from decimal import Decimal

import numpy as np
from common import print_table

from cbwlc_torch.live.books.trial import Sums, difference

ROUNDS, EVERY = 10_000, 50
# The holdout, and for the bandit and the control: a mean, and the sigma of a lognormal or else
# None.
WORLDS = {
    "clicks at 2% and 1%": (0.5, (0.02, None), (0.01, None)),
    "the same, 10% holdout": (0.1, (0.02, None), (0.01, None)),
    "lognormal costs, 2% holdout": (0.02, (1.0, 1.5), (1.0, 1.5)),
    "the control dearer": (0.02, (1.0, 1.0), (3.0, 1.0)),
}


def holds(rng: np.random.Generator, holdout: float, *sides: tuple[float, float | None]) -> bool:
    is_control, looks = rng.random(ROUNDS) < holdout, []
    for (mean, sigma), weight in zip(
        sides, (holdout * ~is_control, (1 - holdout) * is_control), strict=True
    ):
        y = (
            rng.random(ROUNDS) < mean
            if sigma is None
            else mean * rng.lognormal(-(sigma**2) / 2, sigma, ROUNDS)
        )
        terms = np.cumsum([weight, weight * y, weight**2, weight**2 * y, (weight * y) ** 2], 1)
        looks.append([Sums(*map(Decimal, row)) for row in terms.T[::EVERY].tolist()])
    found = map(difference, *looks)
    return all(one["low"] <= sides[0][0] - sides[1][0] <= one["high"] for one in found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--services", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.services)
    rows = [
        [name, f"{np.mean([holds(np.random.default_rng(seed), *world) for seed in seeds]):.1%}"]
        for name, world in WORLDS.items()
    ]
    print_table(["service", "held at every look"], rows)


if __name__ == "__main__":
    main()
