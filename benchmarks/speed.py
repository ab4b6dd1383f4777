"""Speed and memory, as ratios within one run. Keep the machine otherwise idle.

    python benchmarks/speed.py [PART ...] [--curved TASK.yaml] [--linear TASK.yaml]

The `loop` and `sweep` parts need the `bench` extra.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from common import hardware, in_parallel, on_one_thread, print_table, with_interval

from cbwlc_torch import Bandit, Run, envs
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.evaluation import Benchmarks, Program
from cbwlc_torch.runs import experiment

SIMULATOR = ["env=synthetic", "env.arms=7", "env.features=10", "env.caps=2"]
NATIVE_ROUNDS = 200_000
CALLS = 2000
SPEED = "rounds_per_second"
# A child's peak starts at its parent's size, so a small process stands between us and the command.
PEAK_MEMORY = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
Rows = Iterator[tuple[str, str, str]]


def play(arguments: Sequence[str]) -> dict[str, Any]:
    config = compose(arguments)
    return Run(
        experiment.build_env(config), experiment.build_recipe(config), known=Benchmarks()
    ).play()


def bare(arguments: Sequence[str]) -> dict[str, Any]:
    """The loop alone: no Lightning, logs or files. Like a command, it gets a fresh process."""
    return in_parallel(play, [(arguments,)], 1)[0]


def command(arguments: Sequence[str]) -> tuple[dict[str, Any], float, float]:
    """A whole `cbwlc train`: its summary, seconds, and peak memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        where = f"hydra.{'sweep' if '-m' in arguments else 'run'}.dir={folder}"
        train = [sys.executable, "-m", "cbwlc_torch", "train", *arguments, where]
        start = time.perf_counter()
        kilobytes = subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, *train])
        seconds = time.perf_counter() - start
        summary = json.loads(next(Path(folder).rglob("summary.json")).read_text())
        return summary, seconds, int(kilobytes) / 1e6


def loop(options: argparse.Namespace) -> Rows:
    from vowpal import native_rounds_per_second

    curved = [options.curved] if options.curved else [*SIMULATOR, "env.curved=true", "horizon=1e6"]
    linear = [options.linear] if options.linear else [*SIMULATOR, "horizon=1e6"]
    env = experiment.build_env(compose(curved))
    rounds = env.draw(NATIVE_ROUNDS)
    rewards = env.play(rounds, torch.zeros(len(rounds.rows)).long()).every_arm[..., 0]
    stepwise = [*curved, "horizon=2000", "game.block=1", "model.effort=1e9"]
    passes = [
        (
            native_rounds_per_second(rounds.context, rewards),
            bare(curved)[SPEED],
            command(curved)[0][SPEED],
            bare(stepwise)[SPEED],
            bare([*linear, "model=linear"])[SPEED],
        )
        for _ in range(options.passes)
    ]
    native, default, lightning, slow, exact = np.array(passes).T
    for name, speeds, ratio in (
        ("Native VW", native, ""),
        ("Default model, bare loop", default, f"{with_interval(default / native)} of VW"),
        (
            "The same under Lightning, with logs and checkpoints",
            lightning,
            f"{with_interval(lightning / default)} of the bare loop",
        ),
        (
            "One optimiser step a round",
            slow,
            f"the default is {with_interval(default / slow)} times",
        ),
        ("`model=linear`, bare loop", exact, f"{with_interval(exact / native)} of VW"),
    ):
        yield name, f"{speeds.mean():,.0f} rounds/s", ratio


def short(options: argparse.Namespace) -> Rows:
    for name in ("env=llm_routing", "env=pendigits"):
        passes = [(bare([name]), *command([name])) for _ in range(options.passes)]
        alone, logged, seconds = np.mean([(a[SPEED], b[SPEED], s) for a, b, s, _ in passes], 0)
        yield f"`{name}`", f"{alone:,.0f} rounds/s bare, {logged:,.0f} under Lightning", ""
        yield "The whole command", f"{seconds:.1f} s", ""


def rounds(_: argparse.Namespace) -> Rows:
    before = None
    for power in range(4, 8):
        summary, _, memory = command([*SIMULATOR, "env.curved=true", f"horizon={10**power}"])
        seconds, share = (
            summary["rounds"] / summary[SPEED],
            summary["mean_reward"] / summary["optimum"],
        )
        growth = f"{seconds / before:.1f} times the time" if before else ""
        yield (
            f"10^{power} rounds",
            f"{seconds:.1f} s, {memory:.2f} GB, {share:.1%} of the optimum",
            growth,
        )
        before = seconds


def size(options: argparse.Namespace) -> Rows:
    def seconds(arms: int = 10, caps: int = 2, features: int = 10) -> float:
        run = Run(
            envs.Synthetic(arms=arms, caps=caps, floors=0, features=features, horizon=30_000),
            known=Benchmarks(),
        )
        run.play()
        return run.seconds

    larger = {"arms": 100, "caps": 20, "features": 100}
    seconds()  # the first run pays for lazy imports
    passes = [
        [seconds(), *(seconds(**{name: count}) for name, count in larger.items())]
        for _ in range(options.passes)
    ]
    base, *others = np.array(passes).T
    for (name, count), taken in zip(larger.items(), others, strict=True):
        yield (
            f"Ten times the {name} ({count})",
            f"{taken.mean():.1f} s",
            f"{with_interval(taken / base)} times the time",
        )
    env = envs.Synthetic(arms=7, caps=2)
    means = env.means.repeat(31, 1, 1)[: 10**6]
    population = envs.Population(means + 0.01 * torch.rand(means.shape))
    taken = timeit.timeit(lambda: Program(env.problem, population).solve(), number=1)
    yield "The linear program on 10^6 rows, 8 arms and 3 limits", f"{taken:.1f} s", ""


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def live(options: argparse.Namespace) -> Rows:
    bandit = Bandit(["small", "medium", "large"], 2 * 10**6, {"usd": {"mean_at_most": 2}})
    for index in range(600):
        choice = bandit.choose({"topic": "abc"[index % 3], "chars": index})
        bandit.learn(choice.id, index % 2, {"usd": 1 + bandit.arms.index(choice.arm)})
    width = bandit._worker.player.game.problem.features
    network = torch.nn.Sequential(
        torch.nn.Linear(width, 128), torch.nn.ReLU(), torch.nn.Linear(128, 6)
    )
    row, context = torch.zeros(1, width), {"topic": "a", "chars": 312}
    calls = (lambda: network(row), lambda: bandit.choose(context))
    with torch.no_grad():
        passes = [
            [timeit.timeit(call, number=CALLS) for call in calls] for _ in range(options.passes)
        ]
    forward, choose = 1e6 / CALLS * np.array(passes).T
    yield (
        "One `choose` on a dict",
        f"{choose.mean():.0f} µs",
        f"{with_interval(choose / forward)} bare forward passes of {forward.mean():.0f} µs",
    )
    memory = []
    for _ in range(10):
        for _ in range(100):
            bandit.choose_many([context] * 1000)
        memory.append(resident_megabytes())
    yield (
        "Memory after 10^5 and 10^6 choices without feedback",
        f"{memory[0]:.0f} and {memory[-1]:.0f} MB",
        "",
    )


def sweep(options: argparse.Namespace) -> Rows:
    """Two separate commands at once show the most that this machine's cores can give."""

    def seconds(seeds: str, *launcher: str) -> float:
        return command(["-m", *SIMULATOR, "horizon=3e5", f"seed=range({seeds})", *launcher])[1]

    def apart() -> float:
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(seconds, ("0,4", "4,8")))

    launcher = ("sweep=joblib", "hydra.launcher.n_jobs=2")
    passes = [(seconds("8"), seconds("8", *launcher), apart()) for _ in range(options.passes)]
    series, parallel, separate = np.array(passes).T
    yield "Eight runs of 300,000 rounds, in series", f"{series.mean():.0f} s", ""
    for name, taken in (("With `sweep=joblib`", parallel), ("As two separate commands", separate)):
        yield name, f"{taken.mean():.0f} s", f"{with_interval(series / taken)} times as fast"


def write_log(path: Path, rows: int) -> None:
    """Twenty columns: fourteen numbers, three categories, an arm, its propensity and a reward."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for part in range(rows // 250_000):
            x, arm = rng.normal(size=(14, 250_000)).round(3), rng.integers(4, size=250_000)
            columns = {f"x{j}": values for j, values in enumerate(x)}
            columns |= {
                f"c{n}": "level" + pl.Series(rng.integers(n, size=250_000)).cast(str)
                for n in (3, 20, 5000)
            }
            won = rng.random(250_000) < 0.3 + 0.1 * np.tanh(x[0]) * (arm - 1.5)
            frame = pl.DataFrame(
                columns | {"arm": arm, "chance": np.full(250_000, 0.25), "won": won}
            )
            frame.write_csv(file, include_header=part == 0)


def log(_: argparse.Namespace) -> Rows:
    keys = [
        "env=logged",
        "env.arm=arm",
        "env.reward=won",
        "env.propensity=chance",
        "env.learn_from=all",
    ]
    keys += ["env.resources.mails={1: 1, 2: 1, 3: 1}", "budget.limits.mails.mean_at_most=0.3"]
    before = None
    for power in (6, 7):
        with tempfile.TemporaryDirectory() as folder:
            write_log(Path(folder) / "log.csv", 10**power)
            _, seconds, memory = command([*keys, f"env.path={folder}/log.csv"])
        growth = f"{seconds / before:.1f} times the time" if before else ""
        yield (
            f"A CSV log of 10^{power} rows and 20 columns, whole command",
            f"{seconds:.0f} s, {memory:.2f} GB",
            growth,
        )
        before = seconds


def main() -> None:
    parts = {part.__name__: part for part in (loop, short, rounds, size, live, sweep, log)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all"
    )
    parser.add_argument(
        "--curved", help="a task file for the default model, in place of the simulator"
    )
    parser.add_argument("--linear", help="a task file for model=linear, in place of the simulator")
    parser.add_argument("--passes", type=int, default=6, help="how often the contenders take turns")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"unknown part {min(unknown)}")
    on_one_thread()
    print(f"{hardware()}\n")
    for name in options.parts or parts:
        print_table([name, "measured", "ratio"], parts[name](options))


if __name__ == "__main__":
    main()
