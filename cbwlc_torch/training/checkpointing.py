"""Checkpoints on a timer, and a clean stop on Ctrl-C and SIGTERM."""

import signal
import threading
import time
from collections.abc import Callable
from typing import Any

import lightning.pytorch as lightning

from cbwlc_torch.runs.run import Run

SHARE_OF_TIME = 0.05
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(Exception):
    """The run stopped on a signal, after saving."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.exit_status = 128 + number


class SignalCheckpoint(lightning.Callback):
    """Saves only between blocks, where the state is whole."""

    def __init__(self, run: Run, save: Callable[[], None], seconds: float) -> None:
        self.run, self.save, self.seconds = run, save, seconds
        self.signal: int | None = None
        self.outer = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        self.due = 0.0

    def _note(self, number: int, _frame: Any) -> None:
        if self.signal == number == signal.SIGINT:
            raise Interrupted(number)  # a second Ctrl-C does not wait; the last checkpoint stands
        self.signal = number

    def _install(self, ours: bool) -> None:
        """A launcher's own handler stays: Slurm sends SIGTERM before the job can requeue itself."""
        if threading.current_thread() is threading.main_thread():
            for number, outer in self.outer.items():
                is_default = outer in (signal.SIG_DFL, signal.default_int_handler, signal.SIG_IGN)
                signal.signal(number, self._note if ours and is_default else outer)

    def on_train_start(self, *_: Any) -> None:
        self._install(ours=True)  # after Lightning's, which would exit without saving
        self.due = time.perf_counter() + self.seconds

    def on_train_batch_end(self, *_: Any) -> None:
        self.save_if_due()

    def save_if_due(self) -> None:
        now, stop = time.perf_counter(), self.signal
        if now >= self.due or stop:
            self.save()
            after = time.perf_counter()
            self.due = after + max(self.seconds, (after - now) / SHARE_OF_TIME)
        if stop:
            raise Interrupted(stop)

    def restore_handlers(self) -> None:
        self._install(ours=False)
