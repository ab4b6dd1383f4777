"""A worker's turns on the books, and what follows them: the log's lines, and alerts."""

import contextlib
import functools
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.errors import warn
from cbwlc_torch.live import log_file
from cbwlc_torch.live.batches import Batches, Call
from cbwlc_torch.live.books import clock, periods, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import LOG, UNWRITTEN, Notice, Records
from cbwlc_torch.live.encoders import Shelf
from cbwlc_torch.live.outlook import Outlook

Result = TypeVar("Result")


@dataclass(frozen=True)
class Options:
    """The arguments of `Bandit` that each worker has for itself."""

    name: str = "default"
    clock: Callable[[], float] = time.time
    log: Path | bool | None = None
    on_alert: Callable[[dict[str, Any]], object] | None = None
    tensorboard: Path | None = None
    encoders: Shelf = field(default_factory=Shelf, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"encoders": Shelf()} | state)  # older pickles have none


class Turns:
    """An action is a function of the `Ledger`. It may be run again, if it was rolled back."""

    def __init__(self, records: Records, options: Options) -> None:
        self.records, self.options, self.outlook = records, options, Outlook(options.encoders)
        self.log = UNWRITTEN if isinstance(options.log, Path) else LOG if options.log else None
        self.now = -math.inf  # at its latest turn
        self.notices: deque[Notice] = deque()
        self.commits = Batches(gives_up=True)
        self.has_complained = self.is_log_failing = False

    def turn(
        self, action: Callable[[Ledger], Result], writes: bool = True, is_whole: bool = False
    ) -> Result:
        """Call `action` on the books, once all that the clock has made due is done."""
        try:
            return self.quietly(action, writes, is_whole)
        finally:
            self.deliver()

    def read(self, action: Callable[[Ledger], Result]) -> Result:
        return self.turn(action, writes=False)

    def quietly(
        self,
        action: Callable[[Ledger], Result],
        writes: bool = True,
        is_whole: bool = False,
        may_lag: bool = False,
    ) -> Result:
        """The same for a caller that others wait for. It must `deliver` later."""
        if writes and self.records.is_shared:
            return self.commits.submit(action, self._commit_together).outcome()  # type: ignore[no-any-return]
        return self._apply(action, writes, is_whole, may_lag)

    def each(self, actions: Sequence[Callable[[Ledger], Any]]) -> list[Call]:
        """Actions that write, in one transaction, each with its own result or error."""
        if self.records.is_shared:
            return self.commits.submit_all(actions, self._commit_together)
        calls = list(map(Call, actions))
        for call in calls:  # books in memory undo nothing
            try:
                call.result = self._apply(call.asked, writes=True)
            except Exception as error:
                call.error = error
        return calls

    def _commit_together(self, calls: Sequence[Call]) -> None:
        """A bad call fails alone: the transaction is rolled back, and made again without it."""

        def each(books: Ledger) -> None:
            for call in good:
                running[:] = [call]
                call.result = call.asked(books)
            running.clear()

        good, running = list(calls), list[Call]()
        while good:
            try:
                return self._apply(each, writes=True)
            except Exception as error:
                if not running or isinstance(error, StoreUnavailable):
                    raise
                good.remove(bad := running.pop())
                bad.error = error
        return None

    def _apply(
        self,
        action: Callable[[Ledger], Result],
        writes: bool,
        is_whole: bool = False,
        may_lag: bool = False,
    ) -> Result:
        records, own = self.records, self.options.clock
        reads, must_write = None if own is time.time else clock.checked(own()), writes
        while True:
            with records.transaction(must_write, is_whole, may_lag):
                reads, head = records.real if reads is None else reads, records.head
                reading = clock.reading(head, reads, records.real, records.has_company)
                books = Ledger(records, reading.now, self.log or LOG)
                is_due = reading.goes_back or reading.now >= head.due or records.is_behind
                if not is_due:
                    result = action(books)
                elif must_write:
                    periods.advance(books, reading)
                if must_write:
                    if head.judging:
                        verdicts.go_on_judging(books)
                    records.finish(books.notices, books.now)
                must_write = writes or (is_due and (not must_write or reading.now >= head.due))
            if reading.complaint and not self.has_complained:
                books.notices.append(Notice(reading.complaint))
            self.now, self.has_complained = reading.now, bool(reading.complaint)
            self.notices += books.notices
            if not is_due:
                return result

    def aside(self, action: Callable[[Ledger], Result], writes: bool) -> Result:
        """For the learner, which may run in a thread, and so never asks the clock."""
        with self.records.transaction(writes):
            head = self.records.head
            start, end = head.periods["hour"]
            books = Ledger(self.records, min(max(self.now, head.now or start, start), end - 1e-3))
            result = action(books)
            if writes:
                self.records.finish(books.notices, books.now)
        self.notices += books.notices
        return result

    def write_log(self) -> None:
        """Lines that cannot be written now wait on the books."""
        log, failure = self.options.log, None
        if isinstance(log, Path):
            with contextlib.suppress(StoreUnavailable):
                while self.records.head.has_unwritten and failure is None:
                    failure = self.aside(functools.partial(log_file.write_out, log), writes=True)
            if failure and not self.is_log_failing:
                self.notices.append(Notice(failure))
            self.is_log_failing = bool(failure)

    def deliver(self) -> None:
        """The books have changed for good, so nothing that fails here may fail the call."""
        if self.records.head.has_unwritten:
            self.write_log()
        notices, on_alert = [], self.options.on_alert
        while self.notices:
            with contextlib.suppress(IndexError):  # another thread has taken the last
                notices.append(self.notices.popleft())
        for notice in notices:
            if notice.alert is not None and on_alert:
                try:
                    on_alert({"bandit": self.options.name} | notice.alert)
                except Exception as error:
                    warn(f"on_alert raised {error!r} on this alert: {notice.message}")
        for notice in notices:
            if notice.warns and not (on_alert and notice.alert and "share" in notice.alert):
                warn(notice.message)
