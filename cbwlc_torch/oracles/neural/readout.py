"""The default oracle's predictions, from a copy of its weights that training does not touch."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from cbwlc_torch.oracles.neural.batches import played_columns
from cbwlc_torch.oracles.neural.corrections import Corrections
from cbwlc_torch.oracles.neural.frozen import remembering
from cbwlc_torch.oracles.neural.gaussian_process import GaussianProcess
from cbwlc_torch.oracles.neural.kernel import Kernel, joined
from cbwlc_torch.oracles.neural.link import Link
from cbwlc_torch.oracles.neural.networks import ArmHead

MOST_COPIED = 10**6  # weights; a larger network is read as it stands, perhaps in mid-update


class Readout:
    """For any network, on any device. `plain` marks the inputs that the linear part takes."""

    def __init__(
        self, link: Link, trust: Tensor, linear: ArmHead, network: nn.Module, plain: Tensor | None
    ) -> None:
        self.shape = arms, _ = link.offset.shape
        self.offset, self.gains = link.offset.flatten(), (link.gain * trust.T[:, None]).flatten(1)
        weight, bias = linear.dense()
        self.linear = weight if plain is None else weight * plain.to(weight), bias.clone()
        self.low, self.span = link.low.repeat(arms), link.span.repeat(arms)
        is_small = sum(weight.numel() for weight in network.parameters()) <= MOST_COPIED
        self.network = remembering(copy.deepcopy(network)) if is_small else network

    def _parts(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return nn.functional.linear(inputs, *self.linear), self.network(inputs).flatten(1)

    def played_parts(self, inputs: Tensor, arm: Tensor) -> Tensor:
        """The linear part's and the network's outputs for each row's arm, [n, M, 2]."""
        columns = played_columns(arm, self.shape[1])
        return torch.stack([part.gather(1, columns) for part in self._parts(inputs)], 2)

    def __call__(self, inputs: Tensor) -> Tensor:
        straight, curved = self._parts(inputs)
        logits = self.offset.addcmul(straight, self.gains[0]).addcmul_(curved, self.gains[1])
        return self.low.addcmul(logits.sigmoid_(), self.span).view(-1, *self.shape)


class CompiledReadout:
    """The same for the built-in network, without gradients."""

    def __init__(
        self, kernel: Kernel, link: Link, trust: Tensor, weights: Sequence[Tensor]
    ) -> None:
        self.kernel, self.weights = kernel, joined(weights)
        self.link = joined([link.offset, link.gain, link.low, link.span, trust])

    def played_parts(self, inputs: Tensor, arm: Tensor) -> Tensor:
        return self.kernel.played_parts(self.weights, inputs, arm)

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.kernel.predict(self.weights, self.link, inputs)


@dataclass(frozen=True)
class MixedReadout:
    """One of those, with `shares` [M] of each prediction from the `neighbours` if there are any."""

    learned: Readout | CompiledReadout
    neighbours: GaussianProcess | None
    shares: Tensor
    corrections: Corrections | None = None  # for the caller to apply

    def __call__(self, inputs: Tensor) -> Tensor:
        predicted = self.learned(inputs)
        if self.neighbours is None:
            return predicted
        return predicted.lerp(self.neighbours(inputs).to(predicted), self.shares.to(predicted))
