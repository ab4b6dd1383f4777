"""A policy told as a few rules on the user's own columns, and what those give up."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.evaluation.cell_program import Solution, program_for
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.offline.estimates.breakdowns import arm_shares
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import allowing_for, plain
from cbwlc_torch.offline.estimates.questions import View, views_of
from cbwlc_torch.tables.table import Table

MOST_RULES = 6
MOST_ROWS, MOST_CELLS = 100_000, 2 * 10**6
SMALLEST_RULE = 0.02  # of the rows
LEAST_GAIN = 0.02  # of all the variation in the policy's arms, for a rule to earn its line
SAME_ARMS = 0.005
Binned = Sequence[tuple[View, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Leaf:
    """The rows `inside` a box, which allows some bins of the views at some places."""

    box: dict[int, np.ndarray]
    inside: np.ndarray


def _best_question(views: Binned, shares: np.ndarray, inside: np.ndarray) -> tuple[float, int, int]:
    """The best split of the rows `inside`: the variation it explains, its view, and which it is."""
    centred, best = shares[inside] - shares[inside].mean(0), (0.0, 0, 0)
    for place, (view, every) in enumerate(views):
        if not len(questions := view.questions()):
            continue
        bins, columns = every[inside], (np.ones(len(centred)), *centred.T)
        sums = np.stack([np.bincount(bins, own, view.size) for own in columns]) @ questions.T
        smaller = np.minimum(sums[0], len(bins) - sums[0])
        gains = (sums[1:] ** 2).sum(0) * len(bins) / np.maximum(sums[0] * (len(bins) - sums[0]), 1)
        gains *= smaller >= max(1, SMALLEST_RULE * len(shares))
        if gains.max() > best[0] * (1 + 1e-9):  # on a tie, the earlier view is the plainer
            best = float(gains.max()), place, int(gains.argmax())
    return best


def _grow(views: Binned, shares: np.ndarray) -> list[Leaf]:
    """The leaves of a small tree that imitates `shares`."""
    leaves = [Leaf({}, np.ones(len(shares), bool))]
    splits = [_best_question(views, shares, leaves[0].inside)]
    least = LEAST_GAIN * len(shares) * shares.var(0).sum() + 1e-6
    while len(leaves) < MOST_RULES and max(splits)[0] >= least:
        index = splits.index(max(splits))
        leaf, (_, place, question) = leaves[index], splits[index]
        yes, bins = views[place][0].questions()[question], views[place][1]
        leaves[index : index + 1] = halves = [
            Leaf(leaf.box | {place: side & leaf.box.get(place, True)}, leaf.inside & side[bins])
            for side in (yes, ~yes)
        ]
        splits[index : index + 1] = [_best_question(views, shares, half.inside) for half in halves]
    return leaves


def _union(views: Binned, one: Leaf, other: Leaf) -> Leaf | None:
    """If the two boxes together are a box."""
    differing = [
        place
        for place in one.box.keys() | other.box.keys()
        if np.any(one.box.get(place, True) != other.box.get(place, True))
    ]
    if len(differing) != 1:
        return None
    allowed = one.box[place := differing[0]] | other.box[place]
    box = {at: own for at, own in (one.box | {place: allowed}).items() if not own.all()}
    return Leaf(box, one.inside | other.inside) if views[place][0].can_say(allowed) else None


def _fit(
    problem: Problem, views: Binned, held_out: OutOfFold, shares: Tensor
) -> tuple[list[Leaf], Solution]:
    """Rules, and their best arms within the limits. Two that have the same arms become one."""
    leaves = _grow(views, shares.numpy())
    while True:
        own = [held_out.select(torch.from_numpy(leaf.inside)) for leaf in leaves]
        means = torch.stack([part.design.weighted(part.expected).mean(0) for part in own])
        population = held_out.population(
            problem, means[np.argmax([leaf.inside for leaf in leaves], 0)]
        )
        found = program_for(Constraints(problem, population), population).solve()
        arms = [found.shares[leaf.inside].mean(0) for leaf in leaves]
        for one, other in itertools.combinations(range(len(leaves)), 2):
            is_same = (arms[one] - arms[other]).abs().max() < SAME_ARMS
            if is_same and (union := _union(views, leaves[one], leaves[other])):
                leaves[one] = union
                del leaves[other]
                break
        else:
            return leaves, found


def readable_rules(
    problem: Problem, log: LoggedEnv, rows: Tensor, held_out: OutOfFold, shares: Tensor
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """For the policy `shares` on `held_out`, whose rows in the log are `rows`.

    Returns the summary's entry, and the rules as `chances_by_rules` takes them.
    """
    some = slice(min(MOST_ROWS, max(1, MOST_CELLS // shares.shape[1])))
    held_out, shares, rows = held_out.select(some), shares[some], rows[: len(held_out)][some]
    views = list(views_of(log.table, getattr(log.encoder, "columns", []), rows.numpy()))
    leaves, found = _fit(problem, views, held_out, shares)
    # Those rules owe something to every row's outcome, through the other folds' models. So each
    # fold is scored under rules that were made the same way from its own model alone.
    by_rules = torch.zeros_like(shares)
    for fold in held_out.fold.unique():
        own = held_out.fold == fold
        binned = [(view, bins[own.numpy()]) for view, bins in views]
        by_rules[own] = _fit(problem, binned, held_out.select(own), shares[own])[1].shares
    scores = [held_out.scores(policy)[:, 0].numpy() for policy in (shares, by_rules)]
    blind, (low, high) = held_out.blind_share(by_rules), problem.reward.known_range("A log")
    given_up, either = (
        held_out.estimate(scores[0] - scores[1]),
        blind + held_out.blind_share(shares),
    )
    told = [
        {
            "when": [text for at, own in leaf.box.items() for text in views[at][0].words(own)],
            "share": float(leaf.inside.mean()),
            "arms": arm_shares(problem.arms, found.shares[leaf.inside]),
        }
        for leaf in leaves
    ]
    stored = [
        {
            "box": [(asdict(views[at][0]), own.tolist()) for at, own in leaf.box.items()],
            "arms": found.shares[leaf.inside].mean(0),
        }
        for leaf in leaves
    ]
    return {
        "rules": told,
        "reward": plain(allowing_for(held_out.estimate(scores[1]), blind, (low, high))),
        "given_up": plain(allowing_for(given_up, either / 2, (low - high, high - low))),
        "keeps_limits": not len(found.missed),
    }, stored


def chances_by_rules(rules: Sequence[Mapping[str, Any]], table: Table, rows: np.ndarray) -> Tensor:
    """[n, K]: each row's chance of each arm."""
    inside = np.ones((len(rules), len(rows)), bool)
    for own, rule in zip(inside, rules, strict=True):
        for view, allowed in rule["box"]:
            own &= np.array(allowed)[View(**view).bins_in(table, rows)]
    return torch.stack([rule["arms"] for rule in rules])[inside.argmax(0)]
