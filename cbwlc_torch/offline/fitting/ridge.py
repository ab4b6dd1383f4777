"""Ridge regression in which each block of columns finds its own penalty (MacKay's evidence)."""

from collections.abc import Sequence

import torch
from torch import Tensor

PASSES = 12
# In rows. The first is next to none, and the second leaves a block next to nothing.
LEAST_PENALTY, MOST_PENALTY = 1e-3, 1e8


def block_ridge(design: Tensor, target: Tensor, weight: Tensor, blocks: Sequence[int]) -> Tensor:
    """Weights [D] for a `design` [n, D] whose columns come in `blocks` of these sizes.

    The first block is not penalised. One that only fits noise is shrunk to next to nothing.

    >>> x = torch.randn(2000, 3, generator=torch.Generator().manual_seed(0)).double()
    >>> design = torch.cat([torch.ones(2000, 1), x[:, :2]], 1)
    >>> target = 3 + 2 * x[:, 0] + 0.1 * x[:, 2]
    >>> block_ridge(design, target, torch.ones(2000), [1, 1, 1]).round(decimals=1).abs().tolist()
    [3.0, 2.0, 0.0]
    """
    design, target, weight = design.double(), target.double(), weight.double()
    weighted = design.T * weight
    gram, pull, squares = weighted @ design, weighted @ target, weight @ target**2
    block = torch.arange(len(blocks)).repeat_interleave(torch.tensor(blocks))
    penalty = torch.full((len(blocks),), 10.0, dtype=torch.float64)
    for _ in range(PASSES):
        penalty[0] = LEAST_PENALTY
        inverse = torch.linalg.inv(gram + penalty[block].diag())
        found: Tensor = inverse @ pull
        # How many weights of each block the data have settled.
        settled = block.bincount(1 - penalty[block] * inverse.diagonal(), len(blocks))
        left = squares - found @ (2 * pull - gram @ found)
        noise = left.clamp(min=0) / (weight.sum() - settled.sum()).clamp(min=1)
        sizes = block.bincount(found**2, len(blocks))
        penalty = (noise * settled / (sizes + 1e-300)).clamp(LEAST_PENALTY, MOST_PENALTY)
    return found
