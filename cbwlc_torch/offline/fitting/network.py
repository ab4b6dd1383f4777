"""The folds' networks, trained side by side on what their linear models leave."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from cbwlc_torch.core.parts import seeded
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.offline.fitting.folds import Batch, Folds
from cbwlc_torch.offline.fitting.staged import StagedModel
from cbwlc_torch.oracles import MLP
from cbwlc_torch.oracles.base import played
from cbwlc_torch.oracles.mlp import ROWS_IN_VIEW
from cbwlc_torch.oracles.neural.batches import STEPS_AT_ONCE, Batches
from cbwlc_torch.oracles.neural.trainer import Trainer

SMALLEST_BATCH, LARGEST_BATCH, ROWS_A_BATCH_ROW = 160, 640, 100
STEPS_AN_EFFORT = 1.5  # so that `model.effort` scales this fit as it does the replay
CHECK_GROWTH, PATIENCE = 1.4, 3
STIFFENING = 4.0  # the factor on weight decay, after a check that found no progress
AVERAGED_SHARE = 1 / 8
CHECKED_ROWS, MOST_NUMBERS = 30_000, 2**24


def output_of(network: nn.Module, context: Tensor, like: Tensor) -> Tensor:
    """In the shape of `like`, [n, K, M], and on the CPU."""
    inputs = context if context.shape[1] else context.new_zeros(len(context), 1)
    return network(inputs.to(next(network.parameters()).device)).cpu().reshape(like.shape)  # type: ignore[no-any-return]


class Training(nn.Module):
    """It goes through every row at least once, and on until the held-out loss stops falling."""

    def __init__(self, models: Sequence[MLP], folds: Folds, columns: list[int]) -> None:
        super().__init__()
        self.folds, self.columns = folds, columns
        self.decay = models[0].weight_decay
        self.learners = [
            Trainer(model.network, model.optimiser_config, model.is_users) for model in models
        ]
        stored = ("network", "steady", "descent", "own_training")
        self.registered = nn.ModuleList(
            nn.ModuleDict({name: getattr(t, name) for name in stored}) for t in self.learners
        )
        per_row = folds.log.contexts.width + models[0].arms * len(columns)
        self.size = min(max(len(folds) // ROWS_A_BATCH_ROW, SMALLEST_BATCH), LARGEST_BATCH)
        self.size = max(FOLDS, min(self.size, MOST_NUMBERS // STEPS_AT_ONCE // per_row))
        self.one_pass = math.ceil(len(folds) / self.size)
        self.most = max(self.one_pass, round(STEPS_AN_EFFORT * models[0].effort))
        self.checked = folds.sample(CHECKED_ROWS, MOST_NUMBERS, columns, per_row)
        self.steps, self.next_check, self.misses = 0, STEPS_AT_ONCE, 0
        self.least_loss: float | None = None

    @property
    def is_done(self) -> bool:
        return self.steps >= (self.one_pass if self.misses >= PATIENCE else self.most)

    def advance(self, staged: Sequence[StagedModel]) -> bool:
        """Take a few steps. Returns whether the averaged networks are now the best yet."""
        count, folds = STEPS_AT_ONCE * self.size, self.folds
        with seeded(folds.seed * 1_000_003 + self.steps, next(self.parameters()).device):
            positions = (
                (self.steps * self.size + torch.arange(count)) % len(folds)
                if self.steps < self.one_pass
                else torch.randint(len(folds), (count,))
            )
            batch = folds.batch(positions, self.columns)
            decay = self.decay / min(len(folds), ROWS_IN_VIEW)
            share = 1 - (1 - 1 / (AVERAGED_SHARE * (self.steps + STEPS_AT_ONCE))) ** STEPS_AT_ONCE
            for fold, learner in enumerate(self.learners):
                learner.train([self._batches(batch, fold, staged[fold])], decay, share)
        self.steps += STEPS_AT_ONCE
        if self.steps < self.next_check and not self.is_done:
            return False
        self.next_check = math.ceil(self.steps * CHECK_GROWTH)
        loss = sum(self._held_out_loss(fold, staged[fold]) for fold in range(FOLDS))
        if self.least_loss is None or loss < self.least_loss:
            self.least_loss, self.misses = loss, 0
            return True
        self.misses += 1
        self.decay *= STIFFENING if self.misses <= PATIENCE else 1
        return False

    def _batches(self, batch: Batch, fold: int, staged: StagedModel) -> Batches:
        rows = (batch.fold != fold).nonzero()[:, 0]
        rounds = batch.context, rows, batch.arm[rows], batch.outcomes[rows].float()
        batches = Batches.of(staged.link, *rounds, STEPS_AT_ONCE, staged.played_logits(batch)[rows])
        return batches.to(next(self.parameters()).device)

    def _held_out_loss(self, fold: int, staged: StagedModel) -> float:
        batch = self.checked.select(self.checked.fold == fold)
        logits = staged.logits(batch.context)[1]
        logits += staged.link.gain * output_of(self.learners[fold].steady, batch.context, logits)
        _, _, precision, _, target = staged.link.for_rounds(batch.arm, batch.outcomes.float())
        return nn.functional.binary_cross_entropy_with_logits(
            played(logits, batch.arm), target, precision, reduction="sum"
        ).item()

    def get_extra_state(self) -> dict[str, Any]:
        names = ("steps", "next_check", "misses", "least_loss", "decay")
        return {name: getattr(self, name) for name in names}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
