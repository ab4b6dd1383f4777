"""EXP3.S (Auer, Cesa-Bianchi, Freund and Schapire), for a best arm that switches."""

import math

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number
from cbwlc_torch.primals.exp3p import ExponentialWeights


class Exp3S(ExponentialWeights):
    """Exponential weights that hand every arm the share e `alpha` / K of the total each round.

    `alpha` is 1 / T by default. `exploration` is the share of uniform play; by default the
    theorem's, for the horizon and `setup.switches`.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        exploration: float | None = None,
        alpha: float | None = None,
        min_probability: float = 0.0,
    ) -> None:
        arms, horizon = len(setup.problem.arms), setup.problem.horizon
        if exploration is None:
            size = ((setup.switches or 0) + 1) * math.log(max(arms, 1) * horizon) + math.e
            exploration = min(1.0, math.sqrt(arms * size / ((math.e - 1) * horizon)))
        super().__init__(setup, exploration, min_probability)
        self.alpha = 1 / horizon if alpha is None else number("primal.alpha", alpha, 0, 1)

    def reweigh(self, gains: Tensor, rounds: int, allowed: Tensor | None) -> None:
        step = self.exploration / len(gains) * gains
        shared = self.log_weights.new_tensor(rounds * math.e * self.alpha / len(gains)).log()
        self.log_weights.copy_((self.log_weights.log_softmax(0) + step).logaddexp(shared))
