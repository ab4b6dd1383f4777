"""A network's last hidden layer as the features of an exact ridge regression."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number
from cbwlc_torch.oracles.base import Oracle
from cbwlc_torch.oracles.mlp import MLP
from cbwlc_torch.oracles.neural.frozen import remembered_layers, remembering
from cbwlc_torch.oracles.neural.networks import Perceptron
from cbwlc_torch.oracles.ridge import Ridge

REFIT_GROWTH = 1.1


class NeuralLinear(Oracle):
    """The `MLP` oracle learns features; predictions are a ridge fit on them and the context.

    The features stay frozen while the fit takes in new rounds. Each time the data have grown by a
    tenth, they are renewed and the fit is made again from the replay.
    """

    saved = ("since_refit", "is_centred")

    def __init__(
        self,
        setup: Setup,
        *,
        hidden: Sequence[int] = (64,),
        network: Callable[[int, int], nn.Module] | None = None,
        regularisation: float = 1.0,
        learning_rate: float = 0.008,
        replay: int = 65_536,
    ) -> None:
        super().__init__(setup)
        self.teacher = MLP(
            setup,
            hidden=hidden,
            network=network,
            learning_rate=learning_rate,
            replay=replay,
            neighbours=0,
            track_errors=False,
        )
        self.frozen = remembering(copy.deepcopy(self.teacher.steady_network))
        width = self._design(torch.zeros(1, self.features).float()).shape[1]
        penalty = number("model.regularisation", regularisation, 0)
        self.ridge = Ridge(width, self.arms, len(self.targets), penalty, setup.problem.arm_features)
        self.since_refit = 0
        self.is_centred = True  # on the arms' means; a fit of format 1 is so from its next refit

    def _design(self, context: Tensor) -> Tensor:
        if not self.features:
            return context
        plain = self.teacher.plain  # raw inputs are left to the network
        own = context if plain is None else context[:, plain.nonzero()[:, 0]]
        return torch.cat([own, self._learned_features(context)], 1)

    def _learned_features(self, context: Tensor) -> Tensor:
        """What the network's last linear layer is given; without one, its outputs."""
        if isinstance(self.frozen, Perceptron):
            return self.frozen.embed(context)
        given, skipped = list[Tensor](), remembered_layers(self.frozen)
        with contextlib.ExitStack() as hooks:
            layers = (m for m in self.frozen.modules() if m not in skipped)
            for layer in (m for m in layers if isinstance(m, nn.Linear)):
                hooks.enter_context(
                    layer.register_forward_pre_hook(lambda _, x: given.append(x[0]))
                )
            given.insert(0, self.frozen(context))
        return given[-1].reshape(len(context), -1)

    def train(self, mode: bool = True) -> Self:
        """Its features never drop out, whatever a caller's mode."""
        self.training = mode
        return self

    def predict(self, context: Tensor) -> Tensor:
        means = self.teacher.means
        centre, level = (self.is_centred * m for m in (means.measures.mean, means.estimates()[0]))
        predicted = self.ridge.fitted(self._design(context), centre).add_(context.new_tensor(level))
        return predicted.clamp_(*map(context.new_tensor, means.bounds()))

    def uncertainty(self, context: Tensor) -> Tensor:
        leverage = self.ridge.leverage(self._design(context))
        return self.ridge.uncertainty(leverage, self.teacher.means)

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        self.teacher.learn(context, arm, outcomes)
        self._fit(context, arm, outcomes)

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        self.teacher.learn_part(context, arm, outcomes, new)
        if not outcomes.isnan().any():
            self._fit(context, arm, outcomes)

    def _fit(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        self.since_refit += len(arm)
        replay, kept = self.teacher.replay, self.retention(len(arm))
        if self.since_refit >= (REFIT_GROWTH - 1) * min(replay.added, 4 * replay.capacity):
            self.frozen.load_state_dict(self.teacher.steady_network.state_dict())
            (context, arm, outcomes), kept = replay.latest(len(replay)), 0.0
            self.since_refit, self.is_centred = 0, True
        seen, rows = self.teacher.means.measures, self.teacher.means.rows(arm)
        low, high, mean = (
            outcomes.new_tensor(part[rows]) for part in (seen.low, seen.high, seen.mean)
        )
        usual = outcomes.clamp(low, high).where(~outcomes.isnan() & (low <= high), mean)
        self.ridge.add(self._design(context), arm, usual, kept)
