"""Adam over one flat vector of weights, with a running average to predict from.

For networks this small a step's cost is its number of calls. On one vector that is under ten;
torch.optim's fused Adam, over the separate tensors, took a quarter of the training time.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import hardshrink

MOMENTUM, SECOND_MOMENTUM = 0.9, 0.99  # Adam's betas; 0.999 adapts too slowly for 1,000 steps
TINY = 1e-16  # anything smaller is cut to 0, since subnormal numbers are very slow


def _flatten(weights: Sequence[Tensor]) -> Tensor:
    """One vector, of which each of `weights` becomes a view."""
    flat = torch.cat([weight.detach().reshape(-1) for weight in weights])
    for weight, part in zip(weights, flat.split([w.numel() for w in weights]), strict=True):
        weight.data = part.view_as(weight)
    return flat


class FlatAdam(nn.Module):
    """Trains the first tensor of each pair, and keeps its average in the second.

    The modules that own those tensors save them; this one saves Adam's moments.
    """

    def __init__(self, pairs: Sequence[tuple[Tensor, Tensor]], anchored: bool = False) -> None:
        """`anchored` weights decay toward where they start, as pretrained ones must."""
        super().__init__()
        self.weights, self.averages = (list(side) for side in zip(*pairs, strict=True))
        self.sizes = [weight.numel() for weight in self.weights]
        self.first, self.second = (
            torch.zeros(sum(self.sizes)).float(),
            torch.zeros(sum(self.sizes)).float(),
        )
        self.steps = 0
        self.anchor = (
            torch.cat([w.detach().reshape(-1) for w in self.weights]) if anchored else None
        )
        self.flat = self.flat_average = self.decay = self.gradient = torch.zeros(0).float()

    def prepare(self, decays: Sequence[float]) -> None:
        """Call before a series of steps, with each tensor's weight decay; the last repeats."""
        # At first, or after a move or a copy, the parts are not views of the whole.
        if self.flat.data_ptr() != self.weights[0].data_ptr():
            self.flat, self.flat_average = _flatten(self.weights), _flatten(self.averages)
            self.first, self.second = self.first.to(self.flat), self.second.to(self.flat)
            self.decay, self.gradient = torch.empty_like(self.flat), torch.empty_like(self.flat)
        self.decay.fill_(decays[-1])
        for part, decay in zip(self.decay.split(self.sizes), decays[:-1], strict=False):
            part.fill_(decay)

    def step(self, outputs: Sequence[Tensor], slopes: Sequence[Tensor], rate: float) -> None:
        """Descend a loss that has these `slopes` at these `outputs`."""
        # A scalar whose gradient is `slopes`. Passing them as `grad_outputs` would make autograd
        # import SymPy, which takes a second.
        with torch.enable_grad():
            loss = torch.cat(tuple(outputs)).flatten().dot(torch.cat(tuple(slopes)).flatten())
        parts = torch.autograd.grad(loss, self.weights, materialize_grads=True)
        torch.cat([part.reshape(-1) for part in parts], out=self.gradient)
        self.follow_gradient(rate)

    def follow_gradient(self, rate: float) -> None:
        """One step, once `gradient` has been written."""
        self.steps += 1
        unbias = math.sqrt(1 - SECOND_MOMENTUM**self.steps) / (1 - MOMENTUM**self.steps)
        drift = self.flat if self.anchor is None else self.flat - self.anchor.to(self.flat)
        gradient = self.gradient.addcmul_(self.decay, drift)
        self.first.lerp_(gradient, 1 - MOMENTUM)
        self.second.lerp_(gradient.square_().clamp_(min=TINY), 1 - SECOND_MOMENTUM)
        self.flat.addcmul_(self.first, torch.rsqrt(self.second, out=gradient), value=-rate * unbias)

    def average(self, share: float) -> None:
        self.flat_average.lerp_(self.flat, share)
        for vector in (self.flat, self.flat_average, self.first):
            vector.copy_(hardshrink(vector, TINY))

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "first": self.first,
            "second": self.second,
            "anchor": self.anchor,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if state["first"].shape == self.first.shape:  # else an arm was added: start afresh
            self.steps, self.anchor = state["steps"], state.get("anchor")
            self.first.copy_(state["first"])
            self.second.copy_(state["second"])
