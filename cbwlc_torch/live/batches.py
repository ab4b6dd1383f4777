"""Calls that wait together are served together, by the thread of one of them."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cbwlc_torch.core import database
from cbwlc_torch.core.database import StoreUnavailable


@dataclass(eq=False, slots=True)
class Call:
    """What is `asked`, and then its `result` or its own `error`."""

    asked: Any
    result: Any = None
    error: BaseException | None = None
    is_done: bool = False

    def outcome(self) -> Any:
        if self.error:
            raise self.error
        return self.result


class Batches:
    """No call waits for others to come: whoever finds nobody serving serves all that are there.

    If it `gives_up`, a call that nobody has taken fails after the store's time limit.
    """

    def __init__(self, gives_up: bool) -> None:
        self.gives_up, self.changed = gives_up, threading.Condition(threading.Lock())
        self.waiting: list[Call] = []
        self.server: int | None = None  # its thread

    def _await_turn(self, call: Call, thread: int) -> list[Call]:
        """The calls to serve; none if another thread has served this one."""
        with self.changed:
            self.waiting.append(call)
            end = time.monotonic() + database.SECONDS
            while self.server is not None and not call.is_done:
                if self.gives_up and time.monotonic() > end and call in self.waiting:
                    raise StoreUnavailable("The store was not free in time.")
                self.changed.wait(database.SECONDS / 4)
            if call.is_done:
                return []
            self.server, calls, self.waiting = thread, self.waiting, []
            return calls

    def submit(self, asked: Any, serve: Callable[[Sequence[Call]], None]) -> Call:
        """`serve` gives each call its result or error. If it raises, all of them fail."""
        call, thread, calls = Call(asked), threading.get_ident(), []
        try:
            if calls := self._await_turn(call, thread):
                serve(calls)
        except BaseException as error:
            stopped = StoreUnavailable("Another thread was interrupted while it served this call.")
            for other in calls:
                other.error = error if isinstance(error, Exception) else stopped
            raise
        finally:
            if not call.is_done:
                self._leave(call, calls, thread)
        return call

    def _leave(self, call: Call, served: list[Call], thread: int) -> None:
        with self.changed:
            for other in served:
                other.is_done = True
            if call in self.waiting:
                self.waiting.remove(call)
            if self.server == thread:
                self.server = None
                self.changed.notify_all()
