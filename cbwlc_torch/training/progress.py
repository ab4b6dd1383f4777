"""The progress bar."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import lightning.pytorch as lightning
from rich import progress

from cbwlc_torch.runs.run import Run


class ProgressBar(lightning.Callback):
    def __init__(self, run: Run) -> None:
        self.run = run
        self.bar = progress.Progress(
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[rounds]:,} rounds"),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            refresh_per_second=4,
        )
        self.task = self.bar.add_task(
            "", total=run.env.length, completed=run.env.position, rounds=run.rounds
        )

    def on_train_start(self, *_: Any) -> None:
        self.bar.start()

    def on_train_batch_end(self, *_: Any) -> None:
        self.bar.update(self.task, completed=self.run.env.position, rounds=self.run.rounds)

    def on_train_end(self, *_: Any) -> None:
        self.bar.stop()

    def on_exception(self, *_: Any) -> None:
        self.bar.stop()


@contextlib.contextmanager
def share_bar(label: str, show: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function to tell the share done."""
    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn(label),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, refresh_per_second=4, disable=not show) as bar:
        task = bar.add_task("", total=1)
        yield lambda share: bar.update(task, completed=share)
