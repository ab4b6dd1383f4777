"""A live bandit's books, as `Bandit.status` gives them."""

from dataclasses import asdict
from typing import Any

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.live.desk import Desk


def _standing(game: Game, limit: Limit) -> dict[str, Any]:
    """In the bound's own terms, and with waiting choices counted."""
    problem, ledger = game.problem, game.budget.ledger
    used = ledger.committed(problem.column(limit)) / (max(1, ledger.rounds) if limit.is_mean else 1)
    is_scaled = not limit.is_mean and problem.budget_rounds  # a log's, to its kept rows
    bound = problem.pace(limit) * game.budget.horizon if is_scaled else limit.bound
    return asdict(limit) | {"bound": bound, "used": used}


def status_of(desk: Desk) -> dict[str, Any]:
    game, waiting, calendar = desk.player.game, desk.player.waiting, desk.calendar
    problem, ledger = game.problem, game.budget.ledger
    names = [resource.name for resource in problem.resources]
    limits = [_standing(game, limit) for limit in problem.limits]
    limits += [asdict(books.limit) | books.standing(game.budget.horizon) for books in game.groups]
    horizon = ledger.rounds + calendar.to_come(desk.now) if calendar else game.budget.horizon
    return {
        "rounds": ledger.rounds,
        "horizon": round(horizon),
        "waiting": len(waiting.entries),
        "expired": waiting.expired,
        "mean_reward": ledger.mean(0),
        "used": dict(zip(names, ledger.totals[1:], strict=True)),
        "held": dict(zip(names, ledger.held[1:], strict=True)),
        "prices": {c.name: p for c, p in zip(problem.limits, game.payoff.prices, strict=True)},
        "limits": [limit | {"left": limit["bound"] - limit["used"]} for limit in limits],
    } | ({"period": {"start": calendar.start, "end": calendar.end}} if calendar else {})
