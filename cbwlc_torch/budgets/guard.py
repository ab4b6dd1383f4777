"""The guard: it bars the arms that could use more than a limit has room for.

Each limit, over everyone or for one group, says by how much each arm could overshoot. `bar` then
decides for all of them in one way.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.balance import Balance
from cbwlc_torch.budgets.ledger import Ledger
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError


class BudgetExhausted(CbwlcError):
    """Under a hard stop, no arm that may be played still fits within the limits."""


def bar(
    overshoot: Tensor, available: Tensor | None, hard: Callable[[int], str] | None = None
) -> Tensor:
    """Among the `available` arms, those with the least `overshoot` [n, K] in each row.

    A hard limit allows no overshoot at all. `hard` is given for such a limit: from a row's number,
    it describes what is left there, for the `BudgetExhausted` message.

    >>> bar(torch.tensor([[0.0, 0.0, 2.0], [3.0, 1.0, 2.0]]), None)
    tensor([[ True,  True, False],
            [False,  True, False]])
    """
    if available is not None:
        overshoot = overshoot.to(available.device).masked_fill(~available, math.inf)
    least = overshoot.amin(1, keepdim=True)
    if hard and least.any():
        raise BudgetExhausted(f"No allowed arm is sure to fit in {hard(int(least.argmax()))}.")
    return overshoot <= least


def with_known(signed_use: Tensor, known: Tensor | None, column: int, sign: int = 1) -> Tensor:
    """`signed_use` [n, K] or [K], except where outcome `column` is `known` for these rounds."""
    if known is None:
        return signed_use
    exact = sign * known[..., column].to(signed_use)
    return torch.where(exact.isnan(), signed_use, exact)


class HardGuard:
    """The worst case for at-most limits on the outcomes in `columns`, which must hold for sure.

    `needed_by` names the user's setting, for the error if a resource has no declared range.
    """

    def __init__(self, problem: Problem, columns: Sequence[int], needed_by: str) -> None:
        self.columns, self.needed_by = list(columns), needed_by
        self.resources = [problem.outcomes[column] for column in columns]
        self.any_known = any(resource.known for resource in self.resources)
        self.declared = problem.declared_most.T[self.columns]

    def worst(self, books: Ledger | Balance) -> np.ndarray:
        """[caps, K]: each arm's largest use as declared, or as reported where that is higher."""
        if isinstance(books, Balance):  # a live request may bring its own in place of a range
            assert books.worst is not None
            return books.worst.T[self.columns]
        for resource in self.resources:
            resource.known_range(self.needed_by)
        return np.maximum(self.declared, books.most_used.T[self.columns])  # type: ignore[no-any-return]

    def room(self, books: Ledger | Balance, left: np.ndarray, wanted: int) -> int:
        """How many of `wanted` rounds fit in what is `left` [caps], even at their worst."""
        worst = np.nan_to_num(self.worst(books), posinf=0)  # then each request says its own
        fitting = worst[:, (worst <= left[:, None]).all(0)]
        if fitting.shape != worst.shape and self.any_known:
            return 1  # what fits depends on each round's known use, so take one at a time
        if not fitting.shape[1]:
            return 0
        for largest, amount in zip(fitting.max(1).tolist(), left.tolist(), strict=True):
            if wanted * largest > amount:
                wanted = int(amount / largest)
        return wanted

    def overshoot(
        self, books: Ledger | Balance, left: np.ndarray, known: Tensor | None
    ) -> Tensor | None:
        """How far each arm could pass what is `left`, [K] or [n, K]. None if no arm can."""
        worst = self.worst(books)
        if not self.columns or (known is None and (worst <= left[:, None]).all()):
            return None
        caps = zip(self.columns, torch.from_numpy(worst), left.tolist(), strict=True)
        return (
            torch.stack([with_known(use, known, c) - room for c, use, room in caps]).amax(0).relu_()
        )
