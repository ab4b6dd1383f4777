"""Parts of a log's verdict: each arm against the control, and the policy in each segment."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.offline.estimates.estimators import Estimate, Z
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import allowing_for, plain
from cbwlc_torch.offline.estimates.questions import segments_of
from cbwlc_torch.offline.estimates.support import unsupported_share
from cbwlc_torch.offline.fitting.final import ENOUGH_ROWS

LEAST_SHARE_SHOWN = 0.005
COLUMNS_SHOWN = 3


def comparable(log: LoggedEnv, rows: Tensor, held_out: OutOfFold) -> Tensor:
    """[n, K]: the arms that were on offer, and that rows like these did get."""
    offered = log.offered_to_a_policy()
    flags = torch.ones(held_out.expected.shape[:2], dtype=torch.bool)
    flags = flags if offered is None else offered[rows]
    return flags if held_out.lacking is None else flags & ~held_out.lacking


def coverage(log: LoggedEnv, rows: Tensor, held_out: OutOfFold) -> dict[str, Any]:
    """The share of rows in which the log compares any arms, and that which each effect is of."""
    flags, control = comparable(log, rows, held_out), log.control_arm
    shares = held_out.design.weighted((flags & flags[:, control, None]).double()).mean(0).tolist()
    by_arm = {arm: round(shares[k], 12) for k, arm in enumerate(log.problem.arms) if k != control}
    any_two = held_out.design.weighted((flags.sum(1) > 1).double()).mean().item()
    return {"covers": round(any_two, 12), "effects_cover": {} if log.by_position else by_arm}


def effects(log: LoggedEnv, rows: Tensor, held_out: OutOfFold) -> dict[str, Any]:
    """Each arm's mean reward less the control's, in the rows where the two can be compared."""
    problem, control, found = log.problem, log.control_arm, {}
    flags, is_rare = comparable(log, rows, held_out), log.rare_arms(rows)
    low, high = problem.reward.known_range("A log")
    correction = held_out.residual[:, 0] / held_out.chance
    for arm, name in enumerate(problem.arms):
        both = (flags[:, arm] & flags[:, control]).nonzero()[:, 0]
        if arm == control or len(both) < 2:
            continue
        own, other = (
            (held_out.expected[:, k, 0] + (held_out.arm == k) * correction)[both]
            for k in (arm, control)
        )
        rare = is_rare if len(both) == len(rows) else is_rare[both]
        blind = sum(
            unsupported_share(log, rows[both], torch.full_like(both, k), rare)
            for k in (arm, control)
        )
        estimate = Estimate.under(held_out.design.select(both), (own - other).numpy())
        # A handful of rows say nothing of their own variance.
        draws = min(int((held_out.arm[both] == k).sum()) for k in (arm, control))
        if draws < ENOUGH_ROWS:
            estimate = estimate.stretched(float(stdtrit(max(draws - 1, 1), 0.975)) / Z)
        blind = max(blind, 2.0 * (draws < 2))
        found[name] = plain(allowing_for(estimate, blind / 2, (low - high, high - low)))
    return found


def arm_shares(arms: tuple[str, ...], shares: Tensor) -> dict[str, float]:
    """From the mean of `shares` [n, K], the commonest first."""
    pairs = sorted(zip(arms, shares.mean(0).tolist(), strict=True), key=lambda pair: -pair[1])
    return {arm: round(share, 12) for arm, share in pairs if share >= LEAST_SHARE_SHOWN}


def by_segment(
    log: LoggedEnv, rows: Tensor, held_out: OutOfFold, shares: Tensor, mix: Tensor | None
) -> dict[str, dict[str, Any]]:
    """For each column of `report_by` and each of its values. `mix` is the fixed mix over all."""
    scores, problem = held_out.scores(shares).numpy(), log.problem
    gains = None if mix is None else scores[:, 0] - held_out.scores(mix)[:, 0].numpy()
    found: dict[str, dict[str, Any]] = {name: {} for name in log.report_columns}
    for name, segments in found.items():
        for label, inside in segments_of(log.table, name, rows.numpy()):
            part = held_out.select(where := torch.from_numpy(np.flatnonzero(inside)))
            if len(part.design.units(scores[inside, 0])) < 2:
                continue
            reward, *uses = (plain(part.estimate(own)) for own in scores[inside].T)
            segments[label] = {
                "rows": len(part),
                "arms": arm_shares(problem.arms, part.design.weighted(shares[where])),
                "reward": reward,
                "resources": {r.name: use for r, use in zip(problem.resources, uses, strict=True)},
                "gain": None if gains is None else plain(part.estimate(gains[inside])),
            }
    return found


def arms_by(
    log: LoggedEnv, rows: Tensor, held_out: OutOfFold, shares: Tensor, names: Iterable[str]
) -> dict[str, dict[str, dict[str, float]]]:
    """The policy's arms for each value of the first few of these context columns."""
    kinds = {column.name: column.type for column in getattr(log.encoder, "columns", ())}
    shown = [name for name in names if kinds.get(name) in ("number", "category")][:COLUMNS_SHOWN]
    return {
        name: {
            label: arm_shares(log.problem.arms, held_out.design.select(own).weighted(shares[own]))
            for label, inside in segments_of(log.table, log.table.resolve(name, ""), rows.numpy())
            for own in [torch.from_numpy(inside)]
        }
        for name in shown
    }
