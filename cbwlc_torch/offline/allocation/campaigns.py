"""How far the model is off for each campaign, by the held-out rows in which it was played.

An error that cancels over all rows can still break one campaign's bound. Its ratio of true to
predicted outcome has a gamma prior, and its rows count as Poisson events of their usual size.

The prior is as wide as campaigns differ. Their residuals would show too little, since the model has
seen each campaign's other rows.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaincinv
from torch import Tensor

from cbwlc_torch.core.limits import MOST_GROUPS, Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv, Population
from cbwlc_torch.envs.candidates import is_candidates_own
from cbwlc_torch.envs.groups import groups_in
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.oracles.base import played
from cbwlc_torch.tables.candidates import ID, PREFIX
from cbwlc_torch.tables.encoding.columns import Category
from cbwlc_torch.tables.table import loose

LIKELY_ERROR = 0.25  # of the predicted use; a correction that is less sure than this is shrunk
FEWEST_MISSED = 5  # events that were to be expected; none comes by a chance of under 1%
MOST_COLUMNS, MOST_CELLS = 16, 6 * 10**6  # of labels, for columns that no limit of the run names
# By column: its values' marks [G], and which of them each held-out row's candidates have [n, K].
Labels = Mapping[str, tuple[Tensor, Tensor]]


def _key(column: str) -> str:
    return ID if column == ID else loose(column.removeprefix(PREFIX))


def _marks(names: Iterable[str]) -> list[int]:
    return [zlib.crc32(name.encode(errors="replace")) for name in names]


def labels_of(log: LoggedEnv, held_out: OutOfFold) -> Labels:
    """`decide` may be given a limit on any column. Those of the run's own limits come first."""
    if (long := log.long) is None or held_out.row is None or not log.problem.candidate_features:
        return {}
    ids, limited = held_out.row.numpy(), {_key(limit.per) for limit in log.problem.group_limits}
    cells = long.cells(held_out.expected.shape[1])[ids]
    table, labels = long.table.take(cells.ravel()), {}
    counts = {
        c: table.text(c).n_unique() for c in table.named_columns if is_candidates_own(long, c)
    }
    # A campaign has more values than a flag, and comes again as a measurement does not.
    columns = sorted(
        counts, key=lambda c: (_key(c) not in limited, counts[c] > len(ids), -counts[c])
    )
    for column in columns[: max(len(limited), min(MOST_COLUMNS, MOST_CELLS // cells.size))]:
        if counts[column] <= MOST_GROUPS:
            numbers, names = groups_in(Category.read(table, column))
            own = torch.tensor(numbers, dtype=torch.int32).view(cells.shape)
            for key in {_key(column), *[ID] * (column == long.arm)}:
                labels[key] = torch.tensor(_marks(names)), own
    return labels


class Ratios(NamedTuple):
    """For each campaign, its true outcome over the prediction, relative to all campaigns'."""

    mean: np.ndarray
    shape: np.ndarray  # of its gamma distribution

    @classmethod
    def of(
        cls,
        count: int,
        campaign: np.ndarray,
        outcomes: np.ndarray,
        predicted: np.ndarray,
        weight: np.ndarray,
    ) -> "Ratios":
        """For `count` campaigns, from rows that have their numbers. One without has the prior."""
        parts = weight, weight * outcomes, (weight * outcomes) ** 2, weight * predicted
        rows, total, squares, foreseen = (np.bincount(campaign, part, count) for part in parts)
        if not (total.sum() > 0 and foreseen.sum() > 0):
            return cls(np.ones(len(rows)), np.full(len(rows), LIKELY_ERROR**-2))
        # Where no event has come yet, a high prediction may mean large ones and not many.
        dearer = foreseen / rows.clip(1e-300) / (foreseen.sum() / rows.sum())
        size = squares.sum() / total.sum() * dearer.clip(1)
        np.divide(squares, total, out=size, where=total > 0)
        events = total.clip(0) / size
        expected = foreseen.clip(0) * total.sum() / foreseen.sum() / size
        prior = 1 / _variance_between(events, rows * total.sum() / rows.sum() / size)
        return cls((prior + events) / (prior + expected), prior + events)

    def reach(self, sign: int, confidence: float) -> np.ndarray:
        """In logarithms: how far above the prediction it may lie, or with a `sign` of -1 below."""
        quantile = gammaincinv(self.shape, 0.5 + sign * (confidence - 0.5)) / self.shape
        return (sign * np.log(self.mean * quantile)).clip(0)  # type: ignore[no-any-return]


Own = dict[Limit, tuple[Sequence[str], Ratios]]  # the campaigns' names, and their remaining errors


def corrected_by_campaign(
    problem: Problem, population: Population, held_out: OutOfFold, labels: Labels
) -> tuple[Population, OutOfFold, Own]:
    """With each use that is limited by campaign corrected, and the residuals that this leaves.

    The reward is left as it is, since noise in its ratios would spoil the choices.
    """
    arm, own = held_out.arm, Own()
    logged = played(held_out.expected, arm) + held_out.residual
    weight = held_out.design.weighted(torch.ones_like(logged[:, 0]))
    for place, limit in enumerate(problem.group_limits):
        outcome = problem.outcomes[column := problem.column(limit)]
        is_factor = outcome.is_learned and (outcome.low or 0) >= 0
        if not (is_factor and problem.is_by_candidate(limit) and _key(limit.per) in labels):
            continue
        (marks, campaigns), names = labels[_key(limit.per)], population.group_names[place]
        numbers = {mark: number for number, mark in enumerate(marks.tolist())}
        campaign = played(campaigns[..., None], arm)[:, 0]
        rows = campaign, logged[:, column], played(held_out.expected, arm)[:, column], weight
        mean, shape = Ratios.of(len(marks) + 1, *(t.numpy() for t in rows))  # the last is any new
        blank = numbers.get(_marks([""])[0], -1)
        if column and _are_free(logged[:, column], campaign == blank):
            mean[blank] = 0
        places = [numbers.get(mark, -1) for mark in _marks(names)]
        own[limit] = names, Ratios(np.ones(len(names)) if column else mean[places], shape[places])
        if column:
            assert population.groups is not None
            groups = population.groups[:, place].reshape(len(population.outcomes), -1)
            outcomes = _scaled(population.outcomes, column, torch.from_numpy(mean[places])[groups])
            expected = _scaled(held_out.expected, column, torch.from_numpy(mean)[campaigns])
            population = replace(population, outcomes=outcomes)
            held_out = replace(held_out, expected=expected, residual=logged - played(expected, arm))
    return population, held_out, own


def _are_free(uses: Tensor, is_groupless: Tensor) -> bool:
    """Candidates without a group are blanks if they used nothing, and that cannot be chance."""
    own, others = uses[is_groupless], uses[~is_groupless]
    expected = len(own) * others.count_nonzero() / max(len(others), 1)
    return bool(expected >= FEWEST_MISSED) and not own.any()


def with_free_blanks(log: LoggedEnv, held_out: OutOfFold) -> OutOfFold:
    """That much of the correction, for rows that are scored: the ratios would have seen them."""
    problem, arm, expected = log.problem, held_out.arm, held_out.expected
    logged = played(expected, arm) + held_out.residual
    for place, (limit, names) in enumerate(zip(problem.group_limits, log.group_names, strict=True)):
        if (column := problem.column(limit)) and problem.is_by_candidate(limit) and "" in names:
            assert held_out.groups is not None
            is_blank = held_out.groups[:, place].reshape(len(arm), -1) == list(names).index("")
            if _are_free(logged[:, column], played(is_blank[..., None], arm)[:, 0]):
                expected = _scaled(expected, column, ~is_blank)
                held_out = replace(
                    held_out, expected=expected, residual=logged - played(expected, arm)
                )
    return held_out


def _scaled(outcomes: Tensor, column: int, factors: Tensor) -> Tensor:
    scaled = outcomes.clone()
    scaled[..., column] *= factors
    return scaled


def _variance_between(events: np.ndarray, expected: np.ndarray) -> float:
    """Of the ratios, by the method of moments. Large campaigns do not outweigh the others."""
    weight = 1 / (1 + LIKELY_ERROR**2 * expected) ** 2
    excess = weight @ ((events - expected) ** 2 - events)
    return float(np.clip(excess / (weight @ expected**2), LIKELY_ERROR**2, 1))
