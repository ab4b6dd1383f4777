"""Checks of a log against what its task says of it. Each failed one is a doubt on any estimate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from scipy.special import ndtri

from cbwlc_torch.envs import LoggedEnv, boosting
from cbwlc_torch.envs.design import Design, read_clusters
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.guessing.clusters import randomised_by

MOST_ROWS, MOST_ARMS, MOST_ARMS_FOR_TREES = 40_000, 50, 3
FALSE_ALARMS = 1e-3  # the chance that a sound log fails one check
LEAST_EXCESS = 0.1  # of a region's rows; a smaller imbalance hardly moves an estimate
CUTS = (0.2, 0.5, 0.8)


def _hurdle(tests: int) -> float:
    return float(-ndtri(FALSE_ALARMS / max(1, tests)))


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
        sums = self.by_cluster @ (regions * surplus[:, None].astype(np.float32))
        # A region in which a likely arm never failed to come shows too little of its variance.
        variance = np.maximum((sums**2).sum(0), (weight * (weight - 1)).clip(0) @ regions)
        total = sums.sum(0)
        return total / np.sqrt(variance + 1e-9) * (total > LEAST_EXCESS * regions.sum(0))  # type: ignore[no-any-return]


def _column_at(log: LoggedEnv, place: int) -> str:
    columns = log.encoder.places(len(log.problem.arms)) if isinstance(log.encoder, Encoder) else {}
    return next((repr(name) for name, own in columns.items() if place in own), "the context")


def _imbalance(sample: _Sample) -> str | None:
    """Where the context still tells the arm, once rows are weighted by their propensities."""
    log = sample.log
    places = boosting.widest_features(log.contexts, sample.rows)
    features = boosting.features_of(log.contexts, sample.rows, places)
    hurdle, worst = _hurdle(len(sample.arms) * (2 * len(CUTS) * len(places) + 1)), (0.0, 0, 0)
    for edges in np.quantile(features, CUTS, axis=0, method="lower") if len(places) else ():
        regions = np.hstack([features <= edges, features > edges])
        for arm in sample.arms:
            excess = sample.excess(arm, regions)
            worst = max(worst, (excess.max(), arm, int(places[excess.argmax() % len(places)])))
    if worst[0] > hurdle:
        return (
            f"rows with the arm {log.problem.arms[worst[1]]!r} differ from the others in "
            f"{_column_at(log, worst[2])}"
        )
    is_tested = sample.fold >= 3
    for arm in sample.arms[: min(MOST_ARMS_FOR_TREES, len(sample.arms) - 1)]:
        target = sample.surplus(arm).clip(None, 10 * len(sample.arms))[~is_tested]
        if predict := boosting.boosted(features[~is_tested], target, sample.fold[~is_tested] == 0):
            found = predict(features)
            low, high = np.quantile(found, [0.3, 0.7])
            regions = np.stack([found < low, found > high], 1) & is_tested[:, None]
            if max(sample.excess(k, regions).max() for k in sample.arms) > _hurdle(
                6 * len(sample.arms)
            ):
                return f"several columns together tell which rows got {log.problem.arms[arm]!r}"
    return None


def _impossible_chances(sample: _Sample) -> str | None:
    arms, chance = sample.log.problem.arms, sample.chance
    everywhere = np.ones((len(chance), 1), bool)
    excess = [sample.excess(arm, everywhere)[0] for arm in sample.arms]
    if max(excess) > _hurdle(len(excess)):
        return f"{arms[sample.arms[np.argmax(excess)]]!r} is more common than those chances allow"
    # Where the logged arm had over half the chance, the others had the rest, and must show up too.
    owed = np.where(chance > 0.5, (1 - chance) / chance, 0)
    lacking = sample.by_cluster @ (owed - (chance <= 0.5))
    deviation = np.sqrt(max(lacking @ lacking, owed.sum()))
    if lacking.sum() > max(_hurdle(1) * deviation, LEAST_EXCESS * owed.sum()):
        return "too few rows have a small chance, beside so many that have a large one"
    return None


def _uneven_gaps(log: LoggedEnv, design: Design) -> Iterator[str]:
    rows = torch.from_numpy(np.flatnonzero(log.has_arm))
    arm, missing = log.logged_arm[rows].numpy(), ~log.usable[log.has_arm]
    arms, found = np.bincount(arm).argsort()[::-1][:MOST_ARMS], []
    for own in (arm == k for k in arms if missing.any() and 0 < (arm == k).sum() < len(arm)):
        totals = design.select(rows).totals((missing - missing.mean()) * (own - own.mean()))
        found.append((totals.sum() / np.sqrt(totals @ totals + 1e-9), own))
    if found and (worst := max(found, key=lambda pair: pair[0]))[0] > _hurdle(len(found)):
        yield (
            f"Outcomes are missing in {missing[worst[1]].mean():.1%} of the rows with the arm "
            f"{log.problem.arms[arm[worst[1]][0]]!r}, and in {missing[~worst[1]].mean():.1%} of "
            "the others. The rows that are left may no longer be alike."
        )


def _doubts(log: LoggedEnv) -> Iterator[str]:
    design = replace(log.design, weight=None)
    free = [name for name in log.table.columns if name not in log.used_columns]
    arm = np.where(log.has_arm, log.logged_arm.numpy(), -1)
    if design.cluster is None and (name := randomised_by(log.table, free, arm)):
        yield (
            f"Rows with the same {name!r} have the same arm, as if they were randomised together. "
            f"If so, set env.cluster={name}. Without it the intervals are too narrow, and may "
            "prove a gain that is not there."
        )
        try:  # or the other checks would fail for the same reason
            design = Design(read_clusters(log.table, name, log.usable))
        except CbwlcError:
            return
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


def audit(log: LoggedEnv) -> list[str]:
    """Warn of each doubt, and return them all."""
    for doubt in (doubts := list(_doubts(log))):
        warn(doubt)
    return [*log.doubts, *doubts]
