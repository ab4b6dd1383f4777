"""EXP3.P (Auer, Cesa-Bianchi, Freund and Schapire), for problems without contexts."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number
from cbwlc_torch.primals.base import Primal, leaders, with_floor


class ExponentialWeights(Primal):
    """Weights over the arms, mixed with the uniform distribution by the share `exploration`.

    An arm that may not be played is credited with what the round brought, as a sleeping expert is.
    Its weight then rests on the rounds in which it was on offer, however few those are.
    """

    uses_oracles = False
    log_weights: Tensor

    def __init__(self, setup: Setup, exploration: float, min_probability: float = 0.0) -> None:
        super().__init__(setup, min_probability=min_probability)
        self.exploration = number("primal.exploration", exploration, 0, 1)
        self._awake: Tensor | None = None
        arms = len(setup.problem.arms)
        self.register_buffer("log_weights", torch.zeros(arms, dtype=torch.float64))

    @with_floor
    def probabilities(self, scores: Tensor) -> Tensor:
        barred = scores.isinf()
        weighted = torch.where(barred, -math.inf, self.log_weights).softmax(-1)
        return weighted.lerp(leaders(barred.double()), self.exploration).to(scores.dtype)

    def learn_among(
        self, arm: Tensor, probability: Tensor, payoff: Tensor, allowed: Tensor | None
    ) -> None:
        self._awake = allowed  # by way of `learn`, which a subclass may have extended
        self.learn(arm, probability, payoff)

    def learn(self, arm: Tensor, probability: Tensor, payoff: Tensor) -> None:
        self.study(arm)
        payoff, allowed, self._awake = payoff.double(), self._awake, None
        gains = torch.zeros_like(self.log_weights).index_add_(0, arm, payoff / probability)
        if allowed is not None:
            gains += payoff @ (~allowed).double()
        self.reweigh(gains, len(arm), allowed)

    @abstractmethod
    def reweigh(self, gains: Tensor, rounds: int, allowed: Tensor | None) -> None:
        """Take in each arm's importance-weighted payoff, summed over `rounds`."""


class Exp3P(ExponentialWeights):
    """Exponential weights with a confidence bonus, for a bound that holds with high probability.

    `exploration` is the share of uniform play; by default the theorem's, for the horizon. `delta`
    is the chance that the bound fails, and a smaller one gives a larger bonus.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        exploration: float | None = None,
        delta: float = 0.05,
        min_probability: float = 0.0,
    ) -> None:
        arms, horizon = len(setup.problem.arms), setup.problem.horizon
        if exploration is None:
            exploration = min(0.6, 2 * math.sqrt(0.6 * arms * math.log(max(arms, 1)) / horizon))
        super().__init__(setup, exploration, min_probability)
        alpha = 2 * math.sqrt(math.log(arms * horizon / number("primal.delta", delta, 1e-300, 1)))
        self.bonus = alpha / math.sqrt(arms * horizon)

    def reweigh(self, gains: Tensor, rounds: int, allowed: Tensor | None) -> None:
        scores = torch.zeros_like(self.log_weights)[None]
        if allowed is None:
            doubt = rounds / self.probabilities(scores)[0].clamp(min=1e-12)
        else:
            chances = self.probabilities(scores.where(allowed, -math.inf)).clamp(min=1e-12)
            # Where an arm sleeps it gets the mean bonus of a play, which is the number awake.
            doubt = chances.reciprocal().where(allowed, allowed.sum(1, keepdim=True)).sum(0)
        self.log_weights += self.exploration / (3 * len(gains)) * (gains + self.bonus * doubt)
        self.log_weights -= self.log_weights.max()
