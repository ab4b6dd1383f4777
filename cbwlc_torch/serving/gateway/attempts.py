"""Each attempt from its choice to its report. A thread books what no hook will."""

import atexit
import contextlib
import math
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.live.books import choices
from cbwlc_torch.serving.gateway.prices import Prices

PAUSE = 0.5  # seconds between the thread's looks, and before a store that was away is tried again
UNSENT_SECONDS = 60  # after which a choice that never reached its deployment is cancelled
SILENT_SECONDS = 600  # after which a call with no report is booked at its most
FRESH_SECONDS = 5  # for which the arms and limits are taken as they were last seen


@dataclass(eq=False)
class Attempt:
    id: str
    arm: str
    context: dict[str, Any]
    known: Any = None
    is_booked: bool = False  # or the store was away
    suggested: Prices | None = None  # of the arm that the bandit drew, if the control is played
    prices: Prices | None = None
    most: float = math.inf  # what is held for it under a hard cap
    estimate: float | None = None  # its cost, erring high
    since: float = field(default_factory=time.monotonic)
    is_drawn: bool = False  # whether another arm could have had it
    is_sent: bool = False
    is_gone: bool = False  # whether LiteLLM has let go of it, so that no report can come
    is_estimated: bool = False


class Attempts:
    """`cost` and `latency` are the `bandit`'s resources for dollars and milliseconds."""

    def __init__(self, bandit: Bandit, cost: str, latency: str) -> None:
        self.bandit, self.cost, self.latency = bandit, cost, latency
        self.open: dict[str, Attempt] = {}
        self.owed: deque[tuple[str, Callable[[], None]]] = deque()
        self.away_until = self.seen_at = 0.0
        self.lock = threading.RLock()
        self.thread: threading.Thread | None = None
        atexit.register(_at_exit, weakref.ref(self))

    def watch(self) -> None:
        """The thread does not outlive a fork."""
        if not (self.thread and self.thread.is_alive()):
            self.thread = threading.Thread(target=_watch, args=[weakref.ref(self)], daemon=True)
            self.thread.start()

    def send(self, attempt: Attempt, owner: Any) -> None:
        """A report can come for as long as its `owner` lives."""
        attempt.is_sent, attempt.since = True, time.monotonic()
        if owner is not None:
            weakref.finalize(owner, setattr, attempt, "is_gone", True).atexit = False

    def report(self, id: str, call: Callable[[], None]) -> None:
        """Now, or in its order once the store is back."""
        try:
            if self.owed:
                raise StoreUnavailable
            self._try(id, call)
        except StoreUnavailable:
            self.owed.append((id, call))

    def _try(self, id: str, call: Callable[[], None]) -> None:
        try:
            call()
        except StoreUnavailable:
            self.away_until = time.monotonic() + PAUSE
            raise
        except CbwlcError as error:
            warn(f"Choice {id!r} could not be reported: {error}")

    def _used(self, attempt: Attempt, dollars: float | None, is_timed: bool) -> dict[str, float]:
        waited = 1000 * (time.monotonic() - attempt.since) if is_timed else None
        resources = self.bandit._worker.records.terms.resources
        used = {self.cost: dollars, self.latency: waited}
        return {name: own for name, own in used.items() if own is not None and name in resources}

    def _book(self, attempt: Attempt, call: Callable[[], None]) -> None:
        def booked() -> None:
            if not attempt.is_booked:
                arm, known = attempt.arm, attempt.known
                self.bandit.choose(attempt.context, [arm], id=attempt.id, known=known, control=arm)
                attempt.is_booked = True
            call()

        self.report(attempt.id, booked)

    def _closed(self, attempt: Attempt) -> bool:
        """Whether it was still open. LiteLLM tells of some ends twice."""
        return self.open.pop(attempt.id, None) is not None

    def succeeded(self, attempt: Attempt, dollars: float | None, would_cost: float | None) -> None:
        bandit, id, used = self.bandit, attempt.id, self._used(attempt, dollars, is_timed=True)

        def spend() -> None:
            if attempt.is_estimated:
                bandit.correct(id, used)
            else:
                bandit.spend(id, used, arm=attempt.arm)
            if would_cost is not None and self.cost in used:
                bandit._report("price_suggestion", id, would_use={self.cost: would_cost})

        with self.lock:
            is_first = self._closed(attempt)
        if is_first:
            self._book(attempt, spend)

    def failed(self, attempt: Attempt, dollars: float | None) -> None:
        used = self._used(attempt, None if attempt.is_estimated else dollars, is_timed=True)
        if self._closed(attempt):
            self._book(attempt, lambda: self.bandit.fail(attempt.id, used))

    def withdrawn(self, attempt: Attempt) -> None:
        """It was no round of any arm."""

        def cancel() -> None:
            with contextlib.suppress(choices.UnknownChoice):  # its commit was in doubt
                self.bandit.cancel(attempt.id)

        if self._closed(attempt):
            self.report(attempt.id, cancel)

    def _estimate(self, attempt: Attempt) -> None:
        """A report that still comes corrects it."""
        with self.lock:
            if attempt.id in self.open and not attempt.is_estimated:
                attempt.is_estimated = True
                used = self._used(attempt, attempt.estimate, is_timed=False)
                self._book(attempt, lambda: self.bandit.spend(attempt.id, used, arm=attempt.arm))

    def look(self, is_last: bool = False) -> None:
        now = time.monotonic()
        for attempt in list(self.open.values()):
            if not attempt.is_sent and (is_last or now > attempt.since + UNSENT_SECONDS):
                self.withdrawn(attempt)
            elif attempt.is_sent and (attempt.is_gone or now > attempt.since + SILENT_SECONDS):
                self._estimate(attempt)
                if attempt.is_gone:
                    self._closed(attempt)
        with contextlib.suppress(StoreUnavailable):
            while self.owed:
                self._try(*self.owed[0])
                self.owed.popleft()
            if now > self.seen_at + FRESH_SECONDS and self.bandit._worker.records.is_shared:
                self.seen_at, _ = now, self.bandit.arms


def _watch(attempts: "weakref.ref[Attempts]") -> None:
    while own := attempts():
        with contextlib.suppress(CbwlcError):
            own.look()
        del own
        time.sleep(PAUSE)


def _at_exit(attempts: "weakref.ref[Attempts]") -> None:
    if (own := attempts()) and (own.open or own.owed):
        with contextlib.suppress(CbwlcError):
            own.look(is_last=True)
        if own.owed:
            warn(f"The store is away, so the reports of {len(own.owed):,} calls are lost.")
