"""The default oracle's predictions, from a copy of its weights that training does not touch."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from cbwlc_torch.oracles.link import Link
from cbwlc_torch.oracles.networks import ArmHead, Perceptron

MOST_COPIED = 10**6  # weights; a larger network is read as it stands, perhaps in mid-update
MOST_PRODUCTS_IN_NUMPY = 2**18  # beyond this its BLAS starts threads, and calls matter less


class Readout:
    """The parts' gains are folded in once, since predictions are far more common than training."""

    def __init__(
        self, link: Link, trust: Tensor, linear: ArmHead, network: nn.Module, plain: Tensor | None
    ) -> None:
        self.shape = arms, _ = link.offset.shape
        linear_gain, self.gain = (link.gain * trust.T[:, None]).flatten(1)
        weight, bias = linear.dense()
        self.weight = linear_gain * (weight if plain is None else weight * plain.to(weight)).T
        self.bias = link.offset.flatten().addcmul(linear_gain, bias)
        self.low, self.span = link.low.repeat(arms), link.span.repeat(arms)
        self.network: Callable[[Tensor], Tensor] | None = None
        self.most_rows_in_numpy = 0
        if isinstance(network, Perceptron):
            head, bias = network.head.dense()
            self.bias, self.gain = self.bias.addcmul_(self.gain, bias), self.gain * head.T
            weights = [weight.clone() for weight in network.layers.parameters()]
            self.layers = list(zip(weights[1::2], weights[::2], strict=True))
            if self.gain.is_cpu:
                parts = self.weight, self.bias, self.gain, self.low, self.span, *weights
                self.arrays = [part.detach().numpy() for part in parts]
                self.most_rows_in_numpy = MOST_PRODUCTS_IN_NUMPY // max(map(np.size, self.arrays))
        else:
            is_small = sum(weight.numel() for weight in network.parameters()) <= MOST_COPIED
            self.network = copy.deepcopy(network) if is_small else network

    def __call__(self, inputs: Tensor) -> Tensor:
        if 0 < len(inputs) <= self.most_rows_in_numpy and not inputs.requires_grad:
            return torch.from_numpy(self._in_numpy(inputs.numpy()))
        logits = torch.addmm(self.bias, inputs, self.weight)
        if self.network is not None:
            logits.addcmul_(self.network(inputs).flatten(1), self.gain)
        else:
            for bias, weight in self.layers:
                inputs = torch.addmm(bias, inputs, weight).relu_()
            logits.addmm_(inputs, self.gain)
        return self.low.addcmul(logits.sigmoid_(), self.span).view(-1, *self.shape)

    def _in_numpy(self, inputs: np.ndarray) -> np.ndarray:
        """The same, at half the cost on a few rows."""
        weight, bias, gain, low, span, *layers = self.arrays
        logits = inputs.dot(weight) + bias
        for weight, bias in zip(layers[::2], layers[1::2], strict=True):
            inputs = np.maximum(inputs.dot(weight) + bias, 0)
        logits += inputs.dot(gain)
        return (low + expit(logits) * span).reshape(-1, *self.shape)  # type: ignore[no-any-return]
