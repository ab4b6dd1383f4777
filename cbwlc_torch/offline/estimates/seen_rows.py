"""Knowing a log's rows again, in any file and any order, so that no model scores its own."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.envs.files import FileEnv
from cbwlc_torch.offline.fitting.folds import Folds

MOST_ROWS = 10**6  # a model of more rows than these hardly recalls any
FEWEST_MATCHES, TIMES_CHANCE = 10, 3


def _counted(hashes: np.ndarray) -> np.ndarray:
    """Distinct keys, so that the third of some equal rows matches the third."""
    order = hashes.argsort(kind="stable")
    repeats = np.empty_like(hashes)
    repeats[order] = np.arange(len(order)) - np.searchsorted(hashes[order], hashes[order])
    return np.asarray(hashes * 1_000_003 + repeats)


def _looked_up(keys: Tensor, fold: Tensor, wanted: np.ndarray) -> Tensor:
    """The `fold` at each `wanted` one of the sorted `keys`, or -1."""
    if not len(keys):
        return torch.full((len(wanted),), -1)
    place = torch.searchsorted(keys, torch.from_numpy(wanted)).clamp(max=len(keys) - 1)
    return fold[place].long().where(keys[place] == torch.from_numpy(wanted), -1)


@dataclass(frozen=True)
class SeenRows:
    """The fold of each row that a model was fitted on, by sorted hashes."""

    keys: Tensor  # of whole rows
    fold: Tensor
    contexts: Tensor  # of those that only one row had
    context_fold: Tensor
    by_chance: float  # that a new row has one of those contexts (Good and Turing)

    @classmethod
    def of(cls, folds: Folds) -> "SeenRows":
        contexts, whole = folds.log.hashes(folds.rows[:MOST_ROWS])
        keys, order = torch.from_numpy(_counted(whole)).sort()
        distinct, first, counts = np.unique(contexts, return_index=True, return_counts=True)
        fold, is_single = folds.fold.to(torch.int8), counts == 1
        singles = torch.from_numpy(distinct[is_single]), fold[first[is_single]]
        return cls(keys, fold[order], *singles, float(2 * (counts == 2).sum() / len(whole)))

    def folds_in(self, env: FileEnv, is_known: bool) -> Tensor | None:
        """The fold of each of the env's usable rows, or -1 for a new row.

        None if no more rows match than would by chance, as coarse ones do; unless it `is_known`
        that some are the same.
        """
        contexts, whole = env.hashes(env.usable_rows)
        others = contexts + np.random.default_rng(0).permutation(whole - contexts)
        fold, shuffled = (_looked_up(self.keys, self.fold, _counted(h)) for h in (whole, others))
        by_context = _looked_up(self.contexts, self.context_fold, contexts)
        found, by_chance, alike = (int((f >= 0).sum()) for f in (fold, shuffled, by_context))
        if alike >= FEWEST_MATCHES + TIMES_CHANCE * self.by_chance * len(fold):
            return fold.where(fold >= 0, by_context)  # the outcomes may have been rounded since
        is_all = found >= 0.999 * max(len(fold), len(self.keys))
        is_many = found >= FEWEST_MATCHES + TIMES_CHANCE * by_chance
        is_part = alike >= 5 * FEWEST_MATCHES and bool((fold >= 0)[by_context >= 0].all())
        return fold if is_known or is_all or is_many or is_part else None
