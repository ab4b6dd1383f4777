"""Checks of a log against what its task says of it. Each failed one is a doubt on any estimate."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse

from cbwlc_torch.envs import LoggedEnv, boosting
from cbwlc_torch.envs.design import Design
from cbwlc_torch.errors import warn
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.guessing.leaks import LEAST_EXCESS, hurdle

MOST_ROWS, MOST_ARMS, MOST_ARMS_FOR_TREES = 40_000, 50, 3
CUTS = (0.2, 0.5, 0.8)


class _Sample:
    """Some of the log's rows, for comparing the weighted rows of each arm with all rows."""

    def __init__(self, log: LoggedEnv, design: Design) -> None:
        order, fold = design.select(log.usable_rows).deal(len(log.usable_rows), 0)
        self.log, self.rows = log, log.usable_rows[order[:MOST_ROWS]]
        self.fold, count = fold[:MOST_ROWS].numpy(), len(self.rows)
        self.arm, self.chance = log.logged_arm[self.rows].numpy(), log.unclipped[self.rows].numpy()
        cluster = np.arange(count) if design.cluster is None else design.cluster[self.rows].numpy()
        cluster = np.unique(cluster, return_inverse=True)[1]
        self.by_cluster = sparse.csr_array((np.ones(count), (cluster, np.arange(count))))
        self.weight = design.select(self.rows).weighted(torch.ones(count).double()).numpy()
        self.arms = np.bincount(self.arm).argsort(kind="stable")[::-1][:MOST_ARMS]

    def surplus(self, arm: int) -> np.ndarray:
        """Each row's inverse propensity if it has `arm`, less 1. That is 0 on average, anywhere."""
        offered = 1 if self.log.mask is None else self.log.mask[self.rows, arm].numpy()
        return np.asarray((self.arm == arm) / self.chance - offered)

    def excess(self, arm: int, regions: np.ndarray) -> np.ndarray:
        """How many standard errors too common `arm` is in each of `regions` [n, R].

        A shortfall proves nothing, since the arm may have had no chance there.
        """
        surplus, weight = self.surplus(arm), (self.arm == arm) / self.chance
        sums = self.by_cluster @ (regions * (self.weight * surplus)[:, None].astype(np.float32))
        # A region in which a likely arm never failed to come shows too little of its variance.
        least = (self.weight**2 * (weight * (weight - 1)).clip(0)) @ regions
        variance, total = np.maximum((sums**2).sum(0), least), sums.sum(0)
        return total / np.sqrt(variance + 1e-9) * (total > LEAST_EXCESS * (self.weight @ regions))  # type: ignore[no-any-return]


def _column_at(log: LoggedEnv, place: int) -> str:
    columns = log.encoder.places(len(log.problem.arms)) if isinstance(log.encoder, Encoder) else {}
    return next((repr(name) for name, own in columns.items() if place in own), "the context")


def _imbalance(sample: _Sample) -> str | None:
    """Where the context still tells the arm, once rows are weighted by their propensities."""
    log = sample.log
    places = boosting.widest_features(log.contexts, sample.rows)
    features = boosting.features_of(log.contexts, sample.rows, places)
    bar, worst = hurdle(len(sample.arms) * (2 * len(CUTS) * len(places) + 1)), (0.0, 0, 0)
    for edges in np.quantile(features, CUTS, axis=0, method="lower") if len(places) else ():
        regions = np.hstack([features <= edges, features > edges])
        for arm in sample.arms:
            excess = sample.excess(arm, regions)
            worst = max(worst, (excess.max(), arm, int(places[excess.argmax() % len(places)])))
    if worst[0] > bar:
        return (
            f"rows with the arm {log.problem.arms[worst[1]]!r} differ from the others in "
            f"{_column_at(log, worst[2])}"
        )
    is_tested = sample.fold >= 3
    for arm in sample.arms[: min(MOST_ARMS_FOR_TREES, len(sample.arms) - 1)]:
        target = sample.surplus(arm).clip(None, 10 * len(sample.arms))[~is_tested]
        weight = None if log.design.weight is None else sample.weight[~is_tested]
        is_checked = sample.fold[~is_tested] == 0
        if predict := boosting.boosted(features[~is_tested], target, is_checked, weight=weight):
            found = predict(features)
            low, high = np.quantile(found, [0.3, 0.7])
            regions = np.stack([found < low, found > high], 1) & is_tested[:, None]
            if max(sample.excess(k, regions).max() for k in sample.arms) > hurdle(
                6 * len(sample.arms)
            ):
                return f"several columns together tell which rows got {log.problem.arms[arm]!r}"
    return None


def _impossible_chances(sample: _Sample) -> str | None:
    arms, chance = sample.log.problem.arms, sample.chance
    everywhere = np.ones((len(chance), 1), bool)
    excess = [sample.excess(arm, everywhere)[0] for arm in sample.arms]
    if max(excess) > hurdle(len(excess)):
        return f"{arms[sample.arms[np.argmax(excess)]]!r} is more common than those chances allow"
    # Where the logged arm had over half the chance, the others had the rest, and must show up too.
    owed = sample.weight * np.where(chance > 0.5, (1 - chance) / chance, 0)
    lacking = sample.by_cluster @ (owed - sample.weight * (chance <= 0.5))
    deviation = np.sqrt(max(lacking @ lacking, sample.weight @ owed))
    if lacking.sum() > max(hurdle(1) * deviation, LEAST_EXCESS * owed.sum()):
        return "too few rows have a small chance, beside so many that have a large one"
    return None


def _uneven_gaps(log: LoggedEnv, design: Design) -> Iterator[str]:
    rows = torch.from_numpy(np.flatnonzero(log.has_arm))
    arm, missing = log.logged_arm[rows].numpy(), ~log.usable[log.has_arm]
    arms, found = np.bincount(arm).argsort()[::-1][:MOST_ARMS], []
    for own in (arm == k for k in arms if missing.any() and 0 < (arm == k).sum() < len(arm)):
        totals = design.select(rows).totals((missing - missing.mean()) * (own - own.mean()))
        found.append((totals.sum() / np.sqrt(totals @ totals + 1e-9), own))
    if found and (worst := max(found, key=lambda pair: pair[0]))[0] > hurdle(len(found)):
        yield (
            f"Outcomes are missing in {missing[worst[1]].mean():.1%} of the rows with the arm "
            f"{log.problem.arms[arm[worst[1]][0]]!r}, and in {missing[~worst[1]].mean():.1%} of "
            "the others. The rows that are left may no longer be alike."
        )


def _doubts(log: LoggedEnv) -> Iterator[str]:
    design = log.design
    yield from _uneven_gaps(log, design)
    sample, is_estimated = _Sample(log, design), log.propensity == "estimate"
    is_column = not (log.knows_every_chance or is_estimated)
    if is_column and (why := _impossible_chances(sample)):
        yield (
            f"env.propensity: the column {log.propensity!r} cannot be the chance of the logged "
            f"arm: {why}. Each row needs the chance of the arm that it got, and not of treatment."
        )
    elif why := _imbalance(sample):
        yield (
            f"The estimated propensities balance the arms poorly: even when weighted, {why}. The "
            "estimates may be biased by that."
            if is_estimated
            else f"The arms were not drawn as env.propensity says: {why}. Give the true chances, "
            "or set it to estimate."
        )


def audit(log: LoggedEnv, *others: str) -> list[str]:
    """Warn of each of the log's doubts and of some `others`, and return them all."""
    for doubt in (doubts := [*_doubts(log), *others]):
        warn(doubt)
    return [*log.doubts, *doubts]
