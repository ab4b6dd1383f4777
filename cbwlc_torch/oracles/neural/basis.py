"""A few smooth functions of the context, on which the default oracle's errors are regressed.

They are the leading principal components of a Gaussian kernel on some past contexts, the anchors.
Unlike random features they go where the contexts are, however wide those are; and unlike the
network's last layer they exist for any network, and stand still while it trains.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.oracles.neural.gaussian_process import full_precision

ANCHORS = 64  # about three for each function
LEAST_VARIANCE = 1e-3  # of the total; a smaller component is too faint to be fitted


def distinct(contexts: Tensor) -> Tensor:
    """At most `ANCHORS` different rows, evenly spread. A rare kind then counts as a common one."""
    marks = (contexts.double() * torch.arange(2, contexts.shape[1] + 2).sqrt()).sum(1)
    firsts = np.sort(np.unique(marks.numpy(), return_index=True)[1])
    return contexts[firsts[np.linspace(0, len(firsts) - 1, min(ANCHORS, len(firsts))).astype(int)]]


class Basis(NamedTuple):
    """The D functions are a constant, the components, and last a context's novelty.

    The components' variances sum to at most 1. Novelty is the part of a context that they miss,
    beyond what they miss of any anchor, so a new kind of context does not pass for a known one.
    """

    centre: Tensor  # [F]
    scale: Tensor  # [F]; 0 for an input that is left out
    anchors: Tensor  # [F, A], scaled and doubled
    squares: Tensor  # [A]
    directions: Tensor  # [A, D]
    shift: Tensor  # [D]

    @classmethod
    def of(cls, anchors: Tensor, is_plain: Tensor, size: int) -> "Basis":
        """At most `size` functions. Raw inputs, such as ids, have no distances and are left out."""
        anchors, count = anchors.double(), len(anchors)
        centre = anchors[0] + (anchors - anchors[0]).mean(0)
        points = (anchors - centre) * is_plain
        # The length scale is the root mean square distance between two anchors.
        reach = 2 * points.square().sum(1).mean().sqrt().item()
        scale = is_plain / (reach if reach > 1e-15 else np.inf)
        points *= scale
        squares = points.square().sum(1)
        kernel = (2 * points @ points.T - squares - squares[:, None]).exp()
        means = kernel.mean(0)
        values, vectors = torch.linalg.eigh(kernel - means - means[:, None] + means.mean())
        total = max(values.sum().item(), 1e-9)
        kept = (values > LEAST_VARIANCE * max(total, 1)).nonzero()[:, 0].flip(0)[: max(size - 2, 0)]
        components = vectors[:, kept] * (count / (total * values[kept])).sqrt()

        # A context's centred kernel with itself is 1 - 2 mean(k) + mean(K). Less the squares of the
        # functions before it, the constant's 1 among them, that is what the components miss.
        per_variance = count / total * (len(kept) > 0)
        own = (1 + means.mean()) * per_variance
        missed = own - 2 * means * per_variance - ((kernel - means) @ components).square().sum(1)
        flat = anchors.new_ones(count, 1)
        directions = torch.cat([0 * flat, components, -2 * per_variance / count * flat], 1)
        last = own + 1 - missed.max() - LEAST_VARIANCE
        shift = torch.cat([flat[0], -means @ components, last[None]])
        parts = centre, scale, 2 * points.T, squares, directions, shift
        return cls(*(part.float().contiguous() for part in parts))

    def __call__(self, context: Tensor) -> Tensor:
        """The functions [n, D] of contexts [n, F]."""
        with full_precision(context):
            points = (context.float() - self.centre) * self.scale
            exponents = points @ self.anchors - self.squares - points.square().sum(1, keepdim=True)
            values = exponents.clamp(-30, 0).exp() @ self.directions + self.shift
        known, last = values[:, :-1], values[:, -1:]
        novelty = (last - known.square().sum(1, keepdim=True)).clamp(min=1e-12).sqrt()
        return torch.cat([known, novelty], 1)
