"""Released import paths of modules that now live elsewhere. Each gives the very same module."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

PACKAGE = "cbwlc_torch."
# By the old folder and the new one: the modules that kept their names.
KEPT_NAMES = {
    ("", "core."): "problem parts theory atomic",
    ("", "game."): "lagrange payoff recipe schedule",
    ("reports.", "display."): "page words",
    ("", "runs."): "experiment checkpoints",
    ("tables.", "tables.reading."): "reader delimited grid records vowpal xlsx format",
    ("tables.", "tables.encoding."): "columns encoder growing inference",
    ("tables.", "tables.guessing."): "roles leaks",
    ("oracles.", "oracles.neural."): "compiling link networks replay",
    ("evaluation.", "offline.estimates."): "crossfit estimators",
    ("offline.", "offline.estimates."): "assessment crossfit estimators",
    ("offline.", "offline.allocation."): "calibration new_rows",
}
MOVED = {old + n: new + n for (old, new), names in KEPT_NAMES.items() for n in names.split()} | {
    "bandit": "live.bandit",
    "decoding": "tables.reading.decoding",
    "evaluation.allocation": "offline.allocation.plan",
    "evaluation.offline": "offline.estimates.assessment",
    "folder": "runs.run_folder",
    "live.waiting": "live.books.records",
    "live.statement": "live.arguments",
    "loop": "runs.run",
    "oracles.bank": "oracles.multi_output",
    "oracles.blend": "oracles.neural.stacking",
    "oracles.descent": "oracles.neural.adam",
    "policy": "offline.policy",
    "reports.policy_sections": "offline.sections",
    "tables.arms": "compat.arms",
    "targets": "core.building",
    "training.monitor": "training.figures",
    "training.spool": "training.decision_writer",
    "training.survival": "training.checkpointing",
    "warming": "runs.warm_starts",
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

    def get_code(self, name: str) -> CodeType:
        """For `python -m` with an old path."""
        home = PACKAGE + MOVED[name.removeprefix(PACKAGE)]
        return compile(f"import runpy; runpy.run_module({home!r}, None, '__main__')", name, "exec")
