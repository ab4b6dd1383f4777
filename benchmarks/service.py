"""A Bandit in service: its cost with one worker and eight, its lock, kills, and rivals' cycles.

    python benchmarks/service.py [workers lock flat latency rivals callback kills] [--against DIR]

`--against` is a checkout of another commit, which takes turns with this one in `workers`. Keep the
machine idle; `--busy` keeps a core occupied itself, and leaves PyTorch its default threads.
PostgreSQL is started as the tests start it.
"""

import argparse
import asyncio
import contextlib
import importlib
import itertools
import json
import os
import queue
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch
from common import hardware, print_table, with_interval

from cbwlc_torch import Bandit, BudgetExhausted
from cbwlc_torch.resources import resolve

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import postgres

ARMS, KEYS = ["llama", "mistral", "gemini"], ("source", "chars", "words", "lines", "digits")
ROWS = (
    pl.read_csv(resolve("bundled:llm_routing.csv"))
    .sample(5000, with_replacement=True, seed=0)
    .to_dicts()
)


def router(store: str | None = None, **options: Any) -> Bandit:
    return Bandit(ARMS, len(ROWS), {"usd": {"mean_at_most": 0.000235}}, store=store, **options)


def feedback(bandit: Bandit, choice: Any, row: dict[str, Any]) -> None:
    bandit.learn(choice.id, row[f"quality_{choice.arm}"], {"usd": row[f"usd_{choice.arm}"]})


def cycle(
    bandit: Bandit,
    rows: list[dict[str, Any]],
    learn: Callable[..., None] = feedback,
    embedding: int = 0,
) -> np.ndarray:
    """The seconds that each `choose` took."""
    times = []
    for row in rows:
        context = {key: row[key] for key in KEYS}
        if embedding:
            context["embedding"] = np.random.standard_normal(embedding).astype(np.float32)
        start = time.perf_counter()
        choice = bandit.choose(context)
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
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)


def together(count: int, work: Callable[[int], Any]) -> list[Any]:
    """What `work` returns in each of so many processes, which get their numbers."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, str(number)) for number in range(count)]
        for child in [
            in_child(lambda file=file: file.write_text(json.dumps(work(int(file.name)))))
            for file in files
        ]:
            os.waitpid(child, 0)
        return [json.loads(file.read_text()) for file in files]


def one_turn(store: str | None, count: int, threads: int, model: str) -> list[float]:
    """CPU µs a cycle, cycles a second, the mean reward, and `choose`'s median and p99 in µs."""
    cycle(router(), ROWS[:50])  # loads what is loaded on first use

    def work(number: int) -> list[Any]:
        bandit, start, rows = (
            shared or router(model=model),
            time.process_time(),
            ROWS[number::count],
        )
        with ThreadPoolExecutor(threads) as pool:
            times = [*pool.map(lambda own: cycle(bandit, rows[own::threads]), range(threads))]
        seconds = time.process_time() - start
        return [seconds, bandit.status()["mean_reward"], np.concatenate(times).tolist()]

    shared, start = store and router(store, model=model), time.perf_counter()
    seconds, rewards, times = zip(*together(count, work), strict=True)
    rate = len(ROWS) / (time.perf_counter() - start)
    reward = shared.status()["mean_reward"] if shared else rewards[0]
    return [
        1e6 * sum(seconds) / len(ROWS),
        rate,
        reward,
        *1e6 * np.quantile(np.concatenate(times), [0.5, 0.99]),
    ]


@contextlib.contextmanager
def occupied(is_wanted: bool) -> Iterator[None]:
    code = "while True: pass" if is_wanted else "pass"
    with subprocess.Popen([sys.executable, "-c", code]) as other:
        try:
            yield
        finally:
            other.kill()


def workers(options: argparse.Namespace) -> None:
    checkouts = [Path(__file__).parent.parent, *[options.against] * bool(options.against)]
    found: dict[tuple[Any, ...], list[list[float]]] = {}
    cases = [("none", 1, 1, "mlp"), ("none", 1, 1, "linear")]
    cases += [
        (name, *n, "mlp") for name in ("SQLite", "PostgreSQL") for n in ((1, 1), (1, 32), (8, 1))
    ]
    cases = cases[:3] if options.busy else cases
    with stores() as makers, occupied(options.busy):
        for _, (name, *case), checkout in itertools.product(range(options.turns), cases, checkouts):
            store, own = makers.get(name, str)(), os.environ | {"PYTHONPATH": str(checkout)}
            command = [sys.executable, __file__, "--one-turn", store, *map(str, case)]
            command += ["--busy"] * options.busy
            turn = json.loads(subprocess.check_output(command, env=own))
            found.setdefault((name, *case, checkout.resolve().name), []).append(turn)
    rows = [[*case, *map(with_interval, np.transpose(turns))] for case, turns in found.items()]
    figures = "CPU µs a cycle", "a second", "reward", "choose, median µs", "p99"
    print_table(["store", "workers", "threads", "model", "checkout", *figures], rows)


def timed_lock(bandit: Bandit, rows: list[dict[str, Any]], embedding: int) -> list[list[float]]:
    """The seconds of each `choose`, and of each time that the lock was held until its commit."""
    database, held = bandit._worker.records.database, []
    session = database.session

    @contextlib.contextmanager
    def timed(first: Any, kind: str | None = None, seconds: float | None = None) -> Iterator[Any]:
        with session(first, kind, seconds) as granted:
            start = time.perf_counter()
            yield granted
        held.extend([time.perf_counter() - start] * (kind == "write"))

    database.session = timed
    return [cycle(bandit, rows, embedding=embedding).tolist(), held]


def lock(_: argparse.Namespace) -> None:
    cases = {
        "one worker": (1, 0, "mlp"),
        "eight workers": (8, 0, "mlp"),
        "a wide network": (1, 0, {"hidden": [512, 512]}),
        "a 1,536-number embedding": (1, 1536, "mlp"),
    }
    rows = []
    with stores() as makers:
        for (name, make), (case, (count, width, model)) in itertools.product(
            makers.items(), cases.items()
        ):
            bandit = router(make(), model=model)
            found = together(
                count, lambda n, b=bandit, c=count, w=width: timed_lock(b, ROWS[n:1600:c], w)
            )
            times = [np.concatenate(own) for own in zip(*found, strict=True)]
            rows.append(
                [
                    name,
                    case,
                    *(f"{1e6 * np.quantile(t, q):,.0f}" for t in times for q in (0.5, 0.99)),
                ]
            )
    print_table(["store", "case", "choose, median µs", "p99", "lock, median µs", "p99"], rows)


def aged(store: str, choices: int, groups: int) -> Bandit:
    """A bandit whose store has so many closed choices and groups, as copies of its first."""
    from cbwlc_torch.live.store.schema import columns

    limits = {"usd": {"at_most": 1, "per": "source"}}
    bandit = Bandit(ARMS, 10**7, limits, store=store)
    cycle(bandit, ROWS[:1])
    copies = {
        "choices": (choices, "number = 0", {"number": "n", "id": "CAST(n AS TEXT)"}),
        "counters": (groups, "per <> ''", {"hash": "CAST(n * 7919 AS TEXT)"}),
    }
    for table, (count, first, changed) in copies.items():
        values = ", ".join(changed.get(column, column) for column in columns(table))
        for start in range(1, count, 50_000):
            bandit._worker.records.database.write(
                f"WITH RECURSIVE s(n) AS (SELECT {start} UNION ALL SELECT n + 1 FROM s WHERE n + 1 "
                f"< {min(start + 50_000, count)}) INSERT INTO cbwlc_{table} SELECT bandit, "
                f"{values} FROM s, (SELECT * FROM cbwlc_{table} WHERE {first} LIMIT 1) AS one"
            )
    bandit._worker.turn(lambda books: vars(books.head).update(choices=choices, next_id=choices))
    return bandit


def flat(options: argparse.Namespace) -> None:
    """A cycle's time with ten times the history, and ten times the groups, in turns."""
    sizes, rows = ((10**5, 10**4), (10**6, 10**4), (10**5, 10**5)), []
    with stores() as makers:
        for name, make in makers.items():
            bandits, times = [aged(make(), *size) for size in sizes], []
            for turn, bandit in itertools.product(range(options.turns), bandits):
                start = time.perf_counter()
                cycle(bandit, ROWS[200 * turn : 200 * (turn + 1)])
                times.append(time.perf_counter() - start)
            small, *larger = np.reshape(times, (-1, len(sizes))).T
            rows.append([name, *(with_interval(own / small) for own in larger)])
            for bandit in bandits:
                bandit.close()
    print_table(["store", "10^6 choices over 10^5", "10^5 groups over 10^4"], rows)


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


def callback(options: argparse.Namespace) -> None:
    """What `BanditRouter` adds to a mocked call, in turns with the bare Router."""
    import loopback  # noqa: F401  # it keeps LiteLLM from other hosts

    litellm = importlib.import_module("litellm")
    routing = importlib.import_module("cbwlc_torch.serving.litellm")
    own = {"model": "openai/gpt-4o", "api_key": "none", "mock_response": "42"}
    listed = [{"model_name": "chat", "model_info": {"id": a}, "litellm_params": own} for a in ARMS]

    async def turn(has_bandit: bool) -> float:
        litellm.logging_callback_manager._reset_all_callbacks()
        litellm.callbacks = [routing.BanditRouter(router())] * has_bandit
        calls, start = litellm.Router(listed), time.process_time()
        for row in ROWS[:100]:
            await calls.acompletion("chat", [{"role": "user", "content": row["source"]}])
        await asyncio.sleep(0.2)
        return 10 * (time.process_time() - start)

    async def turns() -> list[list[float]]:
        return [[await turn(False), await turn(True)] for _ in range(options.turns + 1)][1:]

    found = map(with_interval, np.transpose(asyncio.run(turns())))
    print_table(["CPU ms a call: bare", "with the callback"], [list(found)])


def dearest(bandit: Bandit) -> Any:
    try:
        return bandit.choose(allowed=["paid"])
    except BudgetExhausted:
        return bandit.choose(allowed=["free"])


def kills(options: argparse.Namespace) -> None:
    """Each request asks for the paid arm, so that only the cap holds it back."""
    from cbwlc_torch.core.database import Database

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
                store=(store := make()),
            )
            (bill := Path(folder, name)).touch()

            def work(bandit: Bandit = bandit, bill: Path = bill) -> None:
                with bill.open("ab", buffering=0) as file:
                    while choice := dearest(bandit):
                        file.write(f"{choice.id} {choice.arm}\n".encode())
                        bandit.learn(choice.id, float(choice.arm == "paid"))
                        file.write(f"{choice.id} learned\n".encode())

            for _ in range(options.kills // 2):
                # So that one of the two is the learner, though the last one's lease has not ended.
                bandit._worker.turn(lambda books: setattr(books.head, "learner", None))
                size, children = bill.stat().st_size, [in_child(work) for _ in range(2)]
                while bill.stat().st_size == size:
                    time.sleep(0.001)
                for child in children:
                    time.sleep(random.uniform(0, 0.003))
                    os.kill(child, signal.SIGKILL)
                for child in children:
                    os.waitpid(child, 0)
            calls = [line.split() for line in bill.read_text().splitlines()]
            ids = [id_ for id_, what in calls if what != "learned"]
            query = "SELECT id, state FROM cbwlc_choices"
            states = dict(Database(store).read(query))
            lost = sum(
                id_ not in states or (what == "learned" and states[id_] != "rewarded")
                for id_, what in calls
            )
            spent = sum(what == "paid" for _, what in calls)
            booked = bandit.status()["limits"][0]["used"]
            rows.append([name, len(ids), len(ids) - len(set(ids)), lost, spent, booked, cap])
    print_table(["store", "choices", "repeated ids", "calls lost", "spent", "booked", "cap"], rows)


def main() -> None:
    parts = {
        part.__name__: part for part in (workers, lock, flat, latency, rivals, callback, kills)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART")
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--busy", action="store_true")
    parser.add_argument("--one-turn", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.busy:
        torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    if options.one_turn:
        store, count, threads, model = options.one_turn
        print(json.dumps(one_turn(store or None, int(count), int(threads), model)))
        return
    print(hardware())
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
