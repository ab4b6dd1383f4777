"""A rollout on real prompts through two HTTP workers, and false gains.

    python benchmarks/rollout.py [prompts pretrained false_gains] [--seeds 3]

The prompts' text comes from the `paretobandit` package.
"""

import argparse
import collections
import contextlib
import functools
import http.client
import importlib.util
import json
import random
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from common import hardware, in_parallel, print_table, with_interval
from scipy.optimize import linprog

from cbwlc_torch import Bandit, Policy
from cbwlc_torch.resources import resolve
from cbwlc_torch.tables.encoders.columns import given_encoders

ARMS, PACE, CLIENTS = ["llama", "mistral", "gemini"], 0.000235, 4
ROUTER = "/v1/bandits/router"


def prompts(seed: int) -> list[dict[str, Any]]:
    """The bundled routing rows, which are in the package's order, with their text."""
    folder = Path(importlib.util.find_spec("pareto_bandit").origin).parent / "data" / "examples"
    files = (folder / f"{name}.jsonl" for name in ("val", "test_holdout"))
    texts = [json.loads(line)["prompt"] for f in files for line in f.read_bytes().splitlines()]
    rows = pl.read_csv(resolve("bundled:llm_routing.csv")).with_columns(prompt=pl.Series(texts))
    return rows.sample(fraction=1, shuffle=True, seed=seed).to_dicts()


def cbwlc(folder: str, *words: str) -> list[str]:
    return [sys.executable, "-W", "ignore", "-m", "cbwlc_torch", *words, f"{folder}/bandits.yaml"]


@contextlib.contextmanager
def served(folder: str, horizon: int) -> Iterator[int]:
    """Yields the port, once both workers answer."""
    router = {"arms": ARMS, "horizon": horizon, "limits": {"usd": {"at_most": PACE * horizon}}}
    settings = {"bandits": {"router": router | {"log": True}}}
    Path(folder, "bandits.yaml").write_text(json.dumps(settings))
    command = cbwlc(folder, "serve", "--port", "0", "--workers", "2")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            port = int(re.search(rb":(\d+)/", server.stdout.readline())[1])
            call(port, "/healthz")
            time.sleep(3)
            yield port
        finally:
            server.terminate()


def call(port: int, path: str, body: Any = None, connection: Any = None) -> Any:
    connection = connection or http.client.HTTPConnection("127.0.0.1", port, timeout=120)
    data = None if body is None else json.dumps(body).encode()
    connection.request("POST" if data else "GET", path, data, {"Content-Type": "application/json"})
    with connection.getresponse() as answer:
        assert answer.status == 200, answer.read()
        return json.load(answer)


def route(port: int, row: dict[str, Any], down: str | None) -> tuple[float, float]:
    """The request's quality and dollars. If its model is `down`, another is chosen."""
    choice = call(port, f"{ROUTER}/choose", {"context": row["prompt"]})
    if choice["arm"] == down:
        call(port, f"{ROUTER}/fail", {"id": choice["id"]})
        others = [arm for arm in ARMS if arm != down]
        choice = call(port, f"{ROUTER}/choose", {"context": row["prompt"], "allowed": others})
    quality, usd = row[f"quality_{choice['arm']}"], row[f"usd_{choice['arm']}"]
    call(port, f"{ROUTER}/learn", {"id": choice["id"], "reward": quality, "used": {"usd": usd}})
    return quality, usd


def best_fixed_mix(rows: list[dict[str, Any]], outage: range) -> float:
    """In hindsight. During the outage its share of mistral goes to llama."""
    quality, usd = (
        np.array([[row[f"{key}_{arm}"] for arm in ARMS] for row in rows])
        for key in ("quality", "usd")
    )
    for table in (quality, usd):
        table[outage, 1] = table[outage, 0]
    return -linprog(-quality.mean(0), [usd.mean(0)], [PACE], [[1, 1, 1]], [1]).fun


def rollout(seed: int) -> tuple[float, float, float]:
    rows, found, outage = prompts(seed), [], range(1200, 1400)

    def serve(port: int, numbers: range) -> None:
        with ThreadPoolExecutor(CLIENTS) as pool:
            found.extend(
                pool.map(
                    lambda n: route(port, rows[n], "mistral" if n in outage else None), numbers
                )
            )

    with tempfile.TemporaryDirectory() as folder:
        with served(folder, len(rows)) as port:
            serve(port, range(900))
        with served(folder, len(rows)) as port:
            serve(port, range(900, half := len(rows) // 2))
            roles = {
                "arm": "arm",
                "reward": "reward",
                "propensity": "propensity",
                "available": "available",
            }
            Policy.fit(f"{folder}/bandits.db", **roles, resources={"usd": "usd"}).save(
                f"{folder}/run"
            )
            subprocess.check_output([*cbwlc(folder, "deploy"), f"{folder}/run"])
            serve(port, range(half, len(rows)))
            booked = call(port, f"{ROUTER}/status")["used"]["usd"]
    quality, usd = np.mean(found, 0)
    assert np.isclose(booked, usd * len(rows))
    return quality, best_fixed_mix(rows, outage), usd / PACE


@functools.cache
def embedded(encoder: str) -> dict[str, np.ndarray]:
    """Once for all seeds, by the product's own encoder."""
    texts = [row["prompt"] for row in prompts(0)]
    return dict(
        zip(texts, given_encoders({"prompt": encoder})["prompt"].vectors(texts), strict=True)
    )


def in_memory(seed: int, encoder: str | None = None) -> float:
    rows = prompts(seed)
    bandit = Bandit(ARMS, len(rows), {"usd": {"at_most": PACE * len(rows)}}, seed)
    vectors = embedded(encoder) if encoder else {}
    for row in rows:
        own = {"meaning": vectors[row["prompt"]]} if encoder else {}
        choice = bandit.choose({"messages": [{"role": "user", "content": row["prompt"]}]} | own)
        bandit.learn(choice.id, row[f"quality_{choice.arm}"], {"usd": row[f"usd_{choice.arm}"]})
    return bandit.status()["mean_reward"]


def real_prompts(options: argparse.Namespace) -> None:
    found = list(map(rollout, range(options.seeds)))
    print_table(
        ["quality", "best fixed mix", "share of the bill"], [[f"{x:.4f}" for x in f] for f in found]
    )
    plain = in_parallel(in_memory, [(seed,) for seed in range(6)], 2)
    print(f"By the text alone, in one process and with no mishap: {with_interval(plain)}\n")


def pretrained(_: argparse.Namespace) -> None:
    encoder = "sentence-transformers/all-MiniLM-L6-v2"
    gains = [in_memory(seed, encoder) - in_memory(seed) for seed in range(6)]
    print(f"{encoder} adds {with_interval(gains)} to the quality by the words alone.\n")


def ever_claims(seed: int) -> bool:
    """No arm is better. The world drifts, the holdout changes, and bad news comes late."""
    rng, rate = random.Random(seed), (0.03, 0.2, 0.5)[seed % 3]
    bandit, due = (
        Bandit(ARMS, 10**4, seed=seed, model="means", holdout=1),
        collections.defaultdict(list),
    )
    for step in range(300):
        if step in (20, 150):
            bandit.update(holdout=0.5 if step == 20 else 0.1)
        for choice in bandit.choose_many([{}] * 10, control="llama"):
            reward = rng.random() < rate * (1 + step / 400)
            due[step + rng.randrange(3 if reward else 20)].append((choice.id, reward))
        for report in due.pop(step, ()):
            bandit.learn(*report)
        if (gain := bandit.status()["gain"]["reward"])["low"] > 0 or gain["high"] < 0:
            return True
    return False


def false_gains(options: argparse.Namespace) -> None:
    claims = in_parallel(ever_claims, [(seed,) for seed in range(options.services)], 2)
    print(f"{sum(claims)} of {len(claims)} services ever claimed a gain or a loss.\n")


def main() -> None:
    parts = {"prompts": real_prompts, "pretrained": pretrained, "false_gains": false_gains}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--services", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
