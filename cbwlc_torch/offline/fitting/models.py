"""A run's model, fitted anew for each fold. Its prediction comes in parts that can be shrunk."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.offline.fitting.glm import main_directions
from cbwlc_torch.offline.fitting.network import Training, output_of
from cbwlc_torch.offline.fitting.staged import StagedModel
from cbwlc_torch.offline.fitting.steps import Binned
from cbwlc_torch.oracles import MLP, Means, Oracle
from cbwlc_torch.oracles.neural.link import Link

SAMPLE_ROWS, SAMPLE_NUMBERS = 200_000, 2**24  # more rows hardly move a linear model
LONGEST_BLOCK, BLOCK_NUMBERS = 65_536, 2**22


class FoldModels(ABC):
    """One model for each fold, of the outcomes in `columns`."""

    # The mean and deviation of the weight that each part is expected to deserve.
    priors: tuple[tuple[float, float], ...] = ((0.5, 0.5),)

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns

    @abstractmethod
    def fitting(self, folds: Folds) -> Iterator[float]:
        """Go on fitting, and yield the share done. The state can be saved at each yield."""

    @abstractmethod
    def parts(self, fold: int, context: Tensor, means: Tensor) -> list[Tensor]:
        """Terms [n, K, M] that the model would add to the arms' `means`."""

    def arm_means(self, folds: Folds, fold: int) -> Tensor | None:
        """[K, M], if the model knows them better than weighting by the propensities does."""
        return None

    def quickly_refitted(self, folds: Folds) -> "FoldModels | None":
        """Those of its parts that take little time, fitted on other `folds`; the others are 0."""
        return None

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Copies(FoldModels):
    """Any oracle: each fold's copy learns the other folds' rows as if they came online."""

    def __init__(self, oracles: Sequence[Oracle], columns: list[int], device: torch.device) -> None:
        super().__init__(columns)
        self.oracles, self.device = list(oracles), device
        self.blocks = [0] * FOLDS  # learned so far

    def fitting(self, folds: Folds) -> Iterator[float]:
        longest = max(1, min(LONGEST_BLOCK, BLOCK_NUMBERS // (folds.log.contexts.width + 1)))
        for fold, oracle in enumerate(self.oracles):
            for index, positions in enumerate(folds.training_positions(fold, longest)):
                if index >= self.blocks[fold]:
                    batch = folds.batch(positions, self.columns)
                    rounds = batch.context, batch.arm, batch.outcomes
                    oracle.learn_with_autograd(*(tensor.to(self.device) for tensor in rounds))
                    self.blocks[fold] += 1
                    yield (fold + int(positions[-1]) / len(folds)) / FOLDS

    def parts(self, fold: int, context: Tensor, means: Tensor) -> list[Tensor]:
        return [self.oracles[fold].predict(context.to(self.device)).float().cpu() - means]

    def state_dict(self) -> dict[str, Any]:
        return {"blocks": self.blocks, "oracles": [o.state_dict() for o in self.oracles]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.blocks = list(state["blocks"])
        for oracle, stored in zip(self.oracles, state["oracles"], strict=True):
            oracle.load_state_dict(stored)


class StagedFit(FoldModels):
    """The default oracle, fitted in stages with the whole log at hand.

    Its linear part is solved by Newton's method, step-shaped effects are added, and its network
    trains with early stopping on held-out rows.
    """

    # For the common linear model, the arms' own, the steps and the network. Ridge has already
    # shrunk the first two, so their weights should be near 1. The others start from 0.
    priors = ((1.0, 0.5), (1.0, 0.5), (0.0, 1.0), (0.0, 1.0))

    def __init__(self, models: Sequence[MLP], columns: list[int]) -> None:
        super().__init__(columns)
        self.models = list(models)
        self.networks = [model.steady_network for model in models]
        self.staged: list[StagedModel] = []
        self.training: Training | None = None
        self.interrupted: dict[str, Any] | None = None  # the state of a training to go on with
        self.is_done = False

    def _directions(self, context: Tensor) -> Tensor | None:
        """What the linear models see: the ordinary features, or their main directions."""
        model = self.models[0]
        if model.plain is None:
            return main_directions(context, model.arms)
        places = model.plain.nonzero()[:, 0]
        main = main_directions(context[:, places], model.arms)
        main = torch.eye(len(places)).float() if main is None else main
        return torch.zeros(context.shape[1], main.shape[1]).float().index_copy_(0, places, main)

    def _link(self, folds: Folds, fold: int) -> Link:
        model, log = self.models[fold], folds.log
        means = Means(model.setup, pooled=model.means.pooled)
        for positions in folds.training_positions(fold, LONGEST_BLOCK):
            rows = folds.rows[positions]
            means.add(log.logged_arm[rows], folds.outcomes(rows)[:, self.columns])
        return Link.of(means, torch.device("cpu"))

    def _staging(self, folds: Folds) -> Iterator[float]:
        if len(self.staged) < FOLDS:
            sample = folds.sample(SAMPLE_ROWS, SAMPLE_NUMBERS, self.columns)
            directions = self._directions(sample.context)
            order = sample.arm.argsort(stable=True)
            binned = Binned(sample.context, order)
            sample = sample.select(order)
            for fold in range(len(self.staged), FOLDS):
                link = self._link(folds, fold)
                self.staged.append(StagedModel.fit(link, sample, fold, directions, binned))
                yield 0.3 * (fold + 1) / FOLDS

    def quickly_refitted(self, folds: Folds) -> "StagedFit":
        other = copy.copy(self)
        other.staged, other.networks = [], []
        list(other._staging(folds))
        return other

    def fitting(self, folds: Folds) -> Iterator[float]:
        yield from self._staging(folds)
        if self.is_done:
            return
        self.training = training = Training(self.models, folds, self.columns)
        if self.interrupted:
            training.load_state_dict(self.interrupted)
        while not training.is_done:
            if training.advance(self.staged):
                for best, learner in zip(self.networks, training.learners, strict=True):
                    best.load_state_dict(copy.deepcopy(learner.steady.state_dict()))
            yield 0.3 + 0.7 * min(1.0, training.steps / training.most)
        self.training, self.interrupted, self.is_done = None, None, True

    def arm_means(self, folds: Folds, fold: int) -> Tensor:
        staged, per_row = self.staged[fold], self.models[0].arms * len(self.columns)
        context = folds.sample(SAMPLE_ROWS, BLOCK_NUMBERS, self.columns, per_row).context
        design = folds.design.select(slice(len(context)))
        return design.weighted(staged.outcomes(staged.logits(context)[1])).mean(0)

    def parts(self, fold: int, context: Tensor, means: Tensor) -> list[Tensor]:
        staged = self.staged[fold]
        logits = staged.logits(context)
        curved = logits[1]
        if self.networks:
            curved = curved + staged.link.gain * output_of(self.networks[fold], context, curved)
        common, own, whole = map(staged.outcomes, (*logits, curved))
        return [common - means, own - common, staged.stepped(context) - common, whole - own]

    def state_dict(self) -> dict[str, Any]:
        return {
            "rungs": [model.to_plain() for model in self.staged],
            "networks": [network.state_dict() for network in self.networks[: len(self.staged)]],
            "training": self.training.state_dict() if self.training else self.interrupted,
            "is_done": self.is_done,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.staged = [StagedModel.from_plain(plain) for plain in state["rungs"]]
        for network, stored in zip(self.networks, state["networks"], strict=False):
            network.load_state_dict(stored)
        self.interrupted, self.is_done = state["training"], state["is_done"]
