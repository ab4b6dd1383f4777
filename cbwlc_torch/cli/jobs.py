"""One job of `cbwlc train`, as Hydra calls it, in this process or in a launcher's worker."""

import contextlib
import json
import os
import re
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cbwlc_torch.cli import compose
from cbwlc_torch.cli.console import plain_warnings, refuse
from cbwlc_torch.cli.resume import play
from cbwlc_torch.core import atomic
from cbwlc_torch.display import words
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports import terminal
from cbwlc_torch.runs.provenance import provenance
from cbwlc_torch.runs.run_folder import RunFolder

COMMAND_VARIABLE = "CBWLC_COMMAND"  # a launcher's workers inherit it
FIXED_VARIABLE = "CBWLC_FIXED_KEYS"  # the overridden keys that are not swept
NAMED_RUNS, LONGEST_NAME = "tensorboard", 200


def _given(overrides: Sequence[str]) -> dict[str, Override]:
    """By key. One that removes a key keeps its `~`."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return {override.get_key_element().lstrip("+"): override for override in parsed}


def _settings(config: DictConfig, plain: Mapping[str, Any]) -> dict[str, Any]:
    """What tells this run from the others of a sweep: each group's choice, and the overrides."""
    hydra = HydraConfig.get()
    settings: dict[str, Any] = {group: hydra.runtime.choices.get(group) for group in compose.GROUPS}
    if settings["dual"] == "auto":
        settings["dual"] = compose.automatic_dual(plain)
    settings["seed"] = plain["seed"]
    for key in _given(hydra.overrides.task):
        if key not in (*settings, "task", "sweep") and not key.startswith("~"):
            group = key.partition("@")[0]
            value = hydra.runtime.choices.get(key) or OmegaConf.select(config, group)
            settings[key] = value if isinstance(value, int | float | str) else str(value)
    return settings


def job(config: DictConfig) -> float:
    """Returns the objective, for a sweeper that searches."""
    hydra = HydraConfig.get()
    folder = RunFolder(Path(hydra.runtime.output_dir))
    with plain_warnings():
        if hydra.mode == RunMode.MULTIRUN:
            return _sweep_job(config, folder)
        try:
            summary = _start(config, folder, show_progress=True)
        except CbwlcError as error:
            with contextlib.suppress(OSError):
                folder.path.rmdir()  # only if the mistake left it empty
            refuse(error)  # here, or Hydra would add a line of its own
        terminal.show_run(summary, folder.path)
        return float(summary["objective"])


def _plain(config: DictConfig) -> dict[str, Any]:
    hydra = HydraConfig.get()
    with compose.worded_errors():
        plain = compose.resolved(config, hydra.overrides.task, hydra.runtime.cwd)
        return plain | {"settings": _settings(config, plain)}


def _note_place_in_sweep(folder: RunFolder, settings: Mapping[str, Any]) -> None:
    hydra, fixed = HydraConfig.get(), json.loads(os.environ.get(FIXED_VARIABLE, "[]"))
    varied = [key for key in _given(hydra.overrides.task) if key not in fixed and key in settings]
    name = re.sub(r"[^\w=,.@+-]", "_", ",".join(f"{key}={settings[key]}" for key in varied))
    # The number keeps apart jobs whose settings look alike.
    name = f"{name.encode()[:LONGEST_NAME].decode(errors='ignore')} #{hydra.job.num}".strip()
    named = Path(hydra.runtime.cwd, hydra.sweep.dir, NAMED_RUNS, name)
    place = {"varied": varied, "named": os.path.relpath(named, folder.path)}
    atomic.write_text(folder.place_in_sweep, json.dumps(place) + "\n")


def _start(config: DictConfig, folder: RunFolder, show_progress: bool) -> dict[str, Any]:
    folder.claim(plain := _plain(config))
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        _note_place_in_sweep(folder, plain["settings"])
    command = json.loads(os.environ.get(COMMAND_VARIABLE, "[]"))
    made_with = provenance(command, HydraConfig.get().runtime.cwd)
    atomic.write_text(folder.provenance, json.dumps(made_with, indent=2) + "\n")
    try:
        return play(folder, trust=True, show_progress=show_progress)
    except CbwlcError:
        if not folder.checkpoint.exists():  # nothing ran, so the folder is free for another try
            folder.config.unlink()
            folder.provenance.unlink()
            folder.place_in_sweep.unlink(missing_ok=True)
            folder.spool.unlink(missing_ok=True)
        raise


def _sweep_job(config: DictConfig, folder: RunFolder) -> float:
    overrides = [
        o.lstrip("+") for o in HydraConfig.get().overrides.task if o != compose.TASK_OVERRIDE
    ]
    name = f"#{folder.path.name} {' '.join(overrides)}"
    if folder.config.exists() and folder.read_config() != _plain(config):
        raise CbwlcError(
            f"{name}: {folder.path} is the folder of another job. Make hydra.sweep.subdir differ "
            "between all jobs."
        )
    try:
        # A sweep's folder starts empty, so a run that is here is this job, pre-empted before.
        if folder.config.exists():
            summary = play(folder, trust=True, show_progress=False)
        else:
            summary = _start(config, folder, show_progress=False)
    except Exception as error:
        detail = str(error) if isinstance(error, CbwlcError) else traceback.format_exc()
        with contextlib.suppress(OSError):
            folder.error.write_text(f"{name}\n{detail}\n", encoding="utf-8")
        terminal.say(f"{name}: failed: {detail}", error=True)
        raise
    broken = [limit["resource"] for limit in summary["limits"] if limit["violation"] > 0]
    verdict = f"broke {json.dumps(broken, ensure_ascii=False)}" if broken else "limits kept"
    if summary["stopped_early"]:
        verdict += f", but stopped after {summary['rounds']:,} of {summary['horizon']:,} rounds"
    if policy := summary.get("policy"):
        verdict += f", final policy {words.with_interval(policy['reward'])}"
    terminal.say(f"{name}: reward {words.figure(summary['mean_reward'])}, {verdict}")
    return float(summary["objective"])


class SweepFolder(Callback):
    """Refuses to sweep into a folder that holds earlier runs, and notes where the sweep went."""

    latest: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        path = Path(config.hydra.sweep.dir).absolute()
        if any(path.rglob("config.yaml")):
            # Hydra would turn a callback's ordinary error into a warning.
            refuse(f"{path} already holds runs. Choose another hydra.sweep.dir.")
        SweepFolder.latest = path
        given = _given(config.hydra.overrides.task)
        fixed = [key for key, override in given.items() if not override.is_sweep_override()]
        os.environ[FIXED_VARIABLE] = json.dumps(fixed)
