"""The built-in networks' training in closed form, on NumPy views of their weights.

On arrays this small, a step's cost is its calls, and NumPy's cost a fraction of autograd's. It runs
on the CPU only, and a test holds it equal to autograd.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from scipy.special import expit
from threadpoolctl import ThreadpoolController
from torch import Tensor

from cbwlc_torch.oracles.descent import Descent
from cbwlc_torch.oracles.networks import ArmHead, Perceptron

BLAS = ThreadpoolController()  # NumPy would take every core, which makes small products slower


def _views(tensors: Iterable[Tensor]) -> list[np.ndarray]:
    return [tensor.detach().numpy() for tensor in tensors]


class HeadPass:
    """A pass through an `ArmHead` and back, which writes to `gradients` in its weights' order."""

    def __init__(self, head: ArmHead, gradients: Sequence[Tensor]) -> None:
        self.basis = None if head.basis is None else head.basis.numpy()
        self.common, self.own, self.bias = _views([head.common, head.own, head.bias])
        self.of_common, self.of_own, self.of_bias = _views(gradients)

    def forward(self, inputs: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The outputs at `places` [n, M] in the flattened [n, K M]."""
        own, bias = self.own, self.bias
        if self.basis is not None:
            own, bias = np.tensordot(self.basis, own, 1), self.basis @ bias
        self.inputs, self.weight = inputs, (own + self.common).reshape(-1, own.shape[2])
        self.outputs = inputs @ self.weight.T
        self.outputs += bias.ravel()
        return self.outputs.take(places)  # type: ignore[no-any-return]

    def backward(self, slopes: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Returns the slopes at all outputs."""
        spread = self.outputs
        spread.fill(0)
        spread.put(places, slopes)
        by_arm = (spread.T @ self.inputs).reshape(-1, *self.own.shape[1:])
        totals = (np.ones(len(spread), np.float32) @ spread).reshape(len(by_arm), -1)
        np.add.reduce(by_arm, 0, out=self.of_common[0])
        if self.basis is not None:
            by_arm, totals = np.tensordot(self.basis.T, by_arm, 1), self.basis.T @ totals
        self.of_own[:], self.of_bias[:] = by_arm, totals
        return spread  # type: ignore[no-any-return]


class PerceptronPass:
    def __init__(self, network: Perceptron, gradients: Sequence[Tensor]) -> None:
        weights, slots = _views(network.layers.parameters()), _views(gradients[:-3])
        self.layers = list(zip(weights[::2], weights[1::2], slots[::2], slots[1::2], strict=True))
        self.head = HeadPass(network.head, gradients[-3:])

    def forward(self, inputs: np.ndarray, places: np.ndarray) -> np.ndarray:
        self.inputs, self.are_on = [], []
        for weight, bias, _, _ in self.layers:
            self.inputs.append(inputs)
            inputs = inputs @ weight
            inputs += bias
            self.are_on.append((inputs > 0).astype(np.float32))
            inputs *= self.are_on[-1]
        return self.head.forward(inputs, places)

    def backward(self, slopes: np.ndarray, places: np.ndarray) -> None:
        slopes, above = self.head.backward(slopes, places), self.head.weight
        for weight, _, of_weight, of_bias in reversed(self.layers):
            slopes = slopes @ above
            slopes *= self.are_on.pop()
            np.matmul(self.inputs.pop().T, slopes, out=of_weight)
            np.matmul(np.ones(len(slopes), np.float32), slopes, out=of_bias)
            above = weight.T


def descend(
    linear: ArmHead | None,
    network: Perceptron,
    descent: Descent,
    stacks: Iterable[Sequence[Tensor]],
    rate: float,
) -> None:
    """Down the log loss, on inputs, columns, logits, gains, weights and targets.

    Each comes as a stack of batches, one for a step. The linear part fits alone, and the network
    fits what it leaves.
    """
    passes: list[HeadPass | PerceptronPass] = (
        [HeadPass(linear, descent.gradients[:3])] if linear else []
    )
    passes.append(PerceptronPass(network, descent.gradients[3 * len(passes) :]))
    width = len(network.head.dense()[1])
    with BLAS.limit(limits=torch.get_num_threads(), user_api="blas"):
        for stack in stacks:
            contexts, columns, *rounds = (tensor.numpy() for tensor in stack)
            every_place = columns + np.arange(0, columns.shape[1] * width, width)[:, None]
            batches = zip(contexts, every_place, *rounds, strict=True)
            for inputs, places, logit, gain, weight, target in batches:
                for part in passes:
                    logit = logit + gain * part.forward(inputs, places)
                    part.backward((expit(logit) - target) * weight, places)
                descent.follow_gradient(rate)
