"""Released import paths of modules that now live elsewhere. Each gives the very same module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "cbwlc_torch."
MOVED = {
    "training.monitor": "training.figures",
    "decoding": "tables.reading.decoding",
    "tables.reader": "tables.reading.reader",
    "tables.delimited": "tables.reading.delimited",
    "tables.grid": "tables.reading.grid",
    "tables.records": "tables.reading.records",
    "tables.vowpal": "tables.reading.vowpal",
    "tables.xlsx": "tables.reading.xlsx",
    "tables.format": "tables.reading.format",
    "tables.columns": "tables.encoding.columns",
    "tables.encoder": "tables.encoding.encoder",
    "tables.growing": "tables.encoding.growing",
    "tables.inference": "tables.encoding.inference",
    "tables.roles": "tables.guessing.roles",
    "tables.leaks": "tables.guessing.leaks",
    "policy": "offline.policy",
    "evaluation.allocation": "offline.allocation",
    "evaluation.crossfit": "offline.crossfit",
    "evaluation.estimators": "offline.estimators",
    "evaluation.offline": "offline.assessment",
    "loop": "runs.run",
    "experiment": "runs.experiment",
    "folder": "runs.run_folder",
    "checkpoints": "runs.checkpoints",
    "warming": "runs.warm_starts",
    "bandit": "live.bandit",
    "live.statement": "live.arguments",
    "training.survival": "training.checkpointing",
    "problem": "core.problem",
    "parts": "core.parts",
    "theory": "core.theory",
    "targets": "core.building",
    "atomic": "core.atomic",
    "lagrange": "game.lagrange",
    "payoff": "game.payoff",
    "recipe": "game.recipe",
    "schedule": "game.schedule",
}


class MovedModules:
    """A finder and loader, so that no file has to stand at an old path."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_moved = name.startswith(PACKAGE) and name.removeprefix(PACKAGE) in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = PACKAGE + MOVED[module.__name__.removeprefix(PACKAGE)]
        sys.modules[module.__name__] = importlib.import_module(home)
