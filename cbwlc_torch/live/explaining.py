"""Why each arm has the chance that it has."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.rounds import Request
from cbwlc_torch.live.drawing import Block, in_floats, request_for
from cbwlc_torch.live.player import Player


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
def explained(player: Player, block: Block, resting: set[str]) -> dict[str, dict[str, Any]]:
    """As `Bandit.explain` gives it, for a `block` of one request."""
    game, terms = player.game, block.view.terms
    request, policy = request_for(player, block), game.learner.snapshot()
    predicted = policy.predict(request)[0]
    errors = game.oracle.uncertainty(request.context) if game.oracle else None
    scores = policy.lagrangian(request, predicted)
    chances, allowed = torch.zeros_like(scores), torch.zeros_like(scores).bool()
    for out in (resting, set()):  # a resting arm is played if no other can be
        with contextlib.suppress(BudgetExhausted):
            charged = game.estimate(*(narrowed := request_for(player, block.without(out))))[1]
            chances, allowed = game.probabilities(*narrowed), charged.isfinite()
            scores = charged.where(allowed, scores)
            break
    # The twin rounds otherwise, and these must be the very chances of a choice.
    twin = in_floats(player, block.without(resting))
    (own_chances,) = twin.chances if twin else chances.tolist()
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
            "probability": own_chances[place],
            "barred_by": barred_by(arm, place),
        }
        for place, arm in enumerate(block.asked[0].arms(terms))
        if arm not in terms.retired
    }
