"""What a log says of the final policy: the `policy` entry of a run's summary."""

from dataclasses import replace
from typing import Any

from cbwlc_torch.errors import warn
from cbwlc_torch.offline.allocation.calibration import Calibration
from cbwlc_torch.offline.estimates.assessment import warn_if_blind
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import (
    Comparison,
    Planner,
    allowing_for,
    frontier,
    plain,
)
from cbwlc_torch.offline.estimates.rules import readable_rules
from cbwlc_torch.offline.estimates.support import unsupported_share
from cbwlc_torch.offline.fitting.folds import Folds


def judge(folds: Folds, held_out: OutOfFold) -> dict[str, Any]:
    """Every row is scored under the policy of a model that has not seen it."""
    log, rows = folds.log, folds.rows[: len(held_out)]
    problem = replace(log.problem, horizon=log.length, budget_rounds=None)
    planner = Planner(problem, held_out)
    plan = planner.policy()
    if any(problem.outcomes[problem.column(c)].is_learned for c in problem.every_limit):
        held_out = Calibration.of(problem, held_out, plan.shares).applied_to(held_out)
        planner = Planner(problem, held_out)
        plan = planner.policy()
    if len(plan.missed):
        warn(
            f"By the final model, no policy keeps {planner.constraints.describe(plan.missed[0])} "
            "beside the other limits. Its figures are those of the policy that comes nearest."
        )
    mix = planner.mix()
    found = Comparison.of(held_out, plan.shares, mix, shared=True)
    blind, mix_blind = (unsupported_share(log, rows, s.shares) for s in (plan, mix))
    weights = plan.shares.gather(1, held_out.arm[:, None])[:, 0] / held_out.chance
    warn_if_blind(weights.numpy(), log.outcomes[rows, 0], blind)
    ranges = [outcome.known_range("A log") for outcome in problem.outcomes]
    outcomes = [
        allowing_for(estimate, blind * outcome.is_learned, ends)
        for estimate, outcome, ends in zip(found.outcomes, problem.outcomes, ranges, strict=True)
    ]
    span = ranges[0][1] - ranges[0][0]
    found = Comparison(
        [estimate for estimate in outcomes if estimate],
        allowing_for(found.context_free, mix_blind, ranges[0]),
        allowing_for(found.gain, (blind + mix_blind) / 2, (-span, span)),
    )
    uses = zip(problem.resources, found.outcomes[1:], strict=True)
    return {
        "reward": plain(found.outcomes[0]),
        "context_free": plain(found.context_free),
        "gain": plain(found.gain),
        "resources": {resource.name: plain(use) for resource, use in uses},
        "frontier": frontier(problem, held_out, found),
        "unsupported": blind,
        "rules": readable_rules(problem, log, rows, held_out, plan.shares),
    }
