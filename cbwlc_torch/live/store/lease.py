"""The lease that makes one worker the learner. It goes by the database's clock.

Each holder has a new token, and publishes only in a transaction that finds that token in the head.
So one that stalls and wakes again can overwrite nothing.
"""

import contextlib

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.live.books.terms import new_token
from cbwlc_torch.live.store.tables import Tables

SECONDS = 2.0  # without a sign of life; the model and the prices stand still for about this long
CHORES = 3  # and at least this many times the longest piece of work that the holder has done


class Lease:
    """All but `release` is called within a transaction, or judges by the latest one."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self.longest_chore = tables, 0.0
        self.token: str | None = None

    @property
    def is_held(self) -> bool:
        """It stays so beyond its end, until another worker takes it."""
        return self.token is not None and self.tables.head.learner == self.token

    @property
    def is_free(self) -> bool:
        head, real = self.tables.head, self.tables.real
        # An end so far off was set by a wrong clock, or before the clock was set back.
        return head.learner is None or not real < head.lease_ends < real + 3600

    @property
    def is_running_out(self) -> bool:
        return self.tables.head.lease_ends - self.tables.real < self._term() / 2

    def _term(self) -> float:
        return min(max(SECONDS, CHORES * self.longest_chore), 3000)

    def take(self) -> bool:
        if self.is_free and not self.is_held:
            self.token = self.tables.head.learner = new_token()
        return self.is_held

    def renew(self) -> None:
        if self.is_held:
            self.tables.head.lease_ends = self.tables.real + self._term()

    def release(self) -> None:
        """So that the next need not wait for its end."""
        with (
            contextlib.suppress(StoreUnavailable, ValueError),
            self.tables.transaction(writes=True),
        ):
            if self.is_held:
                self.tables.head.learner = None
        self.token = None
