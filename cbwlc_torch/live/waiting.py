"""Choices whose outcome has not come."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from cbwlc_torch.errors import CbwlcError, whole


@dataclass(slots=True)
class Pending:
    context: np.ndarray  # encoded
    arm: int
    probability: float
    held: list[float] | None  # what it counts as; None if it belongs to an earlier period
    guessed: bool  # whether that was before any outcome of this arm
    record: str | None  # the start of its line in the log
    spent: list[float] | None = None  # the outcomes reported so far, and NaN for the rest
    barred: list[int] | None = None  # the arms that could not have been chosen
    groups: list[int] | None = None  # its group under each limit that has `per`
    known: list[float] | None = None  # the use that was known beforehand, and NaN for the rest


class Waiting:
    """At most `capacity` choices by id, oldest first."""

    def __init__(self, capacity: int) -> None:
        self.capacity = whole("max_waiting", capacity)
        self.entries: OrderedDict[int, Pending] = OrderedDict()
        self.next_id = 0
        self.expired = 0

    def add(self, entry: Pending) -> Pending | None:
        """File `entry` under `next_id`, and return the choice that this makes expire, if any."""
        self.entries[self.next_id] = entry
        self.next_id += 1
        if len(self.entries) <= self.capacity:
            return None
        self.expired += 1
        return self.remove(next(iter(self.entries)))

    def find(self, choice_id: Any) -> Pending:
        if isinstance(choice_id, bool) or not isinstance(choice_id, int | np.integer):
            raise CbwlcError(f"Unknown choice id {choice_id!r}: give the `id` of a Choice.")
        if not 0 <= choice_id < self.next_id:
            raise CbwlcError(f"Unknown choice id {choice_id}: this bandit has made no such choice.")
        if choice_id not in self.entries:
            or_expired = f", or has expired: only the last {self.capacity:,} wait (max_waiting)"
            raise CbwlcError(
                f"Choice {choice_id} has had its feedback already{or_expired * bool(self.expired)}."
            )
        return self.entries[int(choice_id)]

    def remove(self, choice_id: int) -> Pending:
        return self.entries.pop(choice_id)

    def to_plain(self) -> dict[str, Any]:
        columns = {
            f.name: [getattr(e, f.name) for e in self.entries.values()] for f in fields(Pending)
        }
        counters = {"capacity": self.capacity, "next_id": self.next_id, "expired": self.expired}
        contexts = torch.from_numpy(np.array(columns["context"], np.float32))
        return counters | columns | {"ids": list(self.entries), "context": contexts}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Waiting":
        waiting = cls(plain["capacity"])
        waiting.next_id, waiting.expired = plain["next_id"], plain["expired"]
        columns = [plain["context"].numpy(), *(plain[f.name] for f in fields(Pending)[1:])]
        waiting.entries.update(zip(plain["ids"], map(Pending, *columns), strict=True))
        return waiting
