"""The model that `decide` applies after training on a log: five, each fitted without one fold.

Each is the arms' means, plus as much of each further part as its held-out rows bear out.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.game import textbook
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.offline.fitting.dose_response import DoseResponse
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.offline.fitting.models import Copies, FoldModels, StagedFit
from cbwlc_torch.offline.fitting.regressors import Regressors, pickled, unpickled
from cbwlc_torch.offline.fitting.shrinkage import believed
from cbwlc_torch.offline.fitting.sizes import Sizes
from cbwlc_torch.oracles import MLP, Oracle
from cbwlc_torch.oracles.base import played
from cbwlc_torch.oracles.multi_output import MultiOutput, given

JUDGED_ROWS = 500_000
# Importance weights are clipped at this many times that of uniform logging. Larger ones would add
# more variance than they remove bias.
HEAVIEST_ROW = 3.0
# The sigmoid link makes the differences between arms vary with a row's overall level. Real effects
# often do not, so the prior mean of that term's weight is low.
PROPORTIONAL_EFFECTS = 0.2
CHUNK_NUMBERS = 2**21
# An arm is planned with if it has this many rows or clusters, or this part of an even share.
ENOUGH_ROWS, ENOUGH_SHARE = 30, 0.2
# On a log this small, which rows share a fold moves the weights. So they are averaged over splits.
SMALL_LOG, SPLITS = 10_000, 3


@dataclass(frozen=True)
class Overrides:
    """What takes the place of the recipe's oracle: the user's `regressors`, by outcome; and a
    dose-response model, where the arms are these `doses`."""

    regressors: Mapping[str, Any] = field(default_factory=dict)
    doses: list[float] | None = None

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Overrides":
        stored = state.get("regressors")
        return cls({} if stored is None else unpickled(stored), state.get("doses"))


class FinalModel:
    """Predicts every arm's outcomes from a whole log, by one model for each fold.

    The models are the oracle that `recipe` builds for `problem`, seeded from `seed` and trained on
    `device`. Run `fitting` to its end, or load a state, before predicting.
    """

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        seed: int,
        overrides: Overrides,
        device: torch.device | None = None,
    ) -> None:
        self.overrides = overrides
        self.problem, self.device = problem, device or torch.device("cpu")
        oracles = [recipe.oracle(problem, FOLDS * seed + k).to(self.device) for k in range(FOLDS)]
        self.members = self._members(oracles)
        self.is_logged = torch.ones(len(problem.arms), dtype=torch.bool)
        self.means = torch.zeros(FOLDS, len(problem.arms), len(problem.outcomes)).float()
        self.ends = torch.zeros(2, *self.means.shape[1:]).float()
        # For each member, [folds + 1, parts, M]: judged without each fold, and last on all.
        self.weights: list[Tensor] = []
        self.sizes: dict[int, Sizes] = {}  # for the columns whose members learn only "whether"
        self.known, self.is_known = given(problem, problem.outcomes)

    def _members(self, oracles: list[Oracle]) -> list[FoldModels]:
        banks = [oracle for oracle in oracles if isinstance(oracle, MultiOutput)]
        if not banks:
            return [Copies(oracles, list(range(len(self.problem.outcomes))), self.device)]
        own, names = self.overrides.regressors, [o.name for o in self.problem.outcomes]
        members: list[FoldModels] = []
        for index, columns in enumerate(banks[0].columns):
            copies = [bank.members[index] for bank in banks]
            ours = [m for m in copies if isinstance(m, MLP) and type(m) in (MLP, textbook.MLP)]
            if names[columns[0]] in own:
                members.append(Regressors(own[names[columns[0]]], self.problem, columns[0]))
            elif ours and self.overrides.doses and not ours[0].is_users:
                members.append(DoseResponse(self.overrides.doses, columns))
            else:
                members.append(
                    StagedFit(ours, columns) if ours else Copies(copies, columns, self.device)
                )
        return members

    def fitting(self, folds: Folds) -> Iterator[float]:
        """Go on fitting, and yield the share done. The state can be saved at each yield."""
        ours = [m for m in self.members if isinstance(m, StagedFit | DoseResponse)]
        found = ((column, Sizes.of(folds, column)) for m in ours for column in m.columns)
        self.sizes = {column: sizes for column, sizes in found if sizes}
        bases = {column: sizes.base for column, sizes in self.sizes.items()}
        folds = Folds(folds.log, folds.seed, bases) if bases else folds
        for index, member in enumerate(self.members):
            for share in member.fitting(folds):
                yield (index + share) / len(self.members)
        self._measure(folds)
        for member, fold in itertools.product(self.members, range(FOLDS)):
            if (means := member.arm_means(folds, fold)) is not None:
                self.means[fold][:, member.columns] = means
        self.weights = [self._judge(m, folds, self.means[..., m.columns]) for m in self.members]
        if len(folds) <= SMALL_LOG:
            for member, weights in zip(self.members, self.weights, strict=True):
                self._average_over_splits(member, weights[FOLDS], folds)

    def _average_over_splits(self, member: FoldModels, weights: Tensor, folds: Folds) -> None:
        """Changes the `weights` [S, M] that new rows get. A fold's own must not see its rows."""
        found = [weights]
        for split in range(1, SPLITS):
            other = Folds(folds.log, folds.seed + split * 1_000_003, folds.bases)
            if (refitted := member.quickly_refitted(other)) is None:
                return
            means: Any = [refitted.arm_means(other, fold) for fold in range(FOLDS)]
            found.append(self._judge(refitted, other, torch.stack(means))[FOLDS])
        is_refitted = torch.tensor([mean > 0 for mean, _ in member.priors * 2])
        weights[is_refitted] = torch.stack(found).mean(0)[is_refitted]

    def _measure(self, folds: Folds) -> None:
        """Each arm's range; and its mean without each fold, had it been played in every row."""
        log, arms = folds.log, len(self.problem.arms)
        arm, weight = log.logged_arm[folds.rows], folds.weight / log.chance[folds.rows]
        cluster = folds.design.cluster
        draws = arm if cluster is None else (cluster * arms + arm).unique() % arms
        enough = min(ENOUGH_ROWS, ENOUGH_SHARE * len(draws) / arms)
        self.is_logged, cell = draws.bincount(minlength=arms) >= enough, folds.fold * arms + arm

        def without_each_fold(values: Tensor) -> Tensor:
            sums = cell.bincount(values, FOLDS * arms).view(FOLDS, arms)
            return sums.sum(0) - sums

        mass, outcomes = without_each_fold(weight), folds.outcomes(folds.rows)
        for column, values in enumerate(outcomes.T):
            sums = without_each_fold(weight * values)
            overall = sums.sum(1, keepdim=True) / mass.sum(1, keepdim=True)
            self.means[..., column] = torch.where(mass > 1e-6, sums / mass, overall)
            for end, how in zip(self.ends, ("amin", "amax"), strict=True):
                every = values.new_full((arms,), getattr(values, how)().item())
                own = every.scatter_reduce(0, arm, values, how, include_self=False)
                end[:, column] = own if column and self.problem.arm_features is None else every

    def _terms(self, member: FoldModels, fold: int, context: Tensor, means: Tensor) -> Tensor:
        """[S, n, K, M]: each part's mean over the arms, and then each part less that mean.

        They get separate weights. With one, a strong effect that all arms share would earn a high
        weight for noisy differences between the arms as well.
        """
        columns = member.columns
        parts = member.parts(fold, context, means)
        whole = torch.stack(parts) * ~self.is_known[:, columns]
        # Only the reward has a level: arms' uses can differ a thousandfold, so their mean misleads.
        levels = whole.mean(2, keepdim=True) * torch.tensor([column == 0 for column in columns])
        return torch.cat([levels.expand_as(whole), whole - levels])

    def _chunk_rows(self) -> int:
        return max(1, CHUNK_NUMBERS // (self.problem.features + self.means[0].numel() + 32))

    def _judge(self, member: FoldModels, folds: Folds, means: Tensor) -> Tensor:
        """The weights [folds + 1, S, M] of a member's terms, by regression on held-out rows.

        `means` are each fold's, [folds, K, M].
        """
        found, count = [], min(len(folds), JUDGED_ROWS)
        for fold in range(FOLDS):
            for positions in (folds.fold[:count] == fold).nonzero()[:, 0].split(self._chunk_rows()):
                batch = folds.batch(positions, member.columns)
                terms = torch.stack(
                    [
                        played(t, batch.arm)
                        for t in self._terms(member, fold, batch.context, means[fold])
                    ],
                    2,
                )
                residual = batch.outcomes - means[fold][batch.arm]
                found.append((terms.double(), residual, batch.arm, batch.fold, positions))
        terms, residual, arm, fold_of, positions = map(torch.cat, zip(*found, strict=True))
        evenness = 1 / folds.log.chance[folds.rows[positions]] / len(self.problem.arms)
        cluster = folds.design.select(positions).cluster
        weights = np.zeros((FOLDS + 1, terms.shape[2], len(member.columns)))
        for index, column in enumerate(member.columns):
            weight = evenness.clamp(max=HEAVIEST_ROW) * ~self.is_known[arm, column]
            weight = weight * folds.weight[positions]
            if column:
                variance = arm.bincount(residual[:, index] ** 2) / arm.bincount().clamp(min=1)
                weight = torch.where(variance[arm] > 0, weight / variance[arm], 0)
            prior = np.array(member.priors * 2).T
            if not column and isinstance(member, StagedFit):
                prior[0, len(member.priors)] = PROPORTIONAL_EFFECTS
            for fold in range(FOLDS + 1):
                rows = fold_of != fold
                parts, left = terms[rows, index].numpy(), residual[rows, index].numpy()
                own = None if cluster is None else cluster[rows].numpy()
                weights[fold, :, index] = believed(parts, left, weight[rows].numpy(), prior, own)
        return torch.from_numpy(weights).float()

    def _predict(self, context: Tensor, fold: int, judged_without: int) -> Tensor:
        predicted = self.means[fold].repeat(len(context), 1, 1)
        for member, weights in zip(self.members, self.weights, strict=True):
            terms = self._terms(member, fold, context, self.means[fold][:, member.columns])
            predicted[..., member.columns] += (terms * weights[judged_without][:, None, None]).sum(
                0
            )
        predicted.clamp_(*self.ends)
        for column, sizes in self.sizes.items():
            predicted[..., column] = sizes.expected(predicted[..., column], context, fold)
        return torch.where(self.is_known, self.known, predicted)

    def held_out(self, context: Tensor, fold: int) -> Tensor:
        """Outcomes [n, K, M] for rows of `fold`, by the model that has not seen them."""
        parts = context.split(self._chunk_rows())
        return torch.cat([self._predict(part, fold, fold) for part in parts])

    def predict(self, context: Tensor) -> Tensor:
        """Outcomes [n, K, M] for new rows: the mean of the five."""
        return torch.cat(
            [
                torch.stack([self._predict(part, fold, FOLDS) for fold in range(FOLDS)]).mean(0)
                for part in context.split(self._chunk_rows())
            ]
        )

    @property
    def unsupported_arms(self) -> list[str]:
        """Too little is known of an arm that the log hardly played, unless its features tell."""
        is_sure = self.is_logged | self.is_known.all(1) | (self.problem.arm_features is not None)
        return [arm for arm, sure in zip(self.problem.arms, is_sure, strict=True) if not sure]

    def on_offer(self, available: Tensor | None, rows: int) -> Tensor | None:
        """Without the `unsupported_arms`, in each row that has any other."""
        if self.is_logged.all() or self.problem.arm_features is not None:
            return available
        sure = self.is_logged | self.is_known.all(1)
        if available is None:
            return sure.expand(rows, -1)
        return torch.where((available & sure).any(1, keepdim=True), available & sure, available)

    def state_dict(self) -> dict[str, Any]:
        return {
            "members": [member.state_dict() for member in self.members],
            "means": self.means,
            "ends": self.ends,
            "is_logged": self.is_logged,
            "weights": self.weights,
            "sizes": {column: dict(vars(sizes)) for column, sizes in self.sizes.items()},
            "doses": self.overrides.doses,
            "regressors": pickled(own) if (own := self.overrides.regressors) else None,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for member, stored in zip(self.members, state["members"], strict=True):
            member.load_state_dict(stored)
        self.means, self.ends, self.weights = state["means"], state["ends"], state["weights"]
        self.is_logged = state["is_logged"]
        self.sizes = {column: Sizes(**own) for column, own in state.get("sizes", {}).items()}
