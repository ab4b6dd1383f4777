"""A network whose gradients give its standard errors, after Zhang, Zhou, Li and Gu (2021)."""

import math

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import positive, whole
from cbwlc_torch.oracles.base import Oracle
from cbwlc_torch.oracles.means import Means

BATCH, MOST_STEPS = 32, 64  # rows in a gradient step, and steps after one block
LARGEST_ERROR = 3.0  # in deviations; beyond it one row could throw plain gradient steps off


class NeuralTangent(Oracle):
    """For each outcome, f(x, a) = v . relu(W_a x) / sqrt(`width`), with x of length 1.

    With g the gradient of f in all weights, the variance is `regularisation` sum(g^2 / U). U starts
    at `regularisation`, and gains g^2 of each played arm: the diagonal of the design matrix.
    f is the outcome's distance from its arm's mean, in deviations. Each round earns one gradient
    step on the latest `replay` rounds. With one hidden layer, g has a closed form.
    """

    saved = ("added",)

    inner: Tensor  # W, [K, M, H, F + 1]
    outer: Tensor  # v, [M, H]
    inner_design: Tensor  # U, less the regularisation
    outer_design: Tensor
    past_inputs: Tensor
    past_arms: Tensor
    past_outcomes: Tensor

    def __init__(
        self,
        setup: Setup,
        *,
        width: int = 64,
        regularisation: float = 0.01,
        learning_rate: float = 0.5,
        replay: int = 4096,
    ) -> None:
        super().__init__(setup)
        self.regularisation = positive("model.regularisation", regularisation)
        self.learning_rate = positive("model.learning_rate", learning_rate)
        self.means, self.added = Means(setup), 0
        half, rows = (whole("model.width", width, 2) + 1) // 2, whole("model.replay", replay, 1)
        outcomes, inputs = len(self.targets), self.features + 1
        ones = torch.ones(outcomes, half, dtype=torch.float32)
        # Twin units of opposite sign make the first output 0.
        inner = self.normal(self.arms, outcomes, half, inputs, like=ones)
        self.register_buffer("inner", torch.cat([inner, inner], 2))
        self.register_buffer("outer", torch.cat([ones, -ones], 1))
        self.register_buffer("inner_design", torch.zeros_like(self.inner))
        self.register_buffer("outer_design", torch.zeros_like(self.outer))
        self.register_buffer("past_inputs", ones.new_zeros(rows, inputs))
        self.register_buffer("past_arms", torch.zeros(rows, dtype=torch.int64))
        self.register_buffer("past_outcomes", torch.zeros(rows, outcomes, dtype=torch.float64))

    def _inputs(self, context: Tensor) -> Tensor:
        inputs = torch.cat([context, context.new_ones(len(context), 1)], 1).float()
        return torch.nn.functional.normalize(inputs)

    def _gradients(self, sums: Tensor) -> tuple[Tensor, Tensor]:
        """Of f in v, and in the hidden units' `sums` [..., M, H]."""
        root = math.sqrt(sums.shape[-1])
        return sums.relu() / root, (sums > 0) * self.outer / root

    def _of_every_arm(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self._gradients(torch.einsum("kmhf,nf->nkmh", self.inner, inputs))

    def _of_played(self, inputs: Tensor, arm: Tensor) -> tuple[Tensor, Tensor]:
        by_outer, by_sum = self._gradients(torch.einsum("nmhf,nf->nmh", self.inner[arm], inputs))
        return by_outer, by_sum[..., None] * inputs[:, None, None]

    def _spread(self) -> Tensor:
        each = zip(self.means.measures.spread.tolist(), self.targets, strict=True)
        return self.outer.new_tensor([seen or target.span or 1.0 for seen, target in each])

    def predict(self, context: Tensor) -> Tensor:
        output = (self._of_every_arm(self._inputs(context))[0] * self.outer).sum(3)
        predicted = self.means.predict(context) + output * self._spread()
        return predicted.clamp_(*map(context.new_tensor, self.means.bounds()))

    def uncertainty(self, context: Tensor) -> Tensor:
        inputs, prior = self._inputs(context), self.regularisation
        by_outer, by_sum = self._of_every_arm(inputs)
        reach = torch.einsum("kmhf,nf->nkmh", 1 / (prior + self.inner_design), inputs.square())
        terms = by_outer.square() / (prior + self.outer_design) + by_sum.square() * reach
        return (prior * terms.sum(3)).sqrt() * self._spread()

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        inputs, usual = self._inputs(context), self.means.add(arm, outcomes)
        rows, device = len(self.past_arms), arm.device
        places = (self.added + torch.arange(len(arm), device=device))[-rows:] % rows
        self.past_inputs[places], self.past_arms[places] = inputs[-rows:], arm[-rows:]
        self.past_outcomes[places] = usual[-rows:]
        self.added += len(arm)
        means, spread = usual.new_tensor(self.means.estimates()[0]), self._spread()
        shape = min(len(arm), MOST_STEPS), BATCH
        for batch in torch.randint(min(self.added, rows), shape, generator=self.generator):
            arms = self.past_arms[batch]
            wanted = (self.past_outcomes[batch] - means[arms]).float() / spread
            self._step(self.past_inputs[batch], arms, wanted)
        kept = self.retention(len(arm))
        by_outer, by_inner = self._of_played(inputs, arm)
        self.outer_design.mul_(kept).add_(by_outer.square().sum(0))
        self.inner_design.mul_(kept).index_add_(0, arm, by_inner.square())

    def _step(self, inputs: Tensor, arm: Tensor, wanted: Tensor) -> None:
        by_outer, by_inner = self._of_played(inputs, arm)
        error = (wanted - (by_outer * self.outer).sum(2)).clamp_(-LARGEST_ERROR, LARGEST_ERROR)
        pull = (self.learning_rate / len(arm) * error)[..., None]
        self.outer.add_((pull * by_outer).sum(0))
        self.inner.index_add_(0, arm, pull[..., None] * by_inner)
