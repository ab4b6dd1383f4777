"""What passes through the core for a block of n rounds, with K arms and M outcomes."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Request(NamedTuple):
    """What may be seen before a choice."""

    context: Tensor  # [n, F]; with candidates, [n, F + K G]: each one's G features follow
    available: Tensor | None = None  # [n, K]; None for all
    known: Tensor | None = None  # [n, K, M]: the use that is known beforehand, and NaN for the rest
    # [n, L]: each round's group under each limit that has `per`. [n, L, K] has each candidate's.
    groups: Tensor | None = None


class Appraisal(NamedTuple):
    """What the primal draws from."""

    predicted: Tensor  # [n, K, M]
    errors: Tensor | None  # their standard errors
    scores: Tensor  # [n, K]
    allowed: Tensor | None


@dataclass(frozen=True)
class Decisions:
    """The choices for a block, with what they were made from."""

    context: Tensor
    available: Tensor | None
    predicted: Tensor
    arm: Tensor  # [n]; or points [n, b] in a continuous space
    probability: Tensor
    allowed: Tensor | None = None  # `available`, less what the budget barred
    groups: Tensor | None = None  # [n, L]: those of the played arms

    def select(self, rows: Tensor) -> "Decisions":
        return Decisions(*(None if t is None else t[rows] for t in vars(self).values()))  # type: ignore[arg-type]


class Report(NamedTuple):
    """What the played arms brought."""

    context: Tensor
    arm: Tensor
    outcomes: Tensor  # [n, M] in float64; NaN for one that has not come
    probability: Tensor | None = None  # None if this primal did not draw the arms, as in a log
    allowed: Tensor | None = None
    new: list[bool] | None = None  # [M]: which outcomes have just come, unless all have
