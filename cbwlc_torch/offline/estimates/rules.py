"""A policy told as a few rules on the user's own columns, and what those give up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.evaluation.cell_program import CellProgram
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import plain
from cbwlc_torch.tables.encoding.columns import Category, Number

MOST_RULES = 6
CUTS, MOST_COLUMNS, MOST_ROWS, MOST_CELLS = 16, 100, 100_000, 2 * 10**6
SMALLEST_RULE = 0.02  # of the rows
LEAST_GAIN = 0.02  # of all the variation in the policy's arms, for a rule to earn its line


@dataclass(frozen=True)
class Feature:
    """A column cut into bins. A question splits them at an edge, or singles one out."""

    name: str
    bins: np.ndarray  # [n]
    labels: list[str]  # of the upper edges; or, for a category, of the values
    is_ordered: bool

    def sides(self, question: int) -> tuple[np.ndarray, str, str]:
        label = self.labels[question]
        if self.is_ordered:
            return self.bins <= question, f"{self.name} <= {label}", f"{self.name} > {label}"
        return self.bins == question, f"{self.name} is {label}", f"{self.name} is not {label}"


def _features(log: LoggedEnv, rows: np.ndarray) -> Iterator[Feature]:
    for column in getattr(log.encoder, "columns", [])[:MOST_COLUMNS]:
        name = log.table.resolve(column.name, "env.context")
        if column.type == "category":
            cells = Category.read(log.table, name).gather(rows).str.strip_chars()
            common = cells.value_counts().sort("count", "cell", descending=[True, False])["cell"]
            names = common[:CUTS].to_list()
            bins = cells.replace_strict(names, range(len(names)), default=len(names)).to_numpy()
            yield Feature(name, bins, [text or "missing" for text in names], False)
        elif column.type == "number":
            values = Number.read(log.table, name)[rows]
            if len(known := values[~np.isnan(values)]):
                edges = np.quantile(known, np.arange(1, CUTS) / CUTS, method="lower")
                edges = np.unique([float(f"{edge:.6g}") for edge in edges])
                bins = np.searchsorted(edges, np.where(np.isnan(values), np.median(known), values))
                yield Feature(name, bins, [f"{e:g}" for e in edges], True)


def _best_question(
    features: list[Feature], shares: np.ndarray, inside: np.ndarray
) -> tuple[float, int, int]:
    """The best split of the rows `inside`: the variation it explains, its feature, and its bin."""
    centred, best = shares[inside] - shares[inside].mean(0), (0.0, 0, 0)
    for index, feature in enumerate(features):
        bins, size = feature.bins[inside], len(feature.labels) + 1
        sums = np.stack([np.bincount(bins, arm, size) for arm in (np.ones(len(bins)), *centred.T)])
        sums = (sums.cumsum(1) if feature.is_ordered else sums)[:, :-1]
        smaller = np.minimum(sums[0], len(bins) - sums[0])
        gains = (sums[1:] ** 2).sum(0) * len(bins) / np.maximum(sums[0] * (len(bins) - sums[0]), 1)
        gains *= smaller >= SMALLEST_RULE * len(shares)
        best = max(best, (float(gains.max()), index, int(gains.argmax())))
    return best


def _grow(features: list[Feature], shares: np.ndarray) -> list[tuple[list[str], np.ndarray]]:
    """A small tree's leaves: the conditions of each, and its rows."""
    everyone = np.ones(len(shares), bool)
    leaves = [([], everyone, _best_question(features, shares, everyone))]  # type: ignore[var-annotated]
    least = LEAST_GAIN * len(shares) * shares.var(0).sum() + 1e-6
    while len(leaves) < MOST_RULES:
        index = max(range(len(leaves)), key=lambda leaf: leaves[leaf][2])
        conditions, inside, (gain, feature, question) = leaves[index]
        if gain < least:
            break
        yes, *texts = features[feature].sides(question)
        parts = zip(texts, (inside & yes, inside & ~yes), strict=True)
        leaves[index : index + 1] = [
            (_with(conditions, text), rows, _best_question(features, shares, rows))
            for text, rows in parts
        ]
    return [leaf[:2] for leaf in leaves]


def _with(conditions: list[str], new: str) -> list[str]:
    """A later edge on the same side of a number makes the earlier one needless."""
    head = new.rpartition(" ")[0]
    return [c for c in conditions if c.rpartition(" ")[0] != head or head[-1] not in "=>"] + [new]


def readable_rules(
    problem: Problem, log: LoggedEnv, rows: Tensor, held_out: OutOfFold, shares: Tensor
) -> dict[str, Any]:
    """For the policy `shares` on `held_out`, whose rows in the log are `rows`."""
    some = slice(min(MOST_ROWS, max(1, MOST_CELLS // shares.shape[1])))
    held_out, shares, rows = held_out.select(some), shares[some], rows[: len(held_out)][some]
    leaves = _grow(list(_features(log, rows.numpy())), shares.numpy())
    leaf = torch.from_numpy(np.argmax([inside for _, inside in leaves], 0))
    means = torch.stack([held_out.expected[leaf == index].mean(0) for index in range(len(leaves))])
    population = replace(held_out.population(), outcomes=means[leaf])
    by_rules = CellProgram(Constraints(problem, population), population).solve()
    rules = []
    for index, (conditions, inside) in enumerate(leaves):
        mix = zip(problem.arms, by_rules.shares[leaf == index].mean(0).tolist(), strict=True)
        arms = {arm: share for arm, share in sorted(mix, key=lambda p: -p[1]) if share >= 0.005}
        rules.append({"when": conditions, "share": float(inside.mean()), "arms": arms})
    scores = [held_out.scores(policy)[:, 0].numpy() for policy in (shares, by_rules.shares)]
    return {
        "rules": rules,
        "reward": plain(Estimate.cautious(scores[1])),
        "given_up": plain(Estimate.cautious(scores[0] - scores[1])),
        "keeps_limits": not len(by_rules.missed),
    }
