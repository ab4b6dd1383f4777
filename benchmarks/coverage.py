"""Do the intervals hold the truth, and is a gain claimed where there is none?

python benchmarks/coverage.py [--logs 200]
"""

import argparse
import warnings

import numpy as np
import torch
from common import in_parallel, print_table

from cbwlc_torch import Recipe, Run, envs
from cbwlc_torch.offline.estimates.assessment import assess
from cbwlc_torch.offline.final_fit import FinalFit

ROWS = 2000
KINDS = ("uniform", "targeted", "our own primal", "heavy-tailed")
MAILS = {"resources": {"mails": {1: 1}}, "limits": {"mails": {"mean_at_most": 0.3}}}


def logged_by_us(x: np.ndarray, drawn: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    table = {"x": x, "y_0": drawn[:, 0], "y_1": drawn[:, 1]}
    env = envs.TableEnv(path=table, arms=[0, 1], reward="y_{arm}", shuffle=False, **MAILS)
    run = Run(env, Recipe(model="linear", block=40), seed)
    blocks = [run.step(rounds) for rounds in run.blocks()]
    arm, chance = (torch.cat([getattr(b, key) for b in blocks]) for key in ("arm", "probability"))
    return arm.numpy(), chance.double().numpy()


def one_log(kind: str, seed: int) -> tuple[bool, bool]:
    """Whether the interval for mailing 60% holds the truth, and whether it came with a warning."""
    rng, rows = np.random.default_rng(seed), np.arange(ROWS)
    x = rng.random(ROWS)
    means = np.c_[0.15 + 0.1 * x, 0.1 + 0.6 * x**3]
    drawn = 1.0 * (rng.random((ROWS, 2)) < means)
    if kind == "heavy-tailed":
        drawn *= rng.lognormal(-1.125, 1.5, drawn.shape)
    mailed = 0.03 + 0.94 * x**2 if kind == "targeted" else np.full(ROWS, 0.5)
    arm = (rng.random(ROWS) < mailed).astype(int)
    chance, chosen = np.where(arm, mailed, 1 - mailed), (x > 0.4).astype(int)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        if kind == "our own primal":
            arm, chance = logged_by_us(x, drawn, seed)
            said.clear()
        data = {"x": x, "arm": arm, "p": chance, "y": drawn[rows, arm]}
        log = envs.LoggedEnv(path=data, arm="arm", reward="y", propensity="p", replayed=False)
        found = assess(log, torch.from_numpy(chosen), [])["reward"]["dr"]
    return found["low"] <= means[rows, chosen].mean() <= found["high"], bool(said)


def claims_a_gain(seed: int) -> bool:
    rng = np.random.default_rng(seed)
    arm = rng.integers(3, size=ROWS)
    data = {f"noise{j}": rng.normal(size=ROWS) for j in range(5)}
    data |= {"arm": arm, "y": rng.random(ROWS) < np.array([0.2, 0.26, 0.22])[arm]}
    log = envs.LoggedEnv(path=data, arm="arm", reward="y", propensity="uniform", **MAILS)
    fit = FinalFit(Run(log, seed=seed))
    list(fit.steps())
    return fit.verdict["gain"]["low"] > 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    seeds, rows = range(options.logs), []
    found = in_parallel(
        one_log, [(kind, seed) for kind in KINDS for seed in seeds], options.workers
    )
    for kind, (held, warned) in zip(KINDS, np.reshape(found, (4, -1, 2)).mT, strict=True):
        rows.append([kind, *(f"{flags.mean():.1%}" for flags in (held, warned, held | warned))])
    print_table(["log", "holds the truth", "warned", "either"], rows)
    claims = in_parallel(claims_a_gain, [(seed,) for seed in seeds], options.workers)
    print(f"Where the context is noise, a gain is claimed in {np.mean(claims):.1%}.")


if __name__ == "__main__":
    main()
