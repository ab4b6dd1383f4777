"""Step-shaped effects, which a smooth model blurs: boxes in the context where an arm does better.

They are found one at a time, as in boosting. Only those that chance cannot explain are kept.
"""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

BINS, DEPTH = 32, 3
MOST_COLUMNS, MOST_STEPS = 128, 60
EVERY_ARM = -1


class Step(NamedTuple):
    """Adds `inside` within a box of contexts and `outside` elsewhere, for one `arm` or all."""

    arm: int
    sides: list[tuple[int, float, bool]]  # a feature, an edge, and whether the box lies above it
    inside: float
    outside: float


class Group(NamedTuple):
    """The rows in which a step is sought, one arm's or all, with their weights."""

    rows: np.ndarray
    weight: np.ndarray
    listed: sparse.csr_array  # those rows of `Binned.listed`


class Binned:
    """The features that vary most, each cut at its quantiles. The rows are put in `order`."""

    def __init__(self, context: Tensor, order: Tensor) -> None:
        sample = context[:20_000]
        spread = sample.var(0, correction=0) if sample.shape[1] else sample.sum(0)
        self.features = spread.argsort(descending=True, stable=True)
        self.features = self.features[:MOST_COLUMNS]
        # About the best squared z-score that a search finds in pure noise. Each cut must beat it.
        self.price = 2 * math.log(3 * len(self.features) + 10)
        ranks = torch.linspace(0, len(sample) - 1, BINS + 1)[1:-1].long()
        self.edges = sample[:, self.features].sort(0).values[ranks].T.contiguous()
        bins = torch.searchsorted(self.edges, context[:, self.features][order].T.contiguous())
        self.bins = bins.byte().numpy()  # [features, n]
        # Rows in a feature's commonest bin are not listed, and for a category that is nearly all.
        self.commonest = np.array([np.bincount(own).argmax() for own in self.bins], int)
        is_listed = self.commonest != self.bins.T
        cells = (self.bins.T + BINS * np.arange(len(self.bins), dtype=np.int32))[is_listed]
        ends = np.append(0, is_listed.sum(1).cumsum()).astype(np.int32)
        shape = len(order), len(self.bins) * BINS
        self.listed = sparse.csr_array((np.ones(len(cells)), cells, ends), shape)

    def sums_up_to(self, listed: sparse.csr_array, values: np.ndarray) -> np.ndarray:
        """For each of `values` [V, n], feature and edge: the sum over the rows at or below it."""
        sums = (values @ listed).reshape(len(values), -1, BINS)
        sums[:, np.arange(len(self.bins)), self.commonest] = values.sum(1)[:, None] - sums.sum(2)
        return sums.cumsum(2)[..., :-1]  # type: ignore[no-any-return]


def _best_step(
    binned: Binned, arm: int, group: Group, residual: np.ndarray
) -> tuple[float, Step, np.ndarray]:
    """The box in `group` that stands out most; by how much it passes chance; and its rows."""
    mass, residual = group.weight.sum(), residual[group.rows]
    mean = (group.weight * residual).sum() / mass
    pull = group.weight * (residual - mean)
    noise = (pull**2).sum()
    price = binned.price
    best = -math.inf, Step(arm, [], 0.0, 0.0), group.rows
    boxes: list[Any] = [([], group.rows, group.listed, np.stack([pull, group.weight, pull**2]))]
    for outer, rows, listed, values in boxes:
        below, depth = binned.sums_up_to(listed, values), len(outer) + 1
        pulls, masses, squares = np.stack([below, values.sum(1)[:, None, None] - below], 1)
        share = masses / mass
        # The larger of the pooled variance and the box's own, so that a box cannot look significant
        # through a few outliers, or through a few rows that happen to agree.
        variance = np.maximum(
            noise * share * (1 - share), squares * (1 - share) ** 2 + (noise - squares) * share**2
        )
        scores = pulls**2 / (variance + 1e-9 * noise + 1e-300)
        side, feature, edge = np.unravel_index(scores.argmax(), scores.shape)
        # The two sides of a first cut stand out alike, and either may hold the box.
        for above in (side,) if outer else (0, 1):
            if not 1e-9 < share[cell := (above, feature, edge)] < 1 - 1e-9:
                continue
            cut = int(binned.features[feature]), float(binned.edges[feature, edge]), bool(above)
            kept = np.flatnonzero((binned.bins[feature].take(rows) > edge) == above)
            if (score := scores[cell] - price * depth) > best[0]:
                heights = pulls[cell] / masses[cell], -pulls[cell] / (mass - masses[cell])
                step = Step(arm, [*outer, cut], *(float(mean + height) for height in heights))
                best = score, step, rows[kept]
            if depth < DEPTH and scores[cell] >= price / 2 * depth:
                boxes.append(([*outer, cut], rows[kept], listed[kept], values.take(kept, 1)))
    return best


def find_steps(binned: Binned, arm: Tensor, residual: Tensor, weight: Tensor) -> list[Step]:
    """Steps that explain `residual`, for single arms or for all. Rows of no weight are left out."""
    left, weights = residual.double().numpy().copy(), weight.double().numpy()
    counted = np.flatnonzero(weights > 0)
    rows = {EVERY_ARM: counted}
    rows |= {k: counted[arm.numpy()[counted] == k] for k in arm[counted].unique().tolist()}
    groups = {k: Group(r, weights[r], binned.listed[r]) for k, r in rows.items() if len(r) > BINS}
    queue = [(-math.inf, k) for k in groups]
    fresh: dict[int, tuple[Step, np.ndarray]] = {}
    steps: list[Step] = []
    while queue and len(binned.features) and len(steps) < MOST_STEPS:
        priority, k = heapq.heappop(queue)
        if k not in fresh:
            score, step, inside = _best_step(binned, k, groups[k], left)
            if score > 0:
                fresh[k] = step, inside
                heapq.heappush(queue, (-score, k))
            continue
        step, inside = fresh.pop(k)
        left[rows[k]] -= step.outside
        left[inside] -= step.inside - step.outside
        steps.append(step)
        for stale in list(fresh) if k == EVERY_ARM else [EVERY_ARM]:
            fresh.pop(stale, None)
        heapq.heappush(queue, (priority, k))
    return steps


def apply_steps(steps: list[Step], context: Tensor, arms: int) -> Tensor:
    """Their sum for each row and arm, [n, K]."""
    total, features = np.zeros((arms + 1, len(context)), np.float32), context.numpy()
    for arm, sides, inside, outside in steps:
        within = np.all([(features[:, f] > edge) == above for f, edge, above in sides], 0)
        total[arm] += np.where(within, inside, outside)
    return torch.from_numpy(total[:-1] + total[EVERY_ARM]).T


def played_step(step: Step, context: Tensor, arm: Tensor) -> Tensor:
    """What one step adds for each row's `arm`, [n]."""
    everywhere = apply_steps([step._replace(arm=0)], context, 1)[:, 0]
    return everywhere if step.arm == EVERY_ARM else everywhere * (arm == step.arm)
