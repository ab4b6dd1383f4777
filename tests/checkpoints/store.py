"""Store small runs and live bandits with the installed release, for test_released.py.

    python tests/checkpoints/store.py

It adds the cases that the folder of this release's format lacks. Never store a case again.
"""

import contextlib
import json
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from cbwlc_torch import Bandit
from cbwlc_torch.cli import main
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.training.checkpointing import SignalCheckpoint

sys.path.append(str(Path(__file__).parent.parent))
import own_parts

MODELS = {
    "mlp": {"hidden": [4]},
    "linear": {},
    "ogd": {},
    "neural_linear": {"hidden": [4]},
    "means": {},
    "finite": {},
}
ROUTING = ["env.context=[chars,lines]", "horizon=300", "game.block=3"]
OWN = {
    "env": "Doors",
    "model": "SignMeans",
    "primal": "Softmax",
    "dual": "Thermostat",
    "budget": "Even",
}
RUNS = {
    name: [*ROUTING, f"model={name}", *(f"model.{key}={value}" for key, value in options.items())]
    for name, options in MODELS.items()
} | {
    "lagrangian": [*ROUTING, "model=linear", "game.regress_on=lagrangian"],
    "paper": [*ROUTING, "model=linear", "preset=paper", "primal=exp3p", "dual=fixed_share"],
    "log": ["env=thornton", "model.hidden=[4]", "budget=hard_stop", "horizon=900", "dual=gradient"],
    "own": ["horizon=300", *(f"{group}=own" for group in OWN)],
}
BANDITS = {name: {"model": {"name": name, **options}} for name, options in MODELS.items()} | {
    "hard_stop": {"model": "means", "budget": "hard_stop", "prices": {"calls": {"large": 1}}},
    "own": {
        "model": own_parts.SignMeans,
        "primal": own_parts.Softmax,
        "dual": own_parts.Thermostat,
        "budget": own_parts.Even,
    },
}


class Killed(BaseException):
    pass


def store_run(folder, arguments, interrupted):
    blocks = iter(range(1, 10**6))

    def save_and_die(checkpointer, *_):
        if next(blocks) == 70 and interrupted:
            checkpointer.save()
            raise Killed

    with (
        tempfile.TemporaryDirectory() as conf,
        mock.patch.object(SignalCheckpoint, "on_train_batch_end", save_and_die),
        contextlib.suppress(Killed),
    ):
        for group, name in OWN.items():
            Path(conf, group).mkdir()
            Path(conf, group, "own.yaml").write_text(f"_target_: own_parts.{name}\n")
        main(["train", *arguments, f"hydra.run.dir={folder}", "--config-dir", conf])
    for events in folder.glob("events.*"):
        events.unlink()


def store_bandit(path, options):
    """The last five choices wait."""
    rng = np.random.default_rng(0)
    ranges = {"reward": (0, 1), "usd": (0, 3)}
    limits = {"usd": {"at_most": 600}}
    bandit = Bandit(["small", "large"], 400, limits, ranges=ranges, features=1, **options)
    for round_ in range(205):
        x = rng.normal()
        choice = bandit.choose({"x": x})
        large = choice.arm == "large"
        if round_ < 200:
            reward = float(rng.random() < 0.5 + large * 0.4 * np.tanh(x))
            bandit.learn(choice.id, reward, {"usd": rng.uniform(0.5, 1) * (1 + 2 * large)})
    bandit.save(path)
    return bandit.status()


def facts(path):
    """The books, and the predictions at a few contexts along the first feature."""
    game = checkpoints.read(path, trust=True).game()
    context = torch.zeros(3, game.problem.features)
    context[:, 0] = torch.tensor([-0.5, 0.0, 0.5])
    predicted, scores = game.estimate(context)
    ledger = game.budget.ledger
    return {
        "books": [ledger.rounds, ledger.totals, ledger.held],
        "prices": game.payoff.prices,
        "predicted": predicted.tolist(),
        "scores": scores.tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    home = Path(__file__).parent / f"v{checkpoints.VERSION}"
    record = home / "facts.json"
    known = json.loads(record.read_text()) if record.exists() else {}
    for state in ("finished", "interrupted", "live"):
        (home / state).mkdir(parents=True, exist_ok=True)
        for name, case in (BANDITS if state == "live" else RUNS).items():
            key = f"{state}/{name}" + ".ckpt" * (state == "live")
            if key not in known and state == "live":
                known[key] = {"status": store_bandit(home / key, case)} | facts(home / key)
            elif key not in known:
                store_run(home / key, case, state == "interrupted")
                known[key] = facts(home / key)
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in known.items())
    record.write_text("{\n" + ",\n".join(lines) + "\n}\n")
