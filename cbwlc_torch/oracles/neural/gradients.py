"""Steps down the log loss by autograd, for any network on any device."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from cbwlc_torch.oracles.neural.adam import FlatAdam

Linear = Callable[[Tensor], Tensor]
Steps = Iterable[Sequence[Tensor]]  # as `Batches` gives them


def descend(
    linear: Linear | None, network: nn.Module, descent: FlatAdam, batches: Steps, rate: float
) -> None:
    """The linear part fits alone, and the network fits what it leaves."""
    for inputs, columns, logit, gain, weight, target in batches:
        outputs, slopes = [], []
        for part in (network,) if linear is None else (linear, network):
            with torch.enable_grad():
                outputs.append(part(inputs).flatten(1).gather(1, columns))
            logit = logit.addcmul(gain, outputs[-1].detach())
            slopes.append(logit.sigmoid().sub_(target).mul_(weight))
        descent.step(outputs, slopes, rate)


def left_by(
    linear: Linear, descent: FlatAdam, batches: Steps, rate: float
) -> Iterator[tuple[Tensor, ...]]:
    """Steps the linear part on each batch, and hands the batch on with its logits."""
    for inputs, columns, offset, gain, weight, target in batches:
        with torch.enable_grad():
            straight = linear(inputs).gather(1, columns)
        logit = offset.addcmul(gain, straight.detach())
        descent.step([straight], [(logit.sigmoid() - target) * weight], rate)
        yield inputs, columns, logit, gain, weight, target
