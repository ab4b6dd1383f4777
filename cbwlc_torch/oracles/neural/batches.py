"""The rounds for some gradient steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from cbwlc_torch.oracles.neural.link import Link

STEPS_AT_ONCE = 16  # that many share the cost of drawing rows and judging the parts


def played_columns(arm: Tensor, outcomes: int) -> Tensor:
    """Where the played arms' outputs stand in a network's row, [n, M]."""
    return torch.arange(outcomes, device=arm.device).add(arm[:, None], alpha=outcomes)


@dataclass(frozen=True)
class Batches:
    """n rounds, to be split evenly among `steps`. Their contexts are `contexts[rows]`."""

    contexts: Tensor
    rows: Tensor  # [n]
    arm: Tensor  # [n]
    terms: tuple[Tensor, ...]  # the log loss's logit so far, gain, weight and target, each [n, M]
    steps: int

    @classmethod
    def of(
        cls,
        link: Link,
        contexts: Tensor,
        rows: Tensor,
        arm: Tensor,
        outcomes: Tensor,
        steps: int,
        logit: Tensor | None = None,
    ) -> "Batches":
        """Without `logit`, only the arms' means have been explained."""
        offset, gain, precision, _, target = link.for_rounds(arm, outcomes)
        weight = precision.mul_(gain).mul_(steps / len(rows))
        inputs = contexts if contexts.shape[1] else contexts.new_zeros(len(contexts), 1)
        terms = offset if logit is None else logit, gain, weight, target
        return cls(inputs, rows, arm, terms, steps)

    def to(self, device: torch.device) -> "Batches":
        contexts, rows, arm = (part.to(device) for part in (self.contexts, self.rows, self.arm))
        return Batches(contexts, rows, arm, tuple(t.to(device) for t in self.terms), self.steps)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        """Each step's inputs, columns, logits, gains, weights and targets."""
        columns = played_columns(self.arm, self.terms[0].shape[1])
        parts = self.contexts.index_select(0, self.rows), columns, *self.terms
        return zip(*(part.tensor_split(self.steps) for part in parts), strict=True)
