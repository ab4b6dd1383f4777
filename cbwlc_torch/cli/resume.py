"""Continue an interrupted run."""

import argparse
from typing import Any

from cbwlc_torch.cli.console import add_run, heavy_imports
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports import terminal
from cbwlc_torch.runs.run_folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)


def play(folder: RunFolder, trust: bool, show_progress: bool) -> dict[str, Any]:
    """Take the folder's run to its end: from its checkpoint, or else from its configuration."""
    with heavy_imports():
        from cbwlc_torch.runs import checkpoints
        from cbwlc_torch.training.checkpointing import Interrupted
        from cbwlc_torch.training.session import Session

    with folder.locked():
        saved = checkpoints.read(folder.checkpoint, trust) if folder.checkpoint.exists() else None
        if saved and "run" not in saved.content:
            raise CbwlcError(f"{saved.path} was saved by Bandit.save, and has no run to resume.")
        if folder.summary.exists():
            return folder.read_summary()
        config = saved.content["run"]["config"] if saved else folder.read_config()
        checkpoints.check_run_trusted(config, folder.path, trust)

        try:
            return Session(folder, config, saved).fit(show_progress)
        except Interrupted as stop:
            terminal.say(
                f"Stopped by {stop}. Continue with: cbwlc resume {folder.path}", error=True
            )
            raise SystemExit(stop.exit_status) from None


def run(options: argparse.Namespace) -> None:
    folder = RunFolder.of(options.run)
    terminal.show_run(play(folder, options.trust, show_progress=True), folder.path)
