"""A thread that works for its owner between calls, and keeps neither it nor the process alive."""

import atexit
import contextlib
import os
import threading
import weakref
from collections.abc import Callable

from cbwlc_torch.core.database import SECONDS

_running: weakref.WeakSet["Helper"] = weakref.WeakSet()
_held_over_fork = contextlib.ExitStack()


class Helper:
    """Calls the method `work` again after the pause that it returns, until that is None.

    `leave` is called last if the thread is stopped: by `stop`, the owner's end, or the process's.
    """

    def __init__(
        self, work: Callable[[], float | None], leave: Callable[[], None] | None = None
    ) -> None:
        self.work, self.leave = weakref.WeakMethod(work), leave
        self.thread: threading.Thread | None = None
        self.stopped, self.busy = threading.Event(), threading.RLock()
        # The end of its owner may come in any thread, even one that this one waits for.
        weakref.finalize(work.__self__, self.stop, 0.5).atexit = False  # type: ignore[attr-defined]

    def start(self) -> None:
        if self.thread is None or not self.thread.is_alive():
            self.stopped.clear()
            self.thread = threading.Thread(target=self._run, name="cbwlc-learner", daemon=True)
            _running.add(self)
            with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
                self.thread.start()

    def _run(self) -> None:
        pause: float | None = 0.0
        while pause is not None and not self.stopped.wait(pause):
            with self.busy:
                work = self.work()
                pause = work() if work else 0.0
                if not work:
                    self.stopped.set()
                del work
        if self.stopped.is_set() and self.leave:
            self.leave()

    def stop(self, seconds: float = 60) -> None:
        thread = self.thread
        if thread and thread.is_alive():
            self.stopped.set()
            if thread is not threading.current_thread():
                thread.join(seconds)


@atexit.register
def _stop_all() -> None:
    """A thread that is cut off within PyTorch would abort the process."""
    for helper in list(_running):
        helper.stop()


def _pause_before_fork() -> None:
    """The child would inherit the locks that a library had taken in the thread."""
    for helper in list(_running):
        if helper.busy.acquire(timeout=SECONDS):
            _held_over_fork.callback(helper.busy.release)


def _forget_after_fork() -> None:
    _held_over_fork.pop_all()
    _running.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_pause_before_fork,
        after_in_parent=_held_over_fork.close,
        after_in_child=_forget_after_fork,
    )
