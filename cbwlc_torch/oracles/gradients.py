"""The built-in networks' gradients in closed form. On tensors this small, autograd's own work
takes three quarters of a step. A test holds the two equal."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cbwlc_torch.oracles.networks import ArmHead, Perceptron


class HeadPass:
    """A pass through an `ArmHead` and back, which writes to `gradients` in its weights' order."""

    def __init__(self, head: ArmHead, gradients: Sequence[Tensor]) -> None:
        self.basis, self.common, self.own = head.basis, head.common.data, head.own.data
        self.bias = head.bias.data.view(len(self.own), -1)
        self.of_common, self.of_own, self.of_bias = gradients
        arms = len(self.own if self.basis is None else self.basis)
        self.by_arm = self.own.new_empty(arms, *self.own.shape[1:])
        self.weight = self.by_arm.flatten(0, 1)
        self.transposed, self.flat_bias = self.weight.T, self.bias.view(-1)
        self.of_weight, self.of_flat_bias = self.of_own.flatten(0, 1), self.of_bias.view(-1)

    def forward(self, inputs: Tensor, columns: Tensor) -> Tensor:
        """The outputs in `columns` [n, M]."""
        own, bias = self.own, self.flat_bias
        if self.basis is not None:
            own, bias = torch.tensordot(self.basis, own, 1), (self.basis @ self.bias).view(-1)
        torch.add(own, self.common, out=self.by_arm)
        self.inputs, self.outputs = inputs, torch.addmm(bias, inputs, self.transposed)
        return self.outputs.gather(1, columns)

    def backward(self, slopes: Tensor, columns: Tensor) -> Tensor:
        """Returns the slopes at all outputs."""
        spread = self.outputs.zero_().scatter_(1, columns, slopes)
        if self.basis is None:
            torch.mm(spread.T, self.inputs, out=self.of_weight)
            torch.sum(spread, 0, out=self.of_flat_bias)
            torch.sum(self.of_own, 0, True, out=self.of_common)
        else:
            by_arm = (spread.T @ self.inputs).view_as(self.by_arm)
            self.of_own.copy_(torch.tensordot(self.basis.T, by_arm, 1))
            torch.mm(self.basis.T, spread.sum(0).view(len(by_arm), -1), out=self.of_bias)
            torch.sum(by_arm, 0, True, out=self.of_common)
        return spread


class PerceptronPass:
    def __init__(self, network: Perceptron, gradients: Sequence[Tensor]) -> None:
        weights = [weight.data for weight in network.layers.parameters()]
        pairs = weights[::2], weights[1::2], gradients[:-3:2], gradients[1:-3:2]
        self.layers = list(zip(*pairs, strict=True))
        self.head = HeadPass(network.head, gradients[-3:])

    def forward(self, inputs: Tensor, columns: Tensor) -> Tensor:
        self.activations = [inputs]
        for weight, bias, _, _ in self.layers:
            self.activations.append(torch.addmm(bias, self.activations[-1], weight).relu_())
        return self.head.forward(self.activations[-1], columns)

    def backward(self, slopes: Tensor, columns: Tensor) -> None:
        slopes, above = self.head.backward(slopes, columns), self.head.weight
        for weight, _, of_weight, of_bias in reversed(self.layers):
            slopes = (slopes @ above).mul_(self.activations.pop().sign_())
            torch.mm(self.activations[-1].T, slopes, out=of_weight)
            torch.sum(slopes, 0, out=of_bias)
            above = weight.T
