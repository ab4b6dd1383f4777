"""Changing a bandit's terms. They are tried on a game first, so that no worker meets bad ones."""

from collections.abc import Callable

from cbwlc_torch.evaluation.yardsticks import check_known_prices
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.live.books.amendments import amend
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.teaching import Teacher


def as_kept_by(terms: Terms, game: Game) -> Terms:
    """With the limits that the game's budget keeps for sure."""
    hard = [account.limit for account in getattr(game.budget, "hard", ())]
    return terms.changed(
        hard=frozenset(hard + [books.limit for books in game.groups if books.is_hard])
    )


def vetted(terms: Terms, game: Game) -> Terms:
    # By the calendar the horizon is only a forecast, which is no ground for a refusal.
    if not (game.budget.may_stop or terms.period or any(terms.paced)):
        check_known_prices(game.problem)
    return as_kept_by(terms, game)


def restate(teacher: Teacher, change: Callable[[Terms], Terms], begins_epoch: bool = False) -> None:
    """If another worker changes the terms meanwhile, `change` is made to those."""
    while True:
        view, player = teacher.turns.read(teacher.turns.outlook.view), teacher.player
        old, new = view.terms, change(view.terms)
        if new is old:
            return
        with player.lock:
            if teacher.prepare(player, view) is not view:
                continue
            if new.problem is not old.problem:
                new = vetted(new, player.successor(player.problem_under(new))[1])

        def adopt(books: Ledger, old: Terms = old, new: Terms = new) -> bool:
            if is_current := books.terms.token == old.token:
                amend(books, new, begins_epoch)
            return is_current

        if teacher.turns.turn(adopt):
            return
