"""Do the intervals hold the truth, and is a gain claimed where there is none?

python benchmarks/coverage.py [--logs 200] [--kinds clusters weights ...]
"""

import argparse
import itertools
import warnings

import numpy as np
import torch
from common import in_parallel, print_table, with_interval
from scipy.special import ndtr

from cbwlc_torch import Policy, Recipe, Run, envs
from cbwlc_torch.offline.estimates.assessment import assess

ROWS = 2000
KINDS = ("uniform", "targeted", "our own primal", "heavy-tailed")
DESIGNS = ("independent", "clusters", "weights", "estimated")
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


def designed(kind: str, seed: int, effect: float) -> tuple[dict, dict, np.ndarray, np.ndarray]:
    """A log, its keys, and each row's effect and weight. `effect` is that of a large x0."""
    rng, keys = np.random.default_rng(seed), {"propensity": "uniform", "control": 0}
    unit = np.sort(rng.integers(ROWS // 10, size=ROWS)) if kind == "clusters" else np.arange(ROWS)
    x, noise, coin = rng.normal(size=(5, ROWS))[:, unit], rng.normal(size=ROWS), rng.random(ROWS)
    data = {f"x{j}": column for j, column in enumerate(x)}
    chance, base, weight = 0.5, np.sign(x[1]), np.ones(ROWS)
    if kind == "clusters":
        data["home"], keys["cluster"], base = unit, "home", base + rng.normal(size=ROWS)[unit]
    if kind == "weights":
        weight = np.exp(0.7 * x[0] + 0.5 * rng.normal(size=ROWS))
        data["weight"], keys["weight"] = weight, "weight"
    if kind == "estimated":
        chance = 0.5 + 0.15 * np.sign(abs(x[0]) - 0.674) * np.sign(x[1])
        keys["propensity"] = "estimate"
    arm, lift = 1 * (coin[unit] < chance), 0.1 + effect * np.sign(x[0])
    data |= {"arm": arm, "y": base + arm * lift + noise}
    return data, keys | {"arm": "arm", "reward": "y"}, lift, weight


def one_design(kind: str, seed: int) -> tuple[bool, ...]:
    """Whether three intervals hold the truth, and whether a false gain or a doubt is raised."""
    warnings.simplefilter("ignore")
    data, keys = designed(kind, seed, 0.3)[:2]
    chosen = 1 * (abs(data["x0"]) > 0.674)
    found = assess(envs.LoggedEnv(path=data, **keys, replayed=False), torch.from_numpy(chosen), [])
    # Weights of exp(0.7 x0) shift the normal x0 by 0.7.
    high, low = ndtr(0.7 * (kind == "weights") - 0.674), ndtr(-0.7 * (kind == "weights") - 0.674)
    truth = 0.4 * high - 0.2 * low
    data, keys = designed(kind, seed, 0)[:2]
    blind = assess(envs.LoggedEnv(path=data, **keys, replayed=False), torch.from_numpy(chosen), [])
    summary = Policy.fit(data, **keys, **MAILS, seed=seed).summary
    held = (
        (found["reward"]["dr"], truth),
        (summary["reward"], 0.1 * summary["arms"].get("1", 0)),
        (summary["effects"]["1"], 0.1),
    )
    return (
        *(e["low"] <= true <= e["high"] for e, true in held),
        blind["gain"]["low"] > 0,
        summary["gain"]["low"] > 0,
        bool(summary["doubts"]),
    )


def rules_error(seed: int) -> tuple[float, bool, bool]:
    """The rules' figure less their true reward, whether its interval holds that, and whether the
    rules are claimed to beat the full policy."""
    from cbwlc_torch.offline.estimates.rules import chances_by_rules
    from cbwlc_torch.tables.reading.reader import read_table

    warnings.simplefilter("ignore")
    data, keys, _, _ = designed("independent", seed, 0.1)
    policy, new = Policy.fit(data, **keys, **MAILS, seed=seed), designed("independent", 10**6, 0.1)
    chances = chances_by_rules(
        policy._content["final"]["rules"], read_table(new[0]), np.arange(ROWS)
    )
    told, truth = policy.summary["rules"], (chances[:, 1].numpy() * new[2]).mean()
    reward = told["reward"]
    return (
        reward["mean"] - truth,
        reward["low"] <= truth <= reward["high"],
        told["given_up"]["high"] < 0,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--kinds", nargs="+", default=[*KINDS, *DESIGNS, "rules"])
    options = parser.parse_args()
    claims = [
        "evaluate holds",
        "fit holds",
        "effect holds",
        "false gain: evaluate",
        "fit",
        "doubted",
    ]
    for work, kinds, header in (
        (one_log, KINDS, ["holds the truth", "warned"]),
        (one_design, DESIGNS, claims),
    ):
        if kinds := [kind for kind in kinds if kind in options.kinds]:
            jobs = list(itertools.product(kinds, range(options.logs)))
            found = np.reshape(
                in_parallel(work, jobs, options.workers), (len(kinds), -1, len(header))
            )
            rows = zip(kinds, found.mean(1), strict=True)
            print_table(
                ["log", *header], ([kind, *(f"{s:.1%}" for s in own)] for kind, own in rows)
            )
    if "rules" in options.kinds:
        jobs = [(seed,) for seed in range(options.logs)]
        error, held, beats = np.transpose(in_parallel(rules_error, jobs, options.workers))
        print(
            f"The rules' figure is off by {with_interval(error)}, holds the truth in "
            f"{held.mean():.1%}, and claims to beat the policy in {beats.mean():.1%}."
        )


if __name__ == "__main__":
    main()
