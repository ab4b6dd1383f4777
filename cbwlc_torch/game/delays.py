"""Rewards that a run has drawn, and that its learner has not yet heard."""

import math
from collections import Counter, deque
from typing import Any

import torch

from cbwlc_torch.errors import whole
from cbwlc_torch.game.rounds import Report


def _rows(report: Report, rows: slice) -> Report:
    tensors: list[Any] = [None if part is None else part[rows] for part in report[:5]]
    return Report(*tensors)._replace(new=report.new)


class Delays:
    """Holds each reward until `rounds` more rounds have been played. Use is heard at once."""

    def __init__(self, rounds: int) -> None:
        self.rounds = whole("env.delay", rounds, 0)
        self.waiting: deque[Report] = deque()
        self.count = 0
        self.by_arm: Counter[int] = Counter()

    def _hold(self, report: Report) -> None:
        self.waiting.append(report)
        self.count += len(report.arm)
        if report.arm.ndim == 1 and not report.arm.is_floating_point():  # points are no arms
            self.by_arm.update(report.arm.tolist())

    def exchange(self, report: Report) -> list[Report]:
        """Take a block's whole `report`, and give what is heard at its end."""
        is_reward = [column == 0 for column in range(report.outcomes.shape[1])]
        self._hold(report._replace(new=is_reward if len(is_reward) > 1 else None))
        uses = report.outcomes.clone()
        uses[:, 0] = math.nan
        now = report._replace(outcomes=uses, new=[not own for own in is_reward])
        return [now] * (len(is_reward) > 1) + self.release(self.rounds)

    def release(self, kept: int = 0) -> list[Report]:
        """All but the latest `kept` rewards, the oldest first."""
        due = []
        while (extra := self.count - kept) > 0:
            report = self.waiting.popleft()
            if len(report.arm) > extra:
                self.waiting.appendleft(_rows(report, slice(extra, None)))
                report = _rows(report, slice(extra))
            self.count -= len(report.arm)
            if self.by_arm:
                self.by_arm -= Counter(report.arm.tolist())
            due.append(report)
        return due

    def awaited(self) -> dict[int, int]:
        """For each arm, its choices whose reward is held."""
        return dict(self.by_arm)

    def state(self) -> list[list[Any]]:
        # Copies, since a slice would be saved with all of the data that it is a view of.
        return [[p.clone() if torch.is_tensor(p) else p for p in r] for r in self.waiting]

    def restore(self, state: list[list[Any]], device: torch.device) -> None:
        self.release()
        for parts in state:
            moved: list[Any] = [p.to(device) if torch.is_tensor(p) else p for p in parts]
            self._hold(Report(*moved))
