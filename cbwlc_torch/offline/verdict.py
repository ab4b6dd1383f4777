"""What a log says of the final policy: the `policy` entry of a run's summary."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.display import words
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.errors import quoted, warn
from cbwlc_torch.evaluation.cell_program import Solution
from cbwlc_torch.offline.allocation.calibration import Calibration
from cbwlc_torch.offline.estimates import breakdowns
from cbwlc_torch.offline.estimates.assessment import warn_if_blind
from cbwlc_torch.offline.estimates.audit import audit
from cbwlc_torch.offline.estimates.out_of_fold import MOST_CELLS, OutOfFold
from cbwlc_torch.offline.estimates.policy_value import (
    Comparison,
    Planner,
    allowing_for,
    frontier,
    plain,
)
from cbwlc_torch.offline.estimates.reliance import leans_on
from cbwlc_torch.offline.estimates.rules import readable_rules
from cbwlc_torch.offline.estimates.support import unsupported_share
from cbwlc_torch.offline.fitting.final import FinalModel
from cbwlc_torch.offline.fitting.folds import Folds


def warn_of_unsupported_arms(model: FinalModel) -> None:
    if arms := model.unsupported_arms:
        warn(f"The log has too few rows with {quoted(arms)} to judge by, so plans leave that out.")


def _planned(log: LoggedEnv, held_out: OutOfFold) -> tuple[Problem, Planner, Solution]:
    """The planner has the held-out rows with their predicted use corrected."""
    problem = replace(log.problem, horizon=log.length, budget_rounds=None)
    if any(problem.outcomes[problem.column(c)].is_learned for c in problem.every_limit):
        found = Calibration.settled(
            problem, held_out, lambda h: Planner(problem, h).policy().shares
        )
        held_out = found.applied_to(held_out)
    planner = Planner(problem, held_out)
    return problem, planner, planner.policy()


def _compared(
    log: LoggedEnv, rows: Tensor, planner: Planner, plan: Solution, mix: Solution, shared: bool
) -> tuple[Comparison, float]:
    """With the share of the rows in which the log does not support the plan."""
    held_out, outcomes = planner.held_out, log.problem.outcomes
    found = Comparison.of(held_out, plan.shares, mix, shared=shared)
    found = found.also_against(held_out, plan.shares, planner.mix_in_hindsight())
    blind, mix_blind = (unsupported_share(log, rows, s.shares) for s in (plan, mix))
    ranges = [outcome.known_range("A log") for outcome in outcomes]
    widened = [
        allowing_for(estimate, blind * outcome.is_learned, ends)
        for estimate, outcome, ends in zip(found.outcomes, outcomes, ranges, strict=True)
    ]
    span = ranges[0][1] - ranges[0][0]
    return Comparison(
        [estimate for estimate in widened if estimate],
        allowing_for(found.context_free, mix_blind, ranges[0]),
        allowing_for(found.gain, (blind + mix_blind) / 2, (-span, span)),
    ), blind


def _figures(problem: Problem, found: Comparison) -> dict[str, Any]:
    uses = zip(problem.resources, found.outcomes[1:], strict=True)
    return {
        "reward": plain(found.outcomes[0]),
        "context_free": plain(found.context_free),
        "gain": plain(found.gain),
        "resources": {resource.name: plain(use) for resource, use in uses},
    }


def judge(
    folds: Folds, held_out: OutOfFold, model: FinalModel
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Every row is scored under the policy of a model that has not seen it.

    Returns the summary's entry, and the rules in the form that can be applied.
    """
    log, rows = folds.log, folds.rows[: len(held_out)]
    doubts = audit(log)
    warn_of_unsupported_arms(model)
    problem, planner, plan = _planned(log, held_out)
    if len(plan.missed):
        warn(
            f"By the final model, no policy keeps {planner.constraints.describe(plan.missed[0])} "
            "beside the other limits. Its figures are those of the policy that comes nearest."
        )
    uncorrected, held_out, mix = held_out, planner.held_out, planner.mix()
    found, blind = _compared(log, rows, planner, plan, mix, shared=True)
    weights = plan.shares.gather(1, held_out.arm[:, None])[:, 0] / held_out.chance
    warn_if_blind(weights.numpy(), log.outcomes[rows, 0], blind)
    told, rules = None, list[dict[str, Any]]()
    if not log.by_position:  # a place in a list has no effect of its own, and fits no rule
        told, rules = readable_rules(problem, log, rows, held_out, plan.shares)
    fixed = mix.shares if found.gain else None
    return _figures(problem, found) | {
        "arms": breakdowns.arm_shares(problem.arms, held_out.design.weighted(plan.shares)),
        "control": problem.arms[log.control_arm],
        "effects": {} if log.by_position else breakdowns.effects(log, rows, uncorrected),
        "frontier": frontier(problem, held_out, found),
        "unsupported": blind,
        "rules": told,
        "leans_on": leans_on(problem, log, rows, model),
        "report_by": breakdowns.by_segment(log, rows, held_out, plan.shares, fixed),
        "doubts": doubts,
    }, rules


def judge_latest(later: Folds, model: FinalModel, overall: Mapping[str, Any]) -> dict[str, Any]:
    """A `model` of the earlier rows, on the `later` ones. It warns if that is not as `overall`."""
    log = later.log
    rows = later.rows[: MOST_CELLS // len(log.problem.arms) // len(log.problem.outcomes)]
    expected = torch.cat([model.predict(context) for _, context in log.contexts.chunks(rows)])
    held_out = OutOfFold.of(log, rows, expected.double(), later.fold[: len(rows)], model)
    problem, planner, plan = _planned(log, held_out)
    found = _compared(log, rows, planner, plan, planner.mix(), shared=False)[0]
    assert log.times is not None and log.time is not None
    first = int(later.rows[log.times[later.rows].argmin()])
    since = log.table.text(log.table.resolve(log.time, "env.time"))[first]
    latest: dict[str, Any] = _figures(problem, found)
    latest |= {"since": since, "rows": len(later), "agrees": True}
    if (now := latest["gain"]) and (usual := overall["gain"]):
        sides = ("high", "low") if now["mean"] < usual["mean"] else ("low", "high")
        noise = math.hypot(now[sides[0]] - now["mean"], usual[sides[1]] - usual["mean"])
        latest["agrees"] = abs(now["mean"] - usual["mean"]) <= noise
    if not latest["agrees"]:
        warn(
            f"A policy that is fitted on the rows before {since} gains {words.with_interval(now)} "
            f"on those since, where the whole log shows {words.with_interval(usual)}. The world "
            "may have changed. For the future, go by the first figure."
        )
    return latest
