"""A live bandit's games: the first, and each that takes over when the problem changes."""

import torch

from cbwlc_torch.budgets import HardStop
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.evaluation.yardsticks import check_known_prices
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.runs.warm_starts import ORACLES, carry_over

LEARNED = (*ORACLES, "primal.", "budget.ledger.moments.")


def _side(limit: Limit) -> tuple[object, ...]:
    return limit.resource, limit.sign, getattr(limit, "per", None)


def _repriced(game: Game) -> Game:
    """Reprice after the books or dual were replaced, without showing the dual past use again."""
    game.books.take_use()
    game.learner.reprice(game.books)
    return game


class Builder:
    """Builds each game from one `recipe` and `seed`; `by_calendar` if its horizon is a forecast."""

    def __init__(self, recipe: Recipe, seed: int, by_calendar: bool = False) -> None:
        self.recipe, self.seed, self.by_calendar = recipe, seed, by_calendar
        self.warned_of: set[str] = set()

    def build(self, problem: Problem) -> Game:
        with torch.inference_mode(False):
            game = self.recipe.build(problem, self.seed, quiet=True)
        for topic, message in self.recipe.config_warnings(game).items():
            if topic not in self.warned_of:
                self.warned_of.add(topic)
                warn(message)
        # By the calendar the horizon is only a forecast, which is no ground for a refusal.
        if not isinstance(game.budget, HardStop) and not self.by_calendar:
            check_known_prices(problem)
        return game

    def next_period(self, old: Game, problem: Problem, keeps_prices: bool = False) -> Game:
        game = self.build(problem)
        prices = ("dual.log_odds", "dual.limit_weights") if keeps_prices else ()
        carry_over(game, old.state_dict(), (*LEARNED, *prices))
        return _repriced(game)

    def widened(self, old: Game, problem: Problem) -> Game:
        game = self.build(problem)
        try:
            carry_over(game, old.state_dict(), ("",))
        except (RuntimeError, KeyError) as error:
            raise CbwlcError(f"This model cannot take another arm: {error}") from error
        return game

    def restated(self, old: Game, problem: Problem) -> Game:
        """With the same books, under other bounds, prices or horizon."""
        game, before = self.build(problem), old.problem
        is_alike = list(map(_side, before.limits)) == list(map(_side, problem.limits))
        said = ("alarm.",) * (before.every_limit == problem.every_limit)
        carry_over(
            game, old.state_dict(), (*LEARNED, "budget.ledger.", *said, *("dual.",) * is_alike)
        )
        earlier = {_side(books.limit): books for books in old.groups}
        for books in (books for books in game.groups if _side(books.limit) in earlier):
            books.load_state_dict(earlier[_side(books.limit)].state_dict())
        for column, (then, now) in enumerate(zip(before.outcomes, problem.outcomes, strict=True)):
            for arm, prices in enumerate(zip(then.prices or (), now.prices or (), strict=True)):
                if prices[0] != prices[1]:  # its reports would contradict the new price
                    game.budget.ledger.moments.forget(arm, column)
        return _repriced(game)
