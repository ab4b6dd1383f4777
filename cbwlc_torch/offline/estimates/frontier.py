"""What another budget would buy."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import Comparison, Planner, allowing_for, plain

FRONTIER_STEPS = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)  # of the room that a bound leaves
FRONTIER_CELLS = 10**6


def _bounds_around(problem: Problem, limit: Limit, held_out: OutOfFold) -> list[float]:
    """From near the most sparing use to well past the bound, in the bound's own terms."""
    use, offered = limit.sign * held_out.expected[..., problem.column(limit)], held_out.available
    least, most = (
        (use if offered is None else use.where(offered, fill)).aminmax(dim=1)[side].mean().item()
        for side, fill in enumerate((math.inf, -math.inf))
    )
    rounds = _rounds(problem, limit, held_out)
    pace = limit.sign * limit.bound / rounds
    room = min(pace, most) - least if pace > least else (most - least) / 3
    paces = {min(least + step * room, most) for step in FRONTIER_STEPS}
    others = [p for p in paces if abs(p - pace) > 0.05 * room]
    return sorted({limit.bound, *(float(f"{limit.sign * p * rounds:.3g}") + 0.0 for p in others)})


def _rounds(problem: Problem, limit: Limit, held_out: OutOfFold) -> float:
    """How many rounds the bound covers."""
    rounds = 1.0 if limit.is_mean else problem.budget_rounds or problem.horizon
    if isinstance(limit, GroupLimit) and not limit.is_mean and held_out.groups is not None:
        rounds /= len(held_out.groups[:, problem.group_limits.index(limit)].unique())
    return rounds


def frontier(
    problem: Problem, aim: Callable[[Limit], Limit], held_out: OutOfFold, headline: Comparison
) -> dict[str, dict[str, Any]]:
    """For each limited resource, the rewards as its cap moves; or its floor, if it has no cap.

    `aim` gives the bound that a plan aims at, to keep a limit with confidence. Returns the curves
    as `frontier`, and as `marginal` their slopes across the stated bounds: the reward that one
    more unit of room brings.
    """
    held_out = held_out.select(slice(max(FOLDS, FRONTIER_CELLS // held_out.expected[0].numel())))
    planner = Planner(
        problem.with_limits(list(map(aim, problem.every_limit)), problem.horizon), held_out
    )
    curves: dict[str, list[Any]] = {}
    slopes, ends = {}, problem.reward.known_range("A log")
    for position, limit in sorted(enumerate(problem.every_limit), key=lambda pair: -pair[1].sign):
        if limit.resource in (*curves, "reward") or getattr(limit, "named", None):
            continue
        points: list[dict[str, Any]] = []
        curves[limit.resource], plans = points, {}
        bounds = _bounds_around(problem, limit, held_out)
        for bound in bounds[bounds.index(limit.bound) % 2 :: 2] if problem.group_limits else bounds:
            moved = {position: aim(replace(limit, bound=bound)).bound}
            plan, found = planner.policy(moved), headline
            if bound != limit.bound:
                if len(plan.missed):
                    continue
                found = Comparison.of(held_out, plan.shares, mix := planner.mix(moved), shared=True)
                reward = allowing_for(found.outcomes[0], held_out.blind_share(plan.shares), ends)
                fixed = allowing_for(found.context_free, held_out.blind_share(mix.shares), ends)
                found = Comparison([reward or found.outcomes[0]], fixed, None)
            rewards = {"reward": found.outcomes[0], "context_free": found.context_free}
            points.append({"bound": bound} | {key: plain(e) for key, e in rewards.items()})
            plans[bound] = plan.shares
        place = list(plans).index(limit.bound)
        low, high = list(plans)[max(0, place - 1)], list(plans)[min(place + 1, len(plans) - 1)]
        if high > low and not any(held_out.blind_share(plans[end]) for end in (low, high)):
            step = limit.sign * (high - low) / _rounds(problem, limit, held_out)
            scores = held_out.scores(plans[high] - plans[low])[:, 0].numpy()
            slopes[limit.resource] = plain(held_out.estimate(scores / step))
    return {"frontier": curves, "marginal": slopes}
