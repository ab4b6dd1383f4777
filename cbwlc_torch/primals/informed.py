"""The base of primals that go by more than the scores."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from cbwlc_torch.primals.base import Primal


class Situation(NamedTuple):
    """What the scores were made from."""

    context: Tensor  # [n, F]; with candidates, each one's features follow
    predicted: Tensor  # [n, K, M], in the user's units
    prices: Sequence[float]  # for each limit: in reward, for one unit of its resource
    uncertainty: Tensor | None  # [n, K] of the scores, with `uses_uncertainty`


class Informed(Primal):
    """A subclass writes `chances`, which sees the context, the predictions and the prices."""

    @abstractmethod
    def chances(self, scores: Tensor, situation: Situation) -> Tensor:
        """Each arm's chance, [n, K], without changing any state. A score of -inf bars an arm."""

    def probabilities_in(
        self, context: Tensor, predicted: Tensor, prices: Sequence[float], *scored: Tensor
    ) -> Tensor:
        scores, errors = scored[0], scored[1] if len(scored) > 1 else None
        chances = self.chances(scores, Situation(context, predicted, prices, errors))
        return self.floored(chances, scores)

    def choose_in(
        self, context: Tensor, predicted: Tensor, prices: Sequence[float], *scored: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self._drawn_from(self.probabilities_in(context, predicted, prices, *scored))

    def probabilities(self, scores: Tensor, *uncertainty: Tensor) -> Tensor:
        """Outside a game, as in `check_primal`, the situation is all zeros."""
        problem = self.problem
        context = scores.new_zeros(len(scores), problem.width)
        predicted = scores.new_zeros(*scores.shape, len(problem.outcomes))
        prices = [0.0] * len(problem.limits)
        return self.probabilities_in(context, predicted, prices, scores, *uncertainty)
