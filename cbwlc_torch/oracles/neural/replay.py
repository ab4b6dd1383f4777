"""A bounded store of the latest rounds."""

from typing import Any

import torch
from torch import Tensor, nn

MOST_NUMBERS = 2**23  # 32 MB
FEWEST_ROWS = 512  # however wide the contexts, as for large images


class Replay(nn.Module):
    """A ring of rows, each a context, its outcomes and the played arm."""

    rows: Tensor

    def __init__(self, capacity: int, features: int, outcomes: int) -> None:
        super().__init__()
        self.features = features
        width = features + outcomes + 1
        self.capacity = max(1, min(capacity, max(MOST_NUMBERS // width, FEWEST_ROWS)))
        self.added = 0
        self.register_buffer(
            "rows", torch.empty(self.capacity, width, dtype=torch.float32), persistent=False
        )

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def add(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        start, count = self.added % self.capacity, arm.shape[0]
        self.added += count
        parts: tuple[Any, ...] = self.rows, context, outcomes, arm
        places: Any = slice(start, start + count)
        if start + count > self.capacity:
            parts = self.rows, *(part[-self.capacity :].float() for part in parts[1:])
            places = self._places(torch.arange(len(parts[1])).flip(0))
        elif self.rows.is_cpu and context.dtype == torch.float32:  # NumPy's calls cost far less
            parts = tuple(part.detach().numpy() for part in parts)
        rows, context, outcomes, arm = parts
        rows[places, : self.features] = context
        rows[places, self.features : -1] = outcomes
        rows[places, -1] = arm

    def _places(self, age: Tensor) -> Tensor:
        return ((self.added - 1 - age) % self.capacity).to(self.rows.device)

    def by_age(self, age: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Contexts, arms and outcomes of the rows of these ages; the newest has age 0."""
        rows = self.rows.index_select(0, self._places(age))
        return rows[:, : self.features], rows[:, -1].long(), rows[:, self.features : -1]

    def in_place(self, age: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The same without a copy of the contexts: all of them, and these rows' places."""
        places, rows = self._places(age), self.rows
        rest = rows[:, self.features :].index_select(0, places)
        return rows[:, : self.features], places, rest[:, -1].long(), rest[:, :-1]

    def erase(self, arm: int, outcome: int, before: int) -> Tensor:
        """Make that outcome of that arm unknown in the rounds `before`. Returns the later ones."""
        ages = torch.arange(len(self), device=self.rows.device)
        places = self._places(ages)
        is_arms, is_early = self.rows[places, -1] == arm, ages >= self.added - before
        self.rows[places[is_arms & is_early], self.features + outcome] = torch.nan
        return self.rows[places[is_arms & ~is_early], self.features + outcome]

    def latest(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        return self.by_age(torch.arange(min(count, len(self))))

    def get_extra_state(self) -> dict[str, Any]:
        """The rows from oldest to newest, so that a replay of another capacity can take them."""
        return {"added": self.added, "rows": self.rows[: len(self)].roll(-self.added, 0)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        rows = state["rows"][-self.capacity :]
        if rows.shape[1] != self.rows.shape[1]:
            raise RuntimeError("the replay holds rows of another width")
        self.added = state["added"] if len(rows) == self.capacity else len(rows)
        self.rows[: len(rows)] = rows.roll(self.added, 0)
