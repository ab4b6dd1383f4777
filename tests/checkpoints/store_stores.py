"""Write small shared stores with the installed release, for test_released_stores.py.

    python tests/checkpoints/store_stores.py

It adds the cases that the folder of this release's store format lacks. Never store a case again.
Every case leaves feedback after its last snapshot, and choices that wait.
"""

import enum
import gzip
import json
import random
import sqlite3
import tempfile
import warnings
from pathlib import Path

import numpy as np

from cbwlc_torch import Bandit, BudgetExhausted

HOME = Path(__file__).parent / "stores"
MONDAY = 1_704_067_200.0  # 2024-01-01, 00:00 UTC
TINY = {"hidden": [4], "neighbours": 20, "replay": 200}
CASES = {
    "changes": {
        "arms": ["small", "large", "old"],
        "horizon": 400,
        "limits": {"usd": {"at_most": 500}, "calls": {"at_most": 150}},
        "prices": {"calls": {"large": 1}},
        "model": TINY,
        "features": 12,
        "log": True,
    },
    "calendar": {
        "arms": ["small", "large"],
        "limits": {"usd": {"at_most": 90}},
        "period": "day",
        "timezone": "Europe/Paris",
        "wait": 7200,
        "default_reward": 0,
        "model": "linear",
        "features": 12,
        "log": True,
    },
    "groups": {
        "arms": ["small", "large"],
        "horizon": 300,
        "limits": {"usd": {"at_most": 45, "per": "team"}},
        "ranges": {"usd": [0, 3]},
        "budget": "hard_stop",
        "model": "means",
    },
    "snapshot": {
        "arms": ["small", "large"],
        "horizon": 3000,
        "limits": {"usd": {"at_most": 4000}},
        "model": TINY,
        "features": 12,
        "max_waiting": 1500,
    },
}
CASES["spoiled"] = CASES["snapshot"]


class Arm(enum.StrEnum):
    SMALL = "small"


class Clock:
    def __init__(self, now=MONDAY):
        self.now = now

    def __call__(self):
        return self.now


def serve(bandit, clock, rounds, rng, teams=("red", "blue", "green")):
    for _ in range(rounds):
        clock.now += 900
        x = round(rng.gauss(0, 1), 2)
        choice = bandit.choose({"x": x, "team": rng.choice(teams)})
        large = choice.arm == "large"
        used = {"usd": round(rng.uniform(0.5, 1) * (1 + 2 * large), 2)}
        if rng.random() < 0.3:
            bandit.spend(choice.id, used)
            used = None
        bandit.learn(choice.id, float(rng.random() < 0.5 + large * 0.4 * np.tanh(x)), used)


def play(name, bandit, clock, rng):
    request = {"x": 0.5, "team": "blue"}
    if name == "spoiled":  # values that this release left in its snapshots as pickles
        bandit.learn(bandit.choose(request).id, np.mean([0.2, 0.4]), {"usd": np.float64(1)})
        bandit.learn(bandit.choose(request, ["small"]).id, 1, {"usd": 1}, arm=np.str_("small"))
        bandit.learn(bandit.choose(request, ["small"]).id, 1, {"usd": 1}, arm=Arm.SMALL)
    serve(bandit, clock, 900 if name in ("snapshot", "spoiled") else 40, rng)
    if name == "changes":
        bandit.new_period(300)
        serve(bandit, clock, 20, rng)
        bandit.choose(request, ["large"], id="at the old price")
        bandit.update({"usd": {"at_most": 450}}, {"calls": {"large": 2}}, 350)
        bandit.add_arm("new", {"calls": 0.5})
        bandit.remove_arm("old")
        bandit.cancel(bandit.choose(request, id="cancelled").id)
        bandit.learn(bandit.choose(request, ["large"]).id, 0, {"usd": 0.5}, arm="small")
        serve(bandit, clock, 30, rng)
    if name == "calendar":
        bandit.spend(bandit.choose(request, id="never answered").id, {"usd": 1})
        serve(bandit, clock, 70, rng)
    if name == "groups":
        try:
            serve(bandit, clock, 100, rng, ["red"])
        except BudgetExhausted:
            serve(bandit, clock, 5, rng, ["green"])
    bandit.learn(bandit.choose(request, id="answered").id, 1, {"usd": 1})
    bandit.choose(request, ["small"], id="waiting", known={"usd": {"small": 0.75}})
    bandit.spend(bandit.choose(request, ["large"], id="spent").id, {"usd": 2})


def store_case(name, path):
    """The facts that a later release must find again."""
    clock = Clock()
    with tempfile.TemporaryDirectory() as folder:
        live, copy = Path(folder, "live.db"), Path(folder, "copy.db")
        bandit = Bandit(**CASES[name], store=live, clock=clock)
        play(name, bandit, clock, random.Random(0))
        database = sqlite3.connect(live)
        database.execute("VACUUM INTO ?", [str(copy)])
        path.write_bytes(gzip.compress(copy.read_bytes(), mtime=0))
        if name == "spoiled":
            bandit.save(path.with_name("spoiled.ckpt"))
        lines = [lines for (lines,) in database.execute("SELECT line FROM cbwlc_log")]
        return {
            "now": clock.now,
            "arms": bandit.arms,
            "status": bandit.status(),
            "log_lines": sum(len(text.split("\n")) for text in lines),
            "chances": [bandit.probabilities({"x": x, "team": "blue"}) for x in (-2, 2)],
        }


if __name__ == "__main__":
    from cbwlc_torch.live.store.schema import VERSION

    warnings.simplefilter("ignore")
    (home := HOME / f"v{VERSION}").mkdir(parents=True, exist_ok=True)
    record = home / "facts.json"
    known = json.loads(record.read_text()) if record.exists() else {}
    for name in CASES:
        if name not in known:
            known[name] = store_case(name, home / f"{name}.sqlite.gz")
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in known.items())
    record.write_text("{\n" + ",\n".join(lines) + "\n}\n")
