"""The HTTP service under load, from another process: its rates, and three times its capacity.

    python benchmarks/load.py [rates overload] [--against CHECKOUT] [--turns 3]

Keep the machine idle. PostgreSQL is started as the tests start it.
"""

import argparse
import asyncio
import collections
import contextlib
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import hardware, print_table, with_interval
from service import ARMS, KEYS, ROWS, stores

HERE, ROUTER = Path(__file__).parent.parent, "/v1/bandits/router"
CLIENTS, BATCH, SECONDS = 32, 200, 4
CONTEXTS = itertools.cycle([{key: row[key] for key in KEYS} for row in ROWS])


class Connection:
    """Bare HTTP/1.1, so that the generator takes little of the cores that it shares."""

    def __init__(self, port: int) -> None:
        self.port, self.streams = port, None

    async def call(self, path: str, body: Any = None) -> tuple[int, Any]:
        self.streams = self.streams or await asyncio.open_connection("127.0.0.1", self.port)
        (reader, writer), data = self.streams, "" if body is None else json.dumps(body)
        head = f"{'POST' if data else 'GET'} {path} HTTP/1.1\r\nHost: localhost\r\n"
        head += f"Content-Type: application/json\r\nContent-Length: {len(data)}\r\n\r\n"
        writer.write((head + data).encode())
        answer = await reader.readuntil(b"\r\n\r\n")
        length = int(re.search(rb"(?i)content-length: (\d+)", answer)[1])
        return int(answer[9:12]), json.loads(await reader.readexactly(length))

    def close(self) -> None:
        if self.streams:
            self.streams[1].close()


def report(choice: dict[str, Any]) -> dict[str, Any]:
    place = ARMS.index(choice["arm"])
    return {"id": choice["id"], "reward": np.random.random() + place / 5, "used": {"usd": place}}


async def empty(connection: Connection) -> int:
    assert (await connection.call("/healthz"))[0] == 200
    return 1


async def singly(connection: Connection) -> int:
    _, choice = await connection.call(f"{ROUTER}/choose", {"context": next(CONTEXTS)})
    assert (await connection.call(f"{ROUTER}/learn", report(choice)))[0] == 200
    return 2


async def batch(connection: Connection) -> int:
    """The choices that were received, each of which is then reported. 0 if they were refused."""
    calls = [{"context": next(CONTEXTS)} for _ in range(BATCH)]
    status, found = await connection.call(f"{ROUTER}/choose_many", {"calls": calls})
    if status == 503:
        return 0
    calls = [{"call": "learn"} | report(choice) for choice in found["answers"]]
    while (await connection.call(f"{ROUTER}/report_many", {"calls": calls}))[0] == 503:
        await asyncio.sleep(0.1)
    return BATCH


async def rate(port: int, work: Callable[[Connection], Awaitable[int]], clients: int) -> float:
    async def client() -> int:
        with contextlib.closing(Connection(port)) as connection:
            done = 0
            while time.perf_counter() < start + SECONDS:
                done += await work(connection)
            return done

    start = time.perf_counter()
    done = await asyncio.gather(*(client() for _ in range(clients)))
    return sum(done) / (time.perf_counter() - start)


@contextlib.contextmanager
def served(checkout: Path, store: str) -> Iterator[int]:
    """One worker, which has a core to itself beside the generator and the database."""
    with tempfile.TemporaryDirectory() as folder:
        router = {"arms": ARMS, "horizon": 10**6, "limits": {"usd": {"mean_at_most": 1}}}
        (file := Path(folder, "b.yaml")).write_text(
            json.dumps({"store": store, "bandits": {"router": router}})
        )
        command = [sys.executable, "-m", "cbwlc_torch", "serve", file, "--port", "0"]
        own = os.environ | {"PYTHONPATH": str(checkout)}
        with subprocess.Popen(command, cwd=folder, env=own, stdout=subprocess.PIPE) as server:
            try:
                port = int(re.search(rb":(\d+)/", server.stdout.readline())[1])
                asyncio.run(rate(port, singly, CLIENTS))  # a young model trains hardest
                asyncio.run(rate(port, singly, CLIENTS))
                yield port
            finally:
                server.terminate()


def rates(options: argparse.Namespace) -> None:
    found, checkouts = collections.defaultdict(list), [HERE, *filter(None, [options.against])]
    with stores() as makers:
        for name, make in makers.items():
            with contextlib.ExitStack() as servers:
                ports = {own: servers.enter_context(served(own, make())) for own in checkouts}
                for _, (own, port) in itertools.product(range(options.turns), ports.items()):
                    idle, busy = (asyncio.run(rate(port, w, CLIENTS)) for w in (empty, singly))
                    many = asyncio.run(rate(port, batch, 2)) if own == HERE else 0
                    found[name, own.resolve().name].append([idle, busy, busy / idle, many])
    header = "/healthz a second", "choose and learn", "their ratio", "cycles by the batch routes"
    rows = [[*case, *map(with_interval, np.transpose(turns))] for case, turns in found.items()]
    print_table(["store", "checkout", *header], rows)


async def rush(port: int, seconds: float) -> list[Any]:
    async def visit() -> tuple[int, float]:
        with contextlib.closing(Connection(port)) as connection:
            start = time.perf_counter()
            return await batch(connection), time.perf_counter() - start

    async def rounds() -> tuple[int, int]:
        with contextlib.closing(Connection(port)) as connection:
            status = (await connection.call(f"{ROUTER}/status"))[1]
        return status["rounds"], status["waiting"]

    capacity, visits = await rate(port, batch, 2), []
    (before, _), start = await rounds(), time.perf_counter()
    for number in range(round(3 * capacity * seconds / BATCH)):
        await asyncio.sleep(start + number * BATCH / (3 * capacity) - time.perf_counter())
        visits.append(asyncio.create_task(visit()))
    ended = time.perf_counter()
    received, times = np.transpose(await asyncio.gather(*visits))
    drained, (after, waiting) = time.perf_counter() - ended, await rounds()
    refusal = 1e3 * np.quantile(times[received == 0], [0.5, 0.99])
    figures = capacity, received.sum(), after - before, waiting, 100 * np.mean(received == 0)
    return [f"{x:,.0f}" for x in (*figures, *refusal, 1e3 * drained, await rate(port, batch, 2))]


def overload(options: argparse.Namespace) -> None:
    with stores() as makers, served(HERE, makers["PostgreSQL"]()) as port:
        row = asyncio.run(rush(port, options.seconds))
    header = "cycles a second", "received", "booked", "still waiting", "% refused"
    print_table([*header, "a refusal, median ms", "p99", "ms to drain", "cycles after"], [row])


def main() -> None:
    parts = {"rates": rates, "overload": overload}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART")
    parser.add_argument("--against", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    print(hardware())
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
