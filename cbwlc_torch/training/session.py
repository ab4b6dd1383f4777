"""A run in its folder, from the start or from its checkpoint, under a Lightning Trainer."""

import contextlib
import json
import logging
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import lightning.pytorch as lightning
import polars as pl
import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint

from cbwlc_torch.core import atomic, building
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.envs.table import FullInformation
from cbwlc_torch.errors import CbwlcError, number, whole
from cbwlc_torch.offline.estimates.audit import audit
from cbwlc_torch.offline.final_fit import FinalFit
from cbwlc_torch.runs import checkpoints, experiment, service
from cbwlc_torch.runs.run_folder import RunFolder
from cbwlc_torch.training.checkpointing import SignalCheckpoint
from cbwlc_torch.training.decision_writer import DecisionWriter
from cbwlc_torch.training.loggers import build_logger, log_result
from cbwlc_torch.training.module import BanditModule, act_as_first_process
from cbwlc_torch.training.progress import ProgressBar, share_bar
from cbwlc_torch.training.tensorboard import RoundLogger

ROUNDS_A_STEP = 128  # enough to hide the cost of a step, and few enough to heed Ctrl-C at once
SET_ELSEWHERE = {"accelerator": "device", "devices": "device", "logger": "logger"}
SET_ELSEWHERE |= {"callbacks": "callbacks"}
IRRELEVANT_WARNINGS = (
    r".*configure_optimizers` returned `None`",
    r".*available but not used",
    r".*module\(s\) in eval mode",
    r".*isinstance\(treespec, LeafSpec\)",
    r".*smaller than the logging interval",
    r".*`srun` command is available",
)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Without Lightning's adverts and device lines, and its warnings that do not apply."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in IRRELEVANT_WARNINGS:
            warnings.filterwarnings("ignore", message)
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        except MisconfigurationException as error:
            raise CbwlcError(f"trainer or callbacks: {error}") from error
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class Session:
    """The run that `config` describes, writing to `folder`. With `saved`, it resumes from there."""

    def __init__(
        self,
        folder: RunFolder,
        config: Mapping[str, Any],
        saved: checkpoints.Checkpoint | None = None,
    ) -> None:
        self.folder, self.config = folder, config
        experiment.check_keys(config)
        torch.set_num_threads(whole("threads", config["threads"]))
        self.seconds = number("checkpoint_seconds", config["checkpoint_seconds"], 0)
        self.fingerprints = experiment.fingerprints(config["env"])
        for path, before in saved.content["run"]["fingerprints"].items() if saved else ():
            if self.fingerprints[path] != before:
                raise CbwlcError(
                    f"{path} has changed or gone since the run began. Put the original back, or "
                    "start a new run."
                )
        self.run = experiment.build_run(config, saved)
        if isinstance(self.run.env, FullInformation):
            self.run.env.warn_of_leaks()
        self.service: dict[str, Any] | None = None
        if saved is not None:
            saved.restore(self.run.game)
            self.run.load_state_dict(saved.content["run"]["state"])
        wanted = config.get("final_fit", True)
        if not isinstance(wanted, bool):
            raise CbwlcError(f"final_fit must be true or false, not {wanted!r}.")
        self.wants_final_fit = wanted and FinalFit.suits(self.run)
        stored = saved.content.get("final") if saved else None
        self.final = FinalFit(self.run, stored) if stored else None
        given = {k: spec for k, spec in (config.get("callbacks") or {}).items() if spec is not None}
        self.callbacks = {
            k: building.prepare(spec, f"callbacks.{k}")() for k, spec in given.items()
        }
        for name, state in saved.content["run"].get("callbacks", {}).items() if saved else ():
            self.callbacks[name].load_state_dict(state)
        self.spool = DecisionWriter(
            folder.spool, self.run.game.problem, self.run.rounds, self.run.env
        )

    def save(self) -> None:
        """Write the folder's checkpoint, once the decisions so far are on disk."""
        self.spool.sync()
        content = checkpoints.content_of_run(self.run)
        content["run"] |= {
            "config": dict(self.config),
            "fingerprints": self.fingerprints,
            "callbacks": {name: callback.state_dict() for name, callback in self.callbacks.items()},
        }
        content["final"] = self.final.state_dict() if self.final else None
        content["service"] = self.service
        checkpoints.write_content(self.folder.checkpoint, content)

    def _trainer(self, logger: Any, own: list[lightning.Callback]) -> lightning.Trainer:
        device, given = self.run.device, list(self.callbacks.values())
        options = {
            building.TARGET: lightning.Trainer,
            "accelerator": device.type,
            "devices": 1 if device.index is None or device.type == "cpu" else [device.index],
            "max_epochs": -1,
            "logger": logger or False,
            "callbacks": [*given, *own],
            "enable_checkpointing": any(isinstance(c, Checkpoint) for c in given),
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "plugins": [LightningEnvironment()],  # under Slurm, requeueing is the launcher's job
            "default_root_dir": self.folder.path,
        }
        changes = self.config.get("trainer") or {}
        for key in changes.keys() & SET_ELSEWHERE.keys():
            raise CbwlcError(f"trainer.{key} is not a key: set {SET_ELSEWHERE[key]}.")
        return building.prepare(options | dict(changes), "trainer")()  # type: ignore[no-any-return]

    def _fit_final_policy(self, checkpointer: SignalCheckpoint, show_progress: bool) -> None:
        self.final = self.final or FinalFit(self.run)
        checkpointer.on_train_start()
        with share_bar("final policy", show_progress) as show:
            for share in self.final.steps():
                show(share)
                checkpointer.save_if_due()

    def fit(self, show_progress: bool = True) -> dict[str, Any]:
        """Play to the end, write the folder's files, and return the summary."""
        run, folder = self.run, self.folder
        act_as_first_process()
        logger = build_logger(self.config.get("logger") or {}, folder.path, run.rounds)
        if isinstance(logger, RoundLogger):
            logger.introduce()
        checkpointer = SignalCheckpoint(run, self.save, self.seconds)
        try:
            with _quiet():
                trainer = self._trainer(logger, [*[ProgressBar(run)] * show_progress, checkpointer])
                self.save()
                is_watched = self.callbacks or self.config.get("trainer")  # these count blocks
                trainer.fit(BanditModule(run, self.spool, 0 if is_watched else ROUNDS_A_STEP))
            if self.wants_final_fit:
                self._fit_final_policy(checkpointer, show_progress)
            if isinstance(run.env, LoggedEnv):
                if not self.final:
                    audit(run.env)
                self.service = service.rounds_of(run.env)
            self.save()
            self.spool.write_parquet(folder.decisions)
            atomic.write_text(folder.curves, pl.DataFrame(run.curves()).write_csv())
        finally:
            checkpointer.restore_handlers()
            self.spool.close()
        summary = run.summary() | {"fingerprints": self.fingerprints}
        if self.final:
            summary["policy"] = self.final.verdict
        if logger:
            log_result(logger, self.config["settings"], summary)
        atomic.write_text(folder.summary, json.dumps(summary, indent=2, ensure_ascii=False) + "\n")
        for leftover in (folder.spool, folder.error, *folder.path.glob(".*.tmp")):
            leftover.unlink(missing_ok=True)
        return summary
