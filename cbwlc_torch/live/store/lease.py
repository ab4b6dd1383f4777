"""The lease that makes one worker the learner. It goes by the database's clock.

Each holder has a new token, and publishes only in a transaction that finds that token in the head.
So one that stalls and wakes again can overwrite nothing.
"""

import time
from typing import Any

from cbwlc_torch.live.books.records import Head
from cbwlc_torch.live.books.terms import new_token

SECONDS = 2.0  # without a sign of life; the model and the prices stand still for about this long
CHORES = 3  # and at least this many times the longest piece of work that the holder has done


class Lease:
    """It judges by the `head` of the latest transaction, and the store's `real` time then."""

    def __init__(self) -> None:
        self.head, self.real, self.longest_chore = Head(), time.time(), 0.0
        self.token: str | None = None
        self.player: Any = None  # whose prices go out with each renewal

    @property
    def is_held(self) -> bool:
        """It stays so beyond its end, until another worker takes it."""
        return self.token is not None and self.head.learner == self.token

    @property
    def is_learning(self) -> bool:
        """Whether its holder has also loaded all that the learner before it knew."""
        return self.is_held and self.player is not None and self.player.learns

    @property
    def is_free(self) -> bool:
        # An end so far off was set by a wrong clock, or before the clock was set back.
        return self.head.learner is None or not self.real < self.head.lease_ends < self.real + 3600

    @property
    def is_running_out(self) -> bool:
        return self.head.lease_ends - self.real < self._term() / 2

    def _term(self) -> float:
        return min(max(SECONDS, CHORES * self.longest_chore), 3000)

    def take(self) -> bool:
        if self.is_free and not self.is_held:
            self.token = self.head.learner = new_token()
            self.player = None
        return self.is_held

    def renew(self) -> None:
        self.head.lease_ends = self.real + self._term()
