"""Choices whose outcome has not come, and the latest of those that are closed."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from cbwlc_torch.errors import CbwlcError, whole

Id = int | str
CANCELLED = "cancelled"


@dataclass(slots=True)
class Pending:
    """A choice that awaits feedback, with all that is needed to book it and learn from it."""

    context: np.ndarray  # encoded
    arm: int
    probability: float
    held: list[float] | None  # what it counts as; None if it belongs to an earlier period
    guessed: bool  # whether that was before any outcome of this arm
    record: str | None  # the start of its line in the log
    spent: list[float] | None = None  # the outcomes reported so far, and NaN for the rest
    barred: list[int] | None = None  # the arms that could not have been chosen
    groups: list[int] | None = None  # its group under each limit that has `per`
    known: list[list[float]] | None = None  # each arm's use as known beforehand, or NaN
    time: float | None = None
    drawn: int | None = None  # the arm that was chosen, if another was used in its place


def checked_id(choice_id: Any) -> Id:
    if isinstance(choice_id, bool) or not isinstance(choice_id, int | str | np.integer):
        raise CbwlcError(f"Unknown choice id {choice_id!r}: give the `id` of a Choice.")
    return str(choice_id) if isinstance(choice_id, str) else int(choice_id)


class Waiting:
    """At most `capacity` choices by id, oldest first. As many closed ones can answer a retry."""

    def __init__(self, capacity: int) -> None:
        self.capacity = whole("max_waiting", capacity)
        self.entries: OrderedDict[Id, Pending] = OrderedDict()
        self.closed: OrderedDict[Id, tuple[int, float, Any]] = OrderedDict()  # arm, chance, ending
        self.next_id = 0
        self.expired = 0

    def add(self, choice_id: Id, entry: Pending) -> Pending | None:
        """Returns the choice that this makes expire, if any."""
        self.entries[choice_id] = entry
        if isinstance(choice_id, int):
            self.next_id = max(self.next_id, choice_id + 1)
        if len(self.entries) <= self.capacity:
            return None
        self.expired += 1
        return self.entries.pop(next(iter(self.entries)))

    def answer(self, choice_id: Id) -> tuple[int, float] | None:
        """The arm and probability that this id was given, if it is remembered."""
        if entry := self.entries.get(choice_id):
            return entry.arm if entry.drawn is None else entry.drawn, entry.probability
        return self.closed[choice_id][:2] if choice_id in self.closed else None

    def find(self, choice_id: Id) -> Pending:
        if choice_id in self.entries:
            return self.entries[choice_id]
        if choice_id in self.closed and self.closed[choice_id][2] == CANCELLED:
            raise CbwlcError(f"Choice {choice_id!r} was cancelled.")
        was_made = choice_id in self.closed or (
            isinstance(choice_id, int) and 0 <= choice_id < self.next_id
        )
        if not was_made:
            raise CbwlcError(
                f"Unknown choice id {choice_id!r}: this bandit has made no such choice."
            )
        or_expired = f", or has expired: only the last {self.capacity:,} wait (max_waiting)"
        raise CbwlcError(
            f"Choice {choice_id!r} has had its feedback already{or_expired * bool(self.expired)}."
        )

    def close(self, choice_id: Id, ending: Any) -> Pending:
        """`ending` is what a retry would have to repeat."""
        answer = self.answer(choice_id)
        assert answer
        self.closed[choice_id] = *answer, ending
        if len(self.closed) > self.capacity:
            self.closed.popitem(last=False)
        return self.entries.pop(choice_id)

    def to_plain(self) -> dict[str, Any]:
        columns = {
            f.name: [getattr(e, f.name) for e in self.entries.values()] for f in fields(Pending)
        }
        counters = {"capacity": self.capacity, "next_id": self.next_id, "expired": self.expired}
        contexts = torch.from_numpy(np.array(columns["context"], np.float32))
        ids = {"ids": list(self.entries), "closed": list(self.closed.items())}
        return counters | columns | ids | {"context": contexts}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Waiting":
        """What an earlier format did not keep is None."""
        waiting, blank = cls(plain["capacity"]), [None] * len(plain["ids"])
        waiting.next_id, waiting.expired = plain["next_id"], plain["expired"]
        columns = [
            plain["context"].numpy(),
            *(plain.get(f.name, blank) for f in fields(Pending)[1:]),
        ]
        waiting.entries.update(zip(plain["ids"], map(Pending, *columns), strict=True))
        waiting.closed.update(plain.get("closed", ()))
        return waiting
