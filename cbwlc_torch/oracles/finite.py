"""Vovk's aggregating algorithm for squared error, over a finite class of functions."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import CbwlcError, number, whole
from cbwlc_torch.oracles.base import Oracle

MIXABILITY = 2.0  # of squared error on [0, 1]


def substitute(log_weights: Tensor, advice: Tensor) -> Tensor:
    """Vovk's prediction from `advice` in [0, 1]; the experts run along the last axis.

    It is 1/2 + (g(0) - g(1)) / 2, with g(y) = -log sum w exp(-2 (advice - y)^2) / 2.
    """
    at_zero = (log_weights - MIXABILITY * advice.square()).logsumexp(-1)
    at_one = (log_weights - MIXABILITY * (1 - advice).square()).logsumexp(-1)
    return (0.5 + (at_one - at_zero) / (2 * MIXABILITY)).clamp(0, 1)


class Finite(Oracle):
    """Aggregates `functions`, which maps contexts [n, F] to every function's values [n, K, M, N].

    Values are in the user's units; M may be 1 if all outcomes share the class. Without
    `functions` the class holds every assignment of one of `levels` even constants to each arm.

    With `share` above 0 it aggregates switching sequences of functions, whose posterior is kept
    exactly by passing that share of the weight round after each round.
    """

    log_weights: Tensor  # [K or 1, M, N]
    low: Tensor  # [M]
    span: Tensor

    def __init__(
        self,
        setup: Setup,
        *,
        functions: Callable[[Tensor], Tensor] | None = None,
        levels: int = 21,
        share: float | None = None,
    ) -> None:
        super().__init__(setup)
        self.functions = functions
        ranges = torch.tensor([target.known_range("model=finite") for target in self.targets])
        self.register_buffer("low", ranges[:, 0].float(), persistent=False)
        span = (ranges[:, 1] - ranges[:, 0]).float().clamp(min=1e-30)
        self.register_buffer("span", span, persistent=False)
        if share is None:
            drifts = setup.memory is not None
            share = min(1.0, (setup.switches or drifts) / setup.problem.horizon)
        self.share = number("model.share", share, 0, 1)
        # The class of constants is a product over arms, so each arm's factor is weighed alone.
        shape = [self.arms, len(self.targets), whole("model.levels", levels, 2)]
        if functions is not None:
            values = functions(torch.zeros(1, self.features).float())
            if (
                values.ndim != 4
                or values.shape[1] != self.arms
                or values.shape[2] not in (1, shape[1])
            ):
                raise CbwlcError(
                    f"model.functions must give [rows, {self.arms} arms, {shape[1]} outcomes, "
                    f"functions], not {list(values.shape)}."
                )
            shape = [1, shape[1], values.shape[3]]
        self.register_buffer("log_weights", torch.zeros(shape, dtype=torch.float64).log_softmax(2))

    def _advice(self, context: Tensor) -> Tensor:
        """Every function's values on [0, 1], broadcastable to [n, K, M, N]."""
        if self.functions is None:
            levels = self.log_weights.shape[2]
            return torch.linspace(0, 1, levels, device=context.device).float().view(1, 1, 1, -1)
        return ((self.functions(context) - self.low[:, None]) / self.span[:, None]).clamp(0, 1)

    def predict(self, context: Tensor) -> Tensor:
        shares = substitute(self.log_weights, self._advice(context)).float()
        return (self.low + self.span * shares).expand(len(context), self.arms, -1)

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        advice = self._advice(context).expand(len(arm), self.arms, -1, -1)
        advice = advice[torch.arange(len(arm), device=arm.device), arm]
        target = ((outcomes - self.low) / self.span).clamp(0, 1)
        loss = (advice - target[..., None]).double().square()
        owner = arm if self.functions is None else torch.zeros_like(arm)
        log_weights = self.log_weights.index_add(0, owner, loss, alpha=-MIXABILITY).log_softmax(2)
        if self.share:
            kept = (1 - self.share) ** len(arm)
            log_weights = (kept * log_weights.exp() + (1 - kept) / log_weights.shape[2]).log()
        self.log_weights.copy_(log_weights)

    def capacity(self) -> float:
        factors, _, size = self.log_weights.shape
        switches = self.setup.switches or 0
        timing = switches * math.log(self.problem.horizon)
        return factors * ((switches + 1) * math.log(size) + timing) / MIXABILITY
