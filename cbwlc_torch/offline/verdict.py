"""What a log says of the final policy: the `policy` entry of a run's summary."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.display import words
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.errors import quoted, warn
from cbwlc_torch.evaluation.cell_program import Solution
from cbwlc_torch.evaluation.program import Infeasible
from cbwlc_torch.offline.allocation.calibration import CONFIDENCE, Calibration, with_confidence
from cbwlc_torch.offline.allocation.campaigns import with_free_blanks
from cbwlc_torch.offline.estimates import breakdowns, uplift
from cbwlc_torch.offline.estimates.assessment import doubts_if_blind
from cbwlc_torch.offline.estimates.audit import audit
from cbwlc_torch.offline.estimates.frontier import frontier
from cbwlc_torch.offline.estimates.latest import latest
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import (
    Comparison,
    Planner,
    allowing_for,
)
from cbwlc_torch.offline.estimates.reliance import leans_on
from cbwlc_torch.offline.estimates.rules import readable_rules
from cbwlc_torch.offline.estimates.support import WORTH_A_WARNING, unsupported_share
from cbwlc_torch.offline.fitting.final import FinalModel
from cbwlc_torch.offline.fitting.folds import Folds


def warn_of_unsupported_arms(model: FinalModel) -> None:
    if arms := model.unsupported_arms:
        warn(f"The log has too few rows with {quoted(arms)} to judge by, so plans leave that out.")


class _Plan(NamedTuple):
    planner: Planner  # it has the held-out rows with their predicted use corrected
    solution: Solution
    aim: Callable[[Limit], Limit]  # from a limit to the bound that keeps it with confidence
    safety_margin: dict[str, Any] | None


def _planned(problem: Problem, held_out: OutOfFold) -> _Plan:
    """As `decide` would plan by default."""
    if not any(problem.outcomes[problem.column(c)].is_learned for c in problem.every_limit):
        planner = Planner(problem, held_out)
        return _Plan(planner, planner.policy(), lambda limit: limit, None)
    found = Calibration.settled(problem, held_out, lambda h: Planner(problem, h).policy().shares)
    corrected = found.applied_to(held_out)

    def attempt(level: float) -> tuple[Planner, Solution]:
        limits = [found.aimed(limit, level) for limit in problem.every_limit]
        planner = Planner(problem.with_limits(limits, problem.horizon), corrected)
        if len((solution := planner.policy()).missed) and level > 0.5:
            raise Infeasible
        return planner, solution

    (planner, solution), level = with_confidence(CONFIDENCE, attempt)
    difference = corrected.predicted(attempt(0.5)[1].shares - solution.shares)
    costs = corrected.design.weighted(difference).mean(0).tolist()
    margin = {
        "confidence": level,
        "costs": dict(zip((o.name for o in problem.outcomes), costs, strict=True)),
    }
    return _Plan(planner, solution, lambda limit: found.aimed(limit, level), margin)


def _compared(
    log: LoggedEnv, rows: Tensor, planner: Planner, plan: Solution, mix: Solution
) -> tuple[Comparison, float]:
    """With the share of the rows in which the log does not support the plan."""
    held_out, outcomes = planner.held_out, log.problem.outcomes
    found = Comparison.of(held_out, plan.shares, mix, shared=True)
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


def judge(
    folds: Folds, held_out: OutOfFold, model: FinalModel
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Every row is scored under the policy of a model that has not seen it.

    Returns the summary's entry, and the rules in the form that can be applied.
    """
    log, rows = folds.log, folds.rows[: len(held_out)]
    warn_of_unsupported_arms(model)
    problem = replace(log.problem, horizon=log.length, budget_rounds=None)
    planner, plan, aim, margin = _planned(problem, with_free_blanks(log, held_out))
    doubts = [
        f"By the final model, no policy keeps {planner.constraints.describe(index)} beside the "
        "other limits. Its figures are those of the policy that comes nearest."
        for index in plan.missed[:1]
    ]
    uncorrected, held_out, mix = held_out, planner.held_out, planner.mix()
    found, blind = _compared(log, rows, planner, plan, mix)
    weights = plan.shares.gather(1, held_out.arm[:, None])[:, 0] / held_out.chance
    doubts += doubts_if_blind(weights.numpy(), log.outcomes[rows, 0], blind)
    lately, faded = latest(log, rows, held_out, plan.shares, mix)
    told, rules, added = None, list[dict[str, Any]](), dict[str, Any]()
    if not log.by_position:  # a place in a list has no effect of its own, and fits no rule
        told, rules = readable_rules(planner.problem, log, rows, held_out, plan.shares)
        added = uplift.incremental(log, rows, held_out, plan.shares)
    fixed, weighted = mix.shares if found.gain else None, held_out.design.weighted
    verdict = found.figures(problem) | {
        "rows_needed": None
        if blind > WORTH_A_WARNING
        else uplift.rows_needed(found.gain, len(rows)),
        "arms": breakdowns.arm_shares(problem.arms, weighted(plan.shares)),
        "context_free_arms": {}
        if fixed is None
        else breakdowns.arm_shares(problem.arms, weighted(fixed)),
        "control": problem.arms[log.control_arm],
        "effects": {} if log.by_position else breakdowns.effects(log, rows, uncorrected),
        "incremental": None,
        "return_on_spend": {},
        **added,
        **uplift.by_decile(log, rows, uncorrected),
        **frontier(problem, aim, held_out, found),
        **breakdowns.coverage(log, rows, held_out),
        **lately,
        "safety_margin": margin,
        "unsupported": blind,
        "rules": told,
        "leans_on": (leaning := leans_on(problem, log, rows, model)),
        "arms_by": breakdowns.arms_by(log, rows, held_out, plan.shares, leaning),
        "report_by": breakdowns.by_segment(log, rows, held_out, plan.shares, fixed),
        "left_out": log.left_out,
        "cluster": log.grouped_by,
        "doubts": audit(log, *doubts, *faded),
    }
    return {"proved": words.is_proved(verdict)} | verdict, rules
