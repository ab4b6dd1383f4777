"""A run's result, as `summary.json` holds it."""

from typing import Any

from cbwlc_torch.budgets.groups import GroupBooks
from cbwlc_torch.budgets.states import state_of
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Env
from cbwlc_torch.evaluation.tally import Tally
from cbwlc_torch.evaluation.yardsticks import Benchmarks
from cbwlc_torch.game.assembly import Game

ROUNDING = 1e-9  # of a bound's unit
PENALTY = 10.0  # in the objective, a limit missed by 1% costs 10% of the reward's size


def violation(problem: Problem, limit: Limit, used: float, bound: float) -> float:
    """How far `used` is on the wrong side of `bound`; mere rounding counts as 0."""
    miss = limit.sign * (used - bound)
    return 0.0 if abs(miss) <= ROUNDING * max(abs(bound), problem.unit(limit)) else miss


def _group_entry(books: GroupBooks, horizon: float) -> dict[str, Any]:
    """As a plain limit's, for the group that is worst off."""
    limit, found = books.limit, books.standing(horizon)
    miss = limit.sign * (found["used"] - found["bound"])
    miss = miss if found["groups_broken"] else min(miss, 0.0)
    return (
        limit.described()
        | found
        | {
            "state": state_of(limit, found["bound"] + limit.sign * miss, found["bound"]),
            "violation": miss,
            "relative_violation": miss / (abs(found["bound"]) or books.resource.magnitude or 1.0),
            "stated_bound": limit.bound_for(found["group"])
            if found["group"] is not None
            else found["bound"],
            "price": None,
            "optimal_price": None,
        }
    )


def summarise(
    env: Env, game: Game, tally: Tally, known: Benchmarks, seconds: float
) -> dict[str, Any]:
    """A run's reward, regrets and standing against each limit.

    `game` has played on `env` for `seconds`. `tally` holds its regrets and its counts of arms, and
    `known` the benchmarks to compare with.
    """
    problem, ledger = game.problem, game.budget.ledger
    # After a hard stop the rounds not played still count, as rounds that used and earned nothing.
    horizon = max(1.0, ledger.rounds + env.rounds_left()[0])
    limits: list[dict[str, Any]] = []
    misses, magnitudes = [], []
    for index, limit in enumerate(problem.limits):
        total = ledger.totals[problem.column(limit)]
        scaled = not limit.is_mean and problem.budget_rounds is not None
        bound = problem.pace(limit) * horizon if scaled else limit.bound
        used = total / horizon if limit.is_mean else total
        miss = violation(problem, limit, used, bound)
        misses.append(miss * horizon if limit.is_mean else miss)
        column = problem.column(limit)
        magnitudes.append(problem.outcomes[column].magnitude or ledger.largest(column) or 1.0)
        limits.append(
            {
                "resource": limit.resource,
                "kind": limit.kind,
                "bound": bound,
                "used": used,
                "state": state_of(limit, bound + limit.sign * miss, bound),
                "violation": miss,
                "relative_violation": misses[-1] / (horizon * problem.unit(limit)),
                "stated_bound": limit.bound,
                "price": tally.prices[index],
                "optimal_price": known.prices[index] if known.prices else None,
            }
        )
    limits += [_group_entry(books, horizon) for books in game.groups]
    best = known.earned_by(horizon)
    regret = None if best is None else best - ledger.totals[0]
    outcome_regret = None
    if regret is not None:  # in the paper's units: rewards span 1, and use lies in [-1, 1]
        low, high = ledger.range(0)
        scaled_misses = (miss / size for miss, size in zip(misses, magnitudes, strict=True))
        outcome_regret = max([regret / (problem.reward.span or high - low or 1.0), *scaled_misses])
    broken = sum(max(0.0, entry["relative_violation"]) for entry in limits)
    size = max(abs(ledger.mean(0)), ledger.spread(0))
    return {
        "rounds": ledger.rounds,
        "horizon": round(horizon),
        "stopped_early": env.position < env.length,
        "mean_reward": ledger.mean(0),
        "total_reward": ledger.totals[0],
        "rounds_per_second": ledger.rounds / max(seconds, 1e-9),
        "optimum": known.optimum,
        "optimum_kind": known.optimum_kind,
        "context_free": known.context_free,
        "margin": known.margin,
        "objective": ledger.totals[0] / horizon - PENALTY * size * broken,
        "regret": regret,
        "outcome_regret": outcome_regret,
        "primal_regret": tally.primal_regret,
        "dual_regret": tally.dual_regret(game.setup.eta),
        "limits": limits,
        "arms": dict(zip(problem.arms, tally.arm_counts.tolist(), strict=True)),
        **env.facts(),
    }
