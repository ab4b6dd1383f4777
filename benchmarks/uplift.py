"""The final policy against uplift models that feed the same allocation, on logs with known truth.

    python benchmarks/uplift.py [--seeds 5] [--time]

A share is the part of the optimum's gain over the best fixed mix that a plan earns on new rows.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import numpy as np
import torch
from common import in_parallel, print_table, with_interval
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV

from cbwlc_torch import Policy, Run, envs
from cbwlc_torch.evaluation import Program
from cbwlc_torch.offline.allocation.plan import allocate
from cbwlc_torch.offline.final_fit import FinalFit

NEW_ROWS, PRICES = 4000, (0.0, 1.0, 2.0)
EFFECTS = {
    "linear": lambda x: 0.05 + 0.03 * x[:, 1:3],
    "steps": lambda x: 0.02 + 0.15 * np.c_[(x[:, 1] > 0.5) & (x[:, 2] < 0), x[:, 3] > 1],
    "curved": lambda x: 0.12 * np.c_[np.exp(-(x[:, 1] ** 2)), expit(3 * x[:, 2] * x[:, 3])],
}


def trees() -> HistGradientBoostingRegressor:
    return HistGradientBoostingRegressor(
        max_depth=4, min_samples_leaf=50, early_stopping=True, random_state=0
    )


def ridge() -> RidgeCV:
    return RidgeCV(np.logspace(0, 4, 5))


def rivals(x: np.ndarray, arm: np.ndarray, y: np.ndarray, new: np.ndarray) -> dict[str, np.ndarray]:
    """Each learner's rewards [new rows, K]: a model for each arm (T), one for all (S), and a
    regression on doubly robust scores (DR)."""
    arms, found = np.eye(3), {}
    for name, model in (("T, linear", ridge), ("T, trees", trees)):
        found[name] = np.stack(
            [model().fit(x[arm == k], y[arm == k]).predict(new) for k in range(3)], 1
        )
    shared = trees().fit(np.c_[x, arms[arm]], y)
    found["S, trees"] = np.stack(
        [shared.predict(np.c_[new, np.tile(a, (len(new), 1))]) for a in arms], 1
    )
    half, base = np.arange(len(y)) % 2 == 0, np.empty(len(y))
    for part in (half, ~half):
        base[part] = trees().fit(x[~part], y[~part]).predict(x[part])
    scores = 3 * arms[arm] * (y - base)[:, None]
    found["DR, linear"] = np.stack([ridge().fit(x, s).predict(new) for s in scores.T], 1)
    return found


def shares(effect: str, rows: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows + NEW_ROWS, 8))
    means = expit(x[:, :1] * 0.6 - 1.7) + np.pad(EFFECTS[effect](x), ((0, 0), (1, 0)))
    arm = rng.integers(3, size=len(x))
    y = 1.0 * (rng.random(len(x)) < means[np.arange(len(x)), arm])
    log = envs.LoggedEnv(
        path={f"x{j}": x[:, j] for j in range(8)}
        | {"arm": arm, "y": np.where(np.arange(len(x)) < rows, y, np.nan)},
        arm="arm",
        reward="y",
        propensity="uniform",
        missing_outcomes="drop",
        resources={"usd": dict(enumerate(PRICES))},
        limits={"usd": {"mean_at_most": 0.4}},
    )
    fit = FinalFit(Run(log, seed=seed))
    list(fit.steps())
    found = {"ours": fit.model.predict(log.contexts[torch.arange(rows, len(x))])[..., 0].numpy()}
    found |= rivals(x[:rows], arm[:rows], y[:rows], x[rows:])

    def population(rewards: np.ndarray) -> envs.Population:
        return envs.Population(torch.tensor(np.stack(np.broadcast_arrays(rewards, PRICES), 2)))

    truth = means[rows:]
    low, high = (
        Program(log.problem, population(r)).solve().value for r in (truth.mean(0)[None], truth)
    )
    plans = {name: allocate(log.problem, population(r)).arm for name, r in found.items()}
    return {
        n: (truth[np.arange(NEW_ROWS), a].mean() - low) / (high - low) for n, a in plans.items()
    }


def fitting_times(rows: int = 50_000, turns: int = 3) -> None:
    """`Policy.fit` with all its estimates, and EconML's causal forest, each with its defaults."""
    sys.path.remove(str(Path(__file__).resolve().parent))  # Numba would import our coverage.py
    from econml.dml import CausalForestDML

    rng, times = np.random.default_rng(0), []
    x, arm = rng.normal(size=(rows, 8)), rng.integers(3, size=rows)
    means = expit(x[:, :1] * 0.6 - 1.7) + np.pad(EFFECTS["steps"](x), ((0, 0), (1, 0)))
    y = 1.0 * (rng.random(rows) < means[np.arange(rows), arm])
    log = {f"x{j}": x[:, j] for j in range(8)} | {"arm": arm, "y": y}
    keys = {"resources": {"usd": dict(enumerate(PRICES))}, "limits": {"usd": {"mean_at_most": 0.4}}}
    for _ in range(turns):
        start = time.perf_counter()
        Policy.fit(log, arm="arm", reward="y", propensity="uniform", **keys)
        middle = time.perf_counter()
        CausalForestDML(discrete_treatment=True, random_state=0).fit(y, arm, X=x)
        times.append(
            [ours := middle - start, theirs := time.perf_counter() - middle, ours / theirs]
        )
    print_table(["Policy.fit, s", "EconML, s", "ratio"], [map(with_interval, np.transpose(times))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--time", action="store_true", help="time the fit beside EconML instead")
    if (options := parser.parse_args()).time:
        fitting_times()
        return
    cases = list(itertools.product(EFFECTS, (4000, 40_000)))
    jobs = [(*case, seed) for case in cases for seed in range(options.seeds)]
    found = in_parallel(shares, jobs, options.workers)
    values = np.reshape([list(run.values()) for run in found], (len(cases), options.seeds, -1))
    print_table(
        ["effects", "rows", *found[0]],
        ([*case, *map(with_interval, runs.T)] for case, runs in zip(cases, values, strict=True)),
    )


if __name__ == "__main__":
    main()
