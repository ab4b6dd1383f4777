"""Fresh candidates in each round: reward beside Vowpal Wabbit, and time against their number.

    python benchmarks/candidates.py [reward scaling campaigns] [--seeds 8] [--rounds 10000]

It needs the `bench` extra. Keep the machine idle for the times.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from common import hardware, in_parallel, on_one_thread, print_table, with_interval
from vowpal import adf_reward

from cbwlc_torch import Bandit, Recipe, Run
from cbwlc_torch.envs import Candidates
from cbwlc_torch.evaluation import Benchmarks

EXPLORERS = ["--epsilon 0.05", *(f"--squarecb --gamma_scale {g}" for g in (30, 300, 3000))]
VOWPAL_GRID = [f"{explorer} -l {rate}" for explorer in EXPLORERS for rate in (0.03, 0.1, 0.5, 2)]
TUNING_SEED = 1000


def world(seed: int, rounds: int, arms: int = 20) -> Candidates:
    """No cost can pass this bound, so it never binds."""
    return Candidates(arms=arms, bound=1, horizon=rounds, seed=seed, instance=seed)


def play(name: str, seed: int, rounds: int) -> tuple[float, float]:
    """The played arms' mean expected reward, and the rounds a second."""
    env = world(seed, rounds)
    if name.startswith("--"):
        return adf_reward(env, name, seed)
    run, earned, start = Run(env, Recipe(name), seed, known=Benchmarks()), 0.0, time.perf_counter()
    for block in run.blocks():
        played = run.step(block)
        earned += env.means[played.rows, played.arm, 0].sum().item()
    return earned / rounds, rounds / (time.perf_counter() - start)


def reward(seeds: int, rounds: int) -> None:
    tried = in_parallel(play, [(name, TUNING_SEED, rounds) for name in VOWPAL_GRID], 2)
    names = ["mlp", "linear", VOWPAL_GRID[np.argmax([found[0] for found in tried])]]
    jobs = [(name, seed, rounds) for seed in range(seeds) for name in names]
    rewards, speeds = np.reshape(in_parallel(play, jobs, 2), (seeds, len(names), 2)).T
    each = zip(names, rewards, rewards - rewards[-1], speeds, strict=True)
    rows = [[name, *map(with_interval, figures)] for name, *figures in each]
    print_table(["learner", "reward", "less VW's", "rounds a second"], rows)


def live_ms(arms: int, choices: int = 60) -> float:
    bandit, rng, times = Bandit(None, 10**4), np.random.default_rng(0), []
    for _ in range(choices):
        ads = {
            str(k): {"size": size, "topic": f"t{k % 5}"} for k, size in enumerate(rng.random(arms))
        }
        start, choice = time.perf_counter(), bandit.choose({"hour": rng.random()}, candidates=ads)
        times.append(time.perf_counter() - start)
        bandit.learn(choice.id, ads[choice.arm]["size"])
    return 1e3 * float(np.median(times))


def scaling() -> None:
    on_one_thread()
    rows = []
    for arms in (10, 100, 1000):
        speed = Run(world(0, 5000, arms), known=Benchmarks()).play()["rounds_per_second"]
        rows.append([arms, f"{1e3 / speed:.2g}", f"{live_ms(arms):.2g}"])
    print_table(["candidates", "ms a round in a run", "ms a live choice"], rows)


def beside_vowpal(campaigns: int, folder: str) -> list[object]:
    """200 candidates, in turns: our `choose` with a log, Vowpal Wabbit's `predict`, and a line."""
    import vowpalwabbit

    bounds = {f"c{number}": 500 for number in range(campaigns)}
    limits = {"usd": {"at_most": bounds, "per": "candidate.campaign", "hard": True}}
    bandit = Bandit(None, 10**5, limits if campaigns else None, log=(log := Path(folder, "log")))
    vowpal = vowpalwabbit.Workspace("--cb_explore_adf --squarecb -q sa --quiet")
    rng, times = np.random.default_rng(0), []
    for step in range(400):
        drawn = zip(rng.integers(campaigns or 100, size=200), rng.random(200).tolist(), strict=True)
        ads = {
            f"ad{place}": {"campaign": f"c{c}", "topic": f"t{c % 6}", "polish": polish}
            for place, (c, polish) in enumerate(drawn)
        }
        known = {"usd": dict.fromkeys(ads, 1.0)} if campaigns else None
        start = time.process_time()
        choice = bandit.choose({"interest": f"t{step % 6}"}, candidates=ads, known=known)
        middle = time.process_time()
        lines = [f"|a {a['campaign']} {a['topic']} polish:{a['polish']:.4f}" for a in ads.values()]
        vowpal.predict([f"shared |s t{step % 6}", *lines])
        times.append([middle - start, time.process_time() - middle])
        bandit.learn(choice.id, rng.random() < ads[choice.arm]["polish"])
    ours, theirs = 1e3 * np.median(times[200:], 0)
    return [campaigns, f"{ours:.2g}", f"{theirs:.2g}", f"{log.stat().st_size / 400e3:.0f}"]


def by_campaigns() -> None:
    on_one_thread()
    rows = []
    for campaigns in (0, 100, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(beside_vowpal(campaigns, folder))
    print_table(["campaigns", "choose, ms", "VW's predict, ms", "a line, KB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["reward", "scaling", "campaigns"])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--rounds", type=int, default=10_000)
    options = parser.parse_args()
    print(hardware())
    parts = {"scaling": scaling, "campaigns": by_campaigns}
    for name in options.parts:
        reward(options.seeds, options.rounds) if name == "reward" else parts[name]()


if __name__ == "__main__":
    main()
