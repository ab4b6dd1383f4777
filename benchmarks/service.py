"""A Bandit in service: its speed alone and on each store, its latency, kills, and rivals' cycles.

    python benchmarks/service.py [speed latency rivals kills] [--kills 1000]

Keep the machine idle. PostgreSQL is started as the tests start it.
"""

import argparse
import contextlib
import os
import queue
import random
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from common import hardware, print_table

from cbwlc_torch import Bandit
from cbwlc_torch.resources import resolve

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import postgres

ARMS, KEYS = ["llama", "mistral", "gemini"], ("source", "chars", "words", "lines", "digits")
ROWS = (
    pl.read_csv(resolve("bundled:llm_routing.csv"))
    .sample(5000, with_replacement=True, seed=0)
    .to_dicts()
)


def router(store: str | None = None) -> Bandit:
    return Bandit(ARMS, 10**5, {"usd": {"mean_at_most": 0.000235}}, store=store)


def feedback(bandit: Bandit, choice: Any, row: dict[str, Any]) -> None:
    bandit.learn(choice.id, row[f"quality_{choice.arm}"], {"usd": row[f"usd_{choice.arm}"]})


def cycle(
    bandit: Bandit, rows: list[dict[str, Any]], learn: Callable[..., None] = feedback
) -> np.ndarray:
    """The seconds that each `choose` took."""
    times = []
    for row in rows:
        start = time.perf_counter()
        choice = bandit.choose({key: row[key] for key in KEYS})
        times.append(time.perf_counter() - start)
        learn(bandit, choice, row)
    return np.array(times)


@contextlib.contextmanager
def stores() -> Iterator[dict[str, Callable[[], str]]]:
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(postgres.Server()) as server:
        yield {"SQLite": lambda: f"{folder}/{time.time_ns()}.db", "PostgreSQL": server.new_database}


def in_child(work: Callable[[], Any]) -> int:
    if child := os.fork():
        return child
    try:
        work()
    finally:
        os._exit(0)


def speed(_: argparse.Namespace) -> None:
    rows = []
    with stores() as makers:
        for name, make in {"memory": lambda: None, **makers}.items():
            start, times = time.perf_counter(), cycle(router(make()), ROWS[:2000])
            rates = [2000 / (time.perf_counter() - start)]
            if store := make():
                bandit, start = router(store), time.perf_counter()
                for child in [in_child(lambda b=bandit: cycle(b, ROWS[:1000])) for _ in range(2)]:
                    os.waitpid(child, 0)
                rates.append(2000 / (time.perf_counter() - start))
            rows.append(
                [name, f"{1e6 * np.median(times):.0f}", *(f"{rate:,.0f}" for rate in rates), ""][:4]
            )
    print_table(["store", "median choose, µs", "cycles a second, one worker", "two workers"], rows)


def latency(_: argparse.Namespace) -> None:
    bandit, stream = router(), queue.SimpleQueue()

    def learner() -> None:
        while item := stream.get():
            feedback(*item)

    def hand_over(*item: Any) -> None:
        stream.put(item)
        time.sleep(0.0005)

    (thread := threading.Thread(target=learner)).start()
    median, tail = np.quantile(cycle(bandit, ROWS, hand_over), [0.5, 0.99])
    stream.put(None)
    thread.join()
    print(
        f"With feedback from another thread: median {1e6 * median:.0f} µs, "
        f"p99 {tail / median:.1f} times that\n"
    )


def rivals(_: argparse.Namespace) -> None:
    import vowpalwabbit
    from pareto_bandit import BanditRouter
    from pareto_bandit.feature_service import FeatureService

    def vowpal() -> None:
        workspace = vowpalwabbit.Workspace("--cb_explore_adf --squarecb -q sa --quiet")
        for row in ROWS:
            numbers = " ".join(f"{key}:{np.log1p(row[key]):.3f}" for key in KEYS[1:])
            lines = [
                f"shared |s {row['source'].replace(' ', '_')} {numbers}",
                *(f"|a {arm}" for arm in ARMS),
            ]
            chances = workspace.predict(lines)
            (arm,) = random.choices(range(3), chances)
            lines[arm + 1] = f"0:{-row['quality_' + ARMS[arm]]}:{chances[arm]} {lines[arm + 1]}"
            workspace.learn(lines)

    def pareto() -> None:
        prices = {
            arm: dict.fromkeys(("input_cost_per_m", "output_cost_per_m"), 4.0**k)
            for k, arm in enumerate(ARMS)
        }
        features = FeatureService.for_precomputed(dimension=len(KEYS))
        rival = BanditRouter.create(prices, feature_service=features, priors="none")
        for row in ROWS:
            arm, note = rival.route(np.array([*(np.log1p(row[key]) / 5 for key in KEYS[1:]), 1]))
            rival.process_feedback(note.request_id, reward=row[f"quality_{arm}"])

    rows = []
    for name, play in (
        ("ours", lambda: cycle(router(), ROWS)),
        ("Vowpal Wabbit", vowpal),
        ("paretobandit", pareto),
    ):
        start = time.perf_counter()
        play()
        rows.append([name, f"{1e6 * (time.perf_counter() - start) / len(ROWS):.0f}"])
    print_table(["first 5,000 rounds", "µs for a choice and its feedback"], rows)


def kills(options: argparse.Namespace) -> None:
    """The horizon is no longer than the cap, so that pacing holds nothing back."""
    warnings.filterwarnings("ignore", "The horizon")
    cap, rows = options.kills // 8, []
    with stores() as makers, tempfile.TemporaryDirectory() as folder:
        for name, make in makers.items():
            limits, prices = {"usd": {"at_most": cap}}, {"usd": {"paid": 1}}
            bandit = Bandit(
                ["free", "paid"],
                cap,
                limits,
                prices=prices,
                budget="hard_stop",
                model="means",
                store=make(),
            )
            (bill := Path(folder, name)).touch()

            def work(bandit: Bandit = bandit, bill: Path = bill) -> None:
                with bill.open("ab", buffering=0) as file:
                    while choice := bandit.choose():
                        file.write(f"{choice.id} {choice.arm}\n".encode())
                        bandit.learn(choice.id, float(choice.arm == "paid"))

            for _ in range(options.kills // 2):
                bandit.status()  # so that the workers start up to date
                size, children = bill.stat().st_size, [in_child(work) for _ in range(2)]
                while bill.stat().st_size == size:
                    time.sleep(0.001)
                for child in children:
                    time.sleep(random.uniform(0, 0.003))
                    os.kill(child, signal.SIGKILL)
                for child in children:
                    os.waitpid(child, 0)
            ids, arms = zip(*map(str.split, bill.read_text().splitlines()), strict=True)
            booked = bandit.status()["limits"][0]["used"]
            rows.append([name, len(ids), len(ids) - len(set(ids)), arms.count("paid"), booked, cap])
    print_table(["store", "choices", "repeated ids", "spent", "booked", "cap"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (speed, latency, rivals, kills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART")
    parser.add_argument("--kills", type=int, default=1000)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(hardware())
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
