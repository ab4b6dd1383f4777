"""What a choice is made from: the oracles as they stand, at fixed prices."""

import math
from typing import NamedTuple

from torch import Tensor

from cbwlc_torch.core.exploration import ColdStart
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.payoff import Payoff
from cbwlc_torch.game.rounds import Request
from cbwlc_torch.oracles import Oracle
from cbwlc_torch.oracles.direct import DirectLagrangian
from cbwlc_torch.primals import Primal


class Snapshot(NamedTuple):
    """The policy of the moment. `Learner.snapshot` makes one."""

    oracle: Oracle | None  # None in a continuous space
    direct: DirectLagrangian | None
    primal: Primal
    payoff: Payoff
    cold_start: ColdStart

    def predict(self, request: Request) -> Tensor:
        """Every arm's outcomes [n, K, M], with the request's known use put in."""
        if self.oracle is None:
            return request.context.new_zeros(len(request.context), 0, 0)
        return self.oracle.problem.completed(self.oracle.predict(request.context), request.known)

    def lagrangian(self, request: Request, predicted: Tensor) -> Tensor:
        """Every arm's score [n, K] from `predicted` outcomes; 0 if the primal uses no oracle."""
        payoff, primal = self.payoff, self.primal
        if not primal.uses_oracles:
            return predicted.new_zeros(predicted.shape[:2])
        slopes = payoff.coefficients(predicted.device)
        scores = self.direct.scores(request.context, slopes) if self.direct else predicted @ slopes
        scores += payoff.offsets(payoff.lowest if primal.from_lowest else payoff.usual, scores)
        if self.cold_start:
            rewards = predicted[..., 0] * payoff.slopes[0] - payoff.usual
            self.cold_start.adjust(scores, rewards, primal.hope)
        if not math.isfinite(sum(scores.tolist()[0]) if len(scores) == 1 else scores.sum().item()):
            raise CbwlcError(
                f"The model predicted NaN or infinity at round {primal.rounds}. "
                "Check the model, or lower model.learning_rate."
            )
        return scores
