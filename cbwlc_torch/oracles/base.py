"""Online regression oracles: they predict outcomes from the context, for every arm."""

import math
from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.oracles.autograd import lenient_autograd

SHARE_OF_PAST = 1 / 20  # so few new rounds are too little data to matter to an oracle


class Oracle(Part, ABC):
    """Predicts the M outcomes in `self.targets`, in the user's units.

    One instance serves several outcomes so that they share one batched product. `setup`
    holds the problem. In a subclass's `learn`, `loss.backward()` and updates in place both work.
    """

    predicts_while_learning = False  # whether one thread may predict while another learns

    keeps_graphs = False  # whether it differentiates, so that `learn` may leave a graph behind

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.targets = setup.targets or setup.problem.outcomes
        self.arms = len(setup.problem.arms)
        self.features = setup.problem.features
        # By arm, whether an abrupt change in its reward was a fall. The learner takes these.
        self.reward_changes: dict[int, bool] = {}

    @abstractmethod
    def predict(self, context: Tensor) -> Tensor:
        """Expected outcomes [n, K, M] for contexts [n, F], without changing any state."""

    def uncertainty(self, context: Tensor) -> Tensor | None:
        """The standard error of each prediction, [n, K, M], without changing any state.

        None unless overridden, and the game then goes by how often each arm was played.
        """
        return None

    def forecast(self, context: Tensor) -> tuple[Tensor, Tensor | None]:
        """What a game chooses by: `predict` and `uncertainty` together.

        An override may leave out a doubt that all arms share, which is no reason to try any one.
        """
        return self.predict(context), self.uncertainty(context)

    def forecast_arrays(self, contexts: np.ndarray) -> np.ndarray | None:
        """Both parts of `forecast`, [2, n, K, M], if it has a twin that needs no tensors."""
        return None

    def predicts_as(self, parent: type["Oracle"]) -> bool:
        """Whether that class's own `forecast` would pass over nothing that a subclass wrote."""
        own = type(self)
        return own.predict is parent.predict and own.uncertainty is parent.uncertainty

    @abstractmethod
    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        """Take in contexts [n, F], played arms [n] and their outcomes [n, M]."""

    def learn_with_autograd(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        """What a game calls: `learn`, so that `loss.backward()` works in a user's own."""
        if self.learn.__module__.startswith(__package__):
            self.learn(context, arm, outcomes)
        else:
            with lenient_autograd(self):
                self.learn(context, arm, outcomes)

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        """Take in rounds whose outcomes come one by one, as a cost before its reward.

        `outcomes` is NaN where still unknown, and `new` [M] marks what has not been given before.
        Unless overridden, a round is learned once it is whole.
        """
        if not outcomes.isnan().any():
            self.learn_with_autograd(context, arm, outcomes)

    def capacity(self) -> float:
        """The paper's U_0, for preset=paper. Unless overridden, a linear class's: b log(T / b)."""
        shared = self.problem.arm_features
        size = (self.features + 1) * (self.arms if shared is None else shared.shape[1] + 1)
        return ((self.setup.switches or 0) + 1) * size * math.log1p(self.problem.horizon / size)

    def retention(self, rounds: int) -> float:
        """The share of what is known that outlasts `rounds` more rounds."""
        return math.exp(-rounds / self.setup.memory) if self.setup.memory else 1.0


def played(predicted: Tensor, arm: Tensor) -> Tensor:
    """From every arm's outcomes [n, K, M], the played arms' [n, M]."""
    return predicted.gather(1, arm.view(-1, 1, 1).expand(-1, 1, predicted.shape[2])).squeeze(1)
