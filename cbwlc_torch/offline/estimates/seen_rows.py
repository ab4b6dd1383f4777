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


@dataclass(frozen=True)
class SeenRows:
    """The `fold` of each row that a model was fitted on, by sorted `keys`."""

    keys: Tensor
    fold: Tensor

    @classmethod
    def of(cls, folds: Folds) -> "SeenRows":
        keys, order = torch.from_numpy(_counted(folds.log.hashes(folds.rows[:MOST_ROWS])[1])).sort()
        return cls(keys, folds.fold[order].to(torch.int8))

    def _folds(self, hashes: np.ndarray) -> Tensor:
        keys = torch.from_numpy(_counted(hashes))
        place = torch.searchsorted(self.keys, keys).clamp(max=len(self.keys) - 1)
        return self.fold[place].long().where(self.keys[place] == keys, -1)

    def folds_in(self, env: FileEnv, is_known: bool) -> Tensor | None:
        """The fold of each of the env's usable rows, or -1 for a new row.

        None if no more rows match than would by chance, as coarse ones do; unless it `is_known`
        that some are the same.
        """
        contexts, whole = env.hashes(env.usable_rows)
        fold = self._folds(whole)
        others = np.random.default_rng(0).permutation(whole - contexts)
        found, by_chance = (int((f >= 0).sum()) for f in (fold, self._folds(contexts + others)))
        is_all = found >= 0.999 * max(len(fold), len(self.keys))
        is_many = found >= FEWEST_MATCHES + TIMES_CHANCE * by_chance
        return fold if is_known or is_all or is_many else None
