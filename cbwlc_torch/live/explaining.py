"""Why each arm has the chance that it has."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.rounds import Request
from cbwlc_torch.live.books.terms import Terms


def _barred_by_limit(game: Game, request: Request, predicted: Tensor) -> dict[str, Tensor]:
    """For each limit, the arms [K] that it would bar by itself. The narrowest come first."""
    budget, (_, available, known, groups) = game.budget, request
    offered = torch.ones_like(predicted[..., 0]).bool() if available is None else available
    found = {}
    for place, books in enumerate(game.groups):
        assert groups is not None
        group = books.own_part(groups.numpy()[:, place])
        found[str(books.limit)] = torch.ones_like(offered[0])
        with contextlib.suppress(BudgetExhausted):
            use = books.expected_use(predicted, known)
            found[str(books.limit)] = ~books.screen(use, offered, known, group, budget)[0]
    overall = budget.barred_by(predicted, offered, known).items()
    return found | {str(limit): own.expand_as(offered[0]) for limit, own in overall}


@torch.no_grad()
def explained(
    game: Game,
    request_without: Callable[[set[str]], Request],
    resting: set[str],
    arms: Sequence[str],
    terms: Terms,
) -> dict[str, dict[str, Any]]:
    """As `Bandit.explain` gives it. `request_without` leaves the arms that it is given out."""
    request, policy = request_without(set()), game.learner.snapshot()
    predicted = policy.predict(request)[0]
    errors = game.oracle.uncertainty(request.context) if game.oracle else None
    scores = policy.lagrangian(request, predicted)
    chances, allowed = torch.zeros_like(scores), torch.zeros_like(scores).bool()
    for out in (resting, set()):  # a resting arm is played if no other can be
        with contextlib.suppress(BudgetExhausted):
            charged = game.estimate(*request_without(out))[1]
            chances, allowed = game.probabilities(*request_without(out)), charged.isfinite()
            scores = charged.where(allowed, scores)
            break
    by_limit = {} if allowed.all() else _barred_by_limit(game, request, predicted)

    origin = game.payoff.lowest if game.primal.from_lowest else game.payoff.usual

    has_own = game.problem.objective
    unit = game.payoff.objective_unit(game.budget.ledger) if has_own else 1 / game.payoff.slopes[0]

    def barred_by(arm: str, place: int) -> str | None:
        if allowed[0, place]:
            return None
        if request.available is not None and not request.available[0, place]:
            return "allowed"
        limits = (name for name, barred in by_limit.items() if barred[place])
        return next(limits, "an outage" if arm in resting else "the budget")

    def by_outcome(values: Tensor) -> dict[str, float]:
        pairs = zip(terms.outcomes.items(), values.tolist(), strict=True)
        return {name: value for (name, outcome), value in pairs if not outcome.tail}

    return {
        arm: {
            "predicted": by_outcome(predicted[0, place]),
            "uncertainty": None if errors is None else by_outcome(errors[0, place]),
            "score": (scores[0, place].item() + origin) * unit,
            "probability": chances[0, place].item(),
            "barred_by": barred_by(arm, place),
        }
        for place, arm in enumerate(arms)
        if arm not in terms.retired
    }
