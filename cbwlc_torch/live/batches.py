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
    wakes: threading.Condition | None = None  # its thread, if that has had to wait

    def outcome(self) -> Any:
        if self.error:
            raise self.error
        return self.result


class Batches:
    """No call waits for others to come: whoever finds nobody serving serves all that are there.

    If it `gives_up`, a call that nobody has taken fails after the store's time limit.
    """

    def __init__(self, gives_up: bool) -> None:
        self.gives_up = gives_up
        self.lock = threading.Lock()
        self.waiting: list[Call] = []
        self.server: int | None = None  # its thread

    def _await_turn(self, own: list[Call], thread: int) -> list[Call]:
        """The calls to serve; none if another thread has served its `own`, which go together."""
        with self.lock:
            self.waiting += own
            end = time.monotonic() + database.SECONDS
            while self.server is not None and not own[0].is_done:
                if self.gives_up and time.monotonic() > end and own[0] in self.waiting:
                    raise StoreUnavailable("The store was not free in time.")
                own[0].wakes = own[0].wakes or threading.Condition(self.lock)
                own[0].wakes.wait(database.SECONDS / 4)
            if own[0].is_done:
                return []
            self.server, calls, self.waiting = thread, self.waiting, []
            return calls

    def submit(self, asked: Any, serve: Callable[[Sequence[Call]], None]) -> Call:
        """`serve` gives each call its result or error. If it raises, all of them fail."""
        return self.submit_all([asked], serve)[0]

    def submit_all(
        self, asked: Sequence[Any], serve: Callable[[Sequence[Call]], None]
    ) -> list[Call]:
        own, thread, calls = list(map(Call, asked)), threading.get_ident(), []
        try:
            if calls := self._await_turn(own, thread):
                serve(calls)
        except BaseException as error:
            stopped = StoreUnavailable("Another thread was interrupted while it served this call.")
            for other in calls:
                other.error = error if isinstance(error, Exception) else stopped
            raise
        finally:
            if not own[0].is_done:
                self._leave(own, calls, thread)
        return own

    def _leave(self, own: list[Call], served: list[Call], thread: int) -> None:
        with self.lock:
            for call in served:
                call.is_done = True
            if not served:
                self.waiting = [call for call in self.waiting if call not in own]
            if self.server == thread:
                self.server = None
            # Waking all would cost each a turn at the GIL, only for most to sleep again.
            for call in (*self.waiting[: self.server is None], *served):
                if call.wakes:
                    call.wakes.notify()
