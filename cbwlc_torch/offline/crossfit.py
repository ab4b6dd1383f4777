"""The outcome model of the direct and doubly robust estimates: ridge regression for each arm.

Each row's fit comes from the other folds, so it has never seen that row's outcome.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from cbwlc_torch.oracles.ridge import with_intercept
from cbwlc_torch.tables.encoding.encoder import Contexts

FOLDS = 5
PENALTIES = (3.0, 100.0, 10_000.0)
MOST_DIRECTIONS = 96
MOST_NUMBERS = 4_000_000  # in one fold's normal equations
SAMPLE_ROWS = 2000


def _directions(contexts: Contexts, rows: Tensor, arms: int) -> Tensor | None:
    """The main directions of a context too wide to fit whole, found without any outcome."""
    most = min(MOST_DIRECTIONS, int((MOST_NUMBERS / arms) ** 0.5))
    if contexts.width <= most:
        return None
    sample = contexts[rows[:: max(1, len(rows) // SAMPLE_ROWS)]]
    return torch.linalg.svd(sample, full_matrices=False).Vh[:most].T  # type: ignore[no-any-return]


def cross_fitted(
    contexts: Contexts, rows: Tensor, arms: int, logged: Tensor, chosen: Tensor, outcomes: Tensor
) -> tuple[Tensor, Tensor]:
    """Fitted outcomes [n, M] of the `logged` and of the `chosen` arms, for the table's `rows`."""
    directions = _directions(contexts, rows, arms)
    size = 1 + (contexts.width if directions is None else directions.shape[1])
    fold = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0)) % FOLDS
    level = outcomes.mean(0)
    centred = outcomes - level

    def groups(arm: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each fold and arm: its number, its positions among `rows`, and their design."""
        keys, order = (fold * arms + arm).sort(stable=True)
        found, counts = keys.unique_consecutive(return_counts=True)
        for key, group in zip(found.tolist(), order.split(counts.tolist()), strict=True):
            for part in group.split(max(1, MOST_NUMBERS // (contexts.width + 1))):
                context = contexts[rows[part]]
                yield (
                    key,
                    part,
                    with_intercept(
                        context if directions is None else context @ directions
                    ).double(),
                )

    sums = torch.zeros(FOLDS * arms, size, size + outcomes.shape[1], dtype=torch.float64)
    for key, part, design in groups(logged):
        sums[key] += design.T @ torch.cat([design, centred[part]], 1)
    by_fold = sums.view(FOLDS, arms, size, -1)
    others = (by_fold.sum(0) - by_fold).flatten(0, 1)

    def solved(penalty: float) -> Tensor:
        ridge = torch.tensor([1.0] + [penalty] * (size - 1)).diag()
        return torch.linalg.solve(others[..., :size] + ridge, others[..., size:])  # type: ignore[no-any-return]

    fits = torch.stack(list(map(solved, PENALTIES)))  # [penalties, folds arms, size, M]
    held_out_error = (fits * (sums[..., :size] @ fits - 2 * sums[..., size:])).sum((1, 2))
    best = held_out_error.argmin(0)
    coefficients = torch.stack([fits[choice, ..., column] for column, choice in enumerate(best)], 2)

    def fitted(arm: Tensor) -> Tensor:
        values = torch.empty_like(outcomes)
        for key, part, design in groups(arm):
            values[part] = level + design @ coefficients[key]
        return values

    return fitted(logged), fitted(chosen)
