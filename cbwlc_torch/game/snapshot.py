"""What a choice is made from: the oracles as they stand, at fixed prices."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from cbwlc_torch.core.parts import tensor_like
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.payoff import Payoff
from cbwlc_torch.game.rounds import Request
from cbwlc_torch.oracles import Oracle
from cbwlc_torch.oracles.direct import DirectLagrangian
from cbwlc_torch.primals import Primal
from cbwlc_torch.primals.optimistic import Optimistic


class NotFinite(CbwlcError):
    """A model has turned to NaN or infinity."""


def _is_finite(values: Tensor) -> bool:
    """For one row, plain floats take a fraction of the time."""
    return math.isfinite(sum(values.tolist()[0]) if len(values) == 1 else values.sum().item())


class Snapshot(NamedTuple):
    """The policy of the moment. `Learner.snapshot` makes one."""

    oracle: Oracle | None  # None in a continuous space
    direct: DirectLagrangian | None
    primal: Primal
    payoff: Payoff
    awaited: Mapping[int, int]  # for each arm, its choices whose reward has not come

    def predict(self, request: Request) -> tuple[Tensor, Tensor | None]:
        """Every arm's outcomes [n, K, M], with the request's known use put in.

        Their standard errors come too, if the oracles have them and the primal wants them.
        """
        oracle, (context, _, known, _) = self.oracle, request
        if oracle is None:
            return context.new_zeros(len(context), 0, 0), None
        is_wanted = self.primal.uses_uncertainty and not self.direct
        predicted, errors = (
            oracle.forecast(context) if is_wanted else (oracle.predict(context), None)
        )
        if errors is not None and known is not None:
            errors = errors * known.isnan().to(errors)
        return oracle.problem.completed(predicted, known), errors

    def lagrangian(self, request: Request, predicted: Tensor) -> Tensor:
        """Every arm's score [n, K] from `predicted` outcomes; 0 if the primal uses no oracle."""
        payoff, primal = self.payoff, self.primal
        if not primal.uses_oracles:
            return predicted.new_zeros(predicted.shape[:2])
        slopes = payoff.coefficients(predicted.device)
        scores = self.direct.scores(request.context, slopes) if self.direct else predicted @ slopes
        scores += payoff.offsets(payoff.lowest if primal.from_lowest else payoff.usual, scores)
        # An arm starts with the highest reward, to get it tried. That hope fades as if its waiting
        # choices were plays, or it would take every round until it reports.
        for arm, choices in self.awaited.items():
            if not (primal.plays_by_arm[arm] or primal.problem.candidate_features):
                hope = predicted[:, arm, 0] * payoff.slopes[0] - payoff.usual
                if primal.problem.objective:  # then `usual` is not the reward's
                    hope = (predicted[:, arm, 0] - predicted[..., 0].amin(1)) * payoff.slopes[0]
                scores[:, arm] -= hope * (1 - 1 / math.sqrt(choices + 1))
        if not _is_finite(scores):
            raise NotFinite(
                f"The model predicted NaN or infinity at round {primal.rounds}. "
                "Check the model, or lower model.learning_rate."
            )
        return scores

    def uncertainty(self, request: Request, scores: Tensor, errors: Tensor | None) -> Tensor:
        """The standard errors [n, K] of the `scores`, from the outcomes' `errors`."""
        slopes = self.payoff.coefficients(scores.device)
        if self.direct:
            errors = self.direct.uncertainty(request.context, slopes)
        elif errors is not None:
            errors = errors * slopes
            # Doubt about a use counts for at most a deviation of the reward. The dearer an arm, the
            # larger that doubt, and finding out must not cost more than it could win.
            errors[..., 1:].clamp_(-1, 1)
            errors = torch.linalg.vector_norm(errors, dim=2)
        errors = self.primal.standard_errors(scores, errors)
        if not _is_finite(errors):
            raise NotFinite(
                f"The model's uncertainty is NaN or infinite at round {self.primal.rounds}."
            )
        if not self.awaited:
            return errors
        # A choice that awaits feedback will add to what is known, as a play has. Beyond one
        # deviation of the reward, a standard error says that the arm's plays have told little.
        growth = [
            self.awaited.get(arm, 0) / (n + 1)
            for arm, n in enumerate(self.primal.plays_by_arm.tolist())
        ]
        if self.primal.problem.candidate_features:  # all rounds teach of all arms
            growth = [sum(self.awaited.values()) / (self.primal.plays_by_arm.sum() + 1)]
        return errors / (errors.clamp(min=1).square() * tensor_like(errors, growth)).add_(1).sqrt_()

    def bonus(self, request: Request, scores: Tensor, errors: Tensor | None) -> Tensor | None:
        """What an optimistic primal will add to the `scores`."""
        if not (isinstance(self.primal, Optimistic) and self.primal.uses_uncertainty):
            return None
        return self.primal.optimism * self.uncertainty(request, scores, errors)

    def for_primal(
        self, request: Request, scores: Tensor, errors: Tensor | None
    ) -> tuple[Tensor, ...]:
        """The arguments of the primal's `probabilities` and `choose`."""
        if not self.primal.uses_uncertainty:
            return (scores,)
        return scores, self.uncertainty(request, scores, errors)
