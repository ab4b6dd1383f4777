"""One process's part of a live bandit."""

import os
from collections.abc import Callable
from typing import Any

from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.choosing import Chooser
from cbwlc_torch.live.erasure import Sweeper
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.teaching import Teacher


class Worker:
    """It takes `turns` on the books. Between them it chooses, learns, and erases what is old."""

    def __init__(self, teacher: Teacher) -> None:
        self.teacher, self.turns, self.records = teacher, teacher.turns, teacher.records
        self.chooser, self.sweeper = Chooser(teacher), Sweeper(teacher)
        self.options, self.turn, self.process = self.turns.options, self.turns.turn, os.getpid()
        self.curves: Any = None

    @property
    def player(self) -> Player:
        return self.teacher.player

    def report(self, action: Callable[[Ledger], None]) -> None:
        """Feedback, from which the learner then learns."""
        self.turn(action)
        self.teacher.after_feedback()
        self.turns.deliver()

    def close(self) -> None:
        self.turns.deliver()
        self.teacher.close()
