"""A live bandit's games: the first, and each that takes over when the problem changes."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor, nn

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.live import candidates
from cbwlc_torch.oracles import MLP, Linear, NeuralLinear, OnlineGradientDescent, Oracle
from cbwlc_torch.oracles.blended import Blended
from cbwlc_torch.oracles.candidates import members_of
from cbwlc_torch.runs.warm_starts import carry_over, study_blocks

PRICES = ("dual.log_odds", "dual.limit_weights")


def _side(limit: Limit) -> tuple[object, ...]:
    return limit.resource, limit.sign, getattr(limit, "per", None), limit.period


def _teach_again(new: Oracle, old: MLP, widened: Callable[[Tensor], Tensor]) -> None:
    """From its replay. The places that were added to the context are 0 in those rounds."""
    replay = old.replay
    with torch.no_grad():
        for rows in study_blocks(len(replay)):
            context, arm, outcomes = replay.by_age(
                len(replay) - 1 - torch.arange(rows.start, rows.stop)
            )
            new.learn(widened(context), arm, outcomes)


def _widen(new: Oracle, old: Oracle, problem: Problem, before: Problem) -> None:
    """Give `new` what `old` has learned, where `problem` has a longer context than `before`."""

    def widened(context: Tensor) -> Tensor:
        if not problem.candidate_features:
            return nn.functional.pad(context, (0, new.features - old.features))
        return torch.from_numpy(
            candidates.widened(context.numpy(), before.features, problem.features)
        )

    teacher = old.teacher if isinstance(old, NeuralLinear) else old
    is_linear = isinstance(old, Linear) and old.problem.arm_features is None
    ends_in_context = is_linear or isinstance(old, OnlineGradientDescent)  # as their last axis
    if isinstance(teacher, MLP):
        _teach_again(new, teacher, widened)
    elif ends_in_context and not problem.candidate_features:
        carry_over(new, old.state_dict(), ("",))
    elif [getattr(t, "shape", 0) for t in old.state_dict().values()] == [
        getattr(t, "shape", 0) for t in new.state_dict().values()
    ]:
        new.load_state_dict(old.state_dict())
    else:
        warn(
            f"The contexts have outgrown {type(old).__name__}, so it learns afresh. The books "
            "stay. A larger `features` would have left room."
        )


class Builder:
    """Builds each game from one `recipe` and `seed`.

    An outcome that was added later stands `apart`, with a model of its own, so that the others'
    model goes on as it is.
    """

    def __init__(self, recipe: Recipe, seed: int, apart: Iterable[str] = ()) -> None:
        self.recipe, self.seed, self.apart = recipe, seed, tuple(apart)

    @property
    def whole_recipe(self) -> Recipe:
        models = dict.fromkeys(self.apart, self.recipe.model)
        return replace(self.recipe, models={**self.recipe.models, **models})

    def build(self, problem: Problem) -> Game:
        with torch.inference_mode(False):
            return self.whole_recipe.build(problem, self.seed, quiet=True)

    def for_outcomes(self, old: Problem, new: Problem) -> "Builder":
        added = [
            outcome.name for outcome in new.outcomes[len(old.outcomes) :] if outcome.is_learned
        ]
        return Builder(self.recipe, self.seed, [*self.apart, *added])

    def rebuilt(self, old: Game, problem: Problem, restarts: bool, keeps_prices: bool) -> Game:
        """With all that `old` has learned. If it `restarts`, a period has just begun."""
        game, before, state = self.build(problem), old.problem, old.state_dict()
        is_alike = list(map(_side, before.limits)) == list(map(_side, problem.limits))
        kept = ["primal.", *(PRICES if restarts else ("dual.",)) * (is_alike and keeps_prices)]
        has_same_outcomes = len(before.outcomes) == len(problem.outcomes)
        kept += ["budget.ledger."] * (has_same_outcomes and not restarts)
        try:
            with torch.inference_mode(False):
                self._carry_oracles(game, old)
                carry_over(game, state, tuple(kept))
        except (RuntimeError, KeyError) as error:
            raise CbwlcError(f"This model cannot take another arm or outcome: {error}") from error
        moments = game.budget.ledger.moments
        moments.take_over(old.budget.ledger.moments)
        for column, (then, now) in enumerate(zip(before.outcomes, problem.outcomes, strict=False)):
            for arm, prices in enumerate(zip(then.prices or (), now.prices or (), strict=False)):
                if prices[0] != prices[1]:  # its reports would contradict the new price
                    moments.forget(arm, column)
        earlier = {_side(books.limit): books for books in old.groups if not restarts}
        for books in (books for books in game.groups if _side(books.limit) in earlier):
            books.load_state_dict(earlier[_side(books.limit)].state_dict())
        return game

    @staticmethod
    def _carry_oracles(game: Game, old: Game) -> None:
        if old.direct or not (members_of(old.oracle) and members_of(game.oracle)):
            carry_over(game, old.state_dict(), ("oracle.", "direct."))
            return
        if isinstance(game.oracle, Blended) and isinstance(old.oracle, Blended):
            game.oracle.take_over(old.oracle)
        for new, member in zip(members_of(game.oracle), members_of(old.oracle), strict=False):
            if new.features == member.features:
                carry_over(new, member.state_dict(), ("",))
            elif old.budget.ledger.measures.count.any():
                _widen(new, member, game.problem, old.problem)
