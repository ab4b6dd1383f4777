"""The online learner that a live bandit starts from, after a run on a log.

Replay keeps few of a log's rows, so the run's own learner may know next to nothing.
"""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.envs import LoggedEnv, Population
from cbwlc_torch.evaluation.program import Infeasible, Program
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.runs.warm_starts import study_blocks

MOST_ROWS = 2**18


def content_of(log: LoggedEnv, recipe: Recipe, seed: int) -> dict[str, Any]:
    """The `problem` and the `game` of a learner that has studied the log, and spent nothing.

    With `env.time` it reads the latest rows in order, and so follows a change among them.
    """
    problem = log.problem.with_limits(log.problem.every_limit, log.length)
    game, rows = recipe.build(problem, seed, quiet=True), log.order[: len(log.usable_rows)]
    rows = rows if log.times is None else rows[log.times[rows].argsort(stable=True)]
    for some in map((rows := rows[-MOST_ROWS:]).__getitem__, study_blocks(len(rows))):
        game.study(log.contexts[some], log.logged_arm[some], log.outcomes[some])
        game.budget.ledger.moments.add(log.logged_arm[some].numpy(), log.outcomes[some].numpy())
    return {"problem": problem.to_plain(), "game": game.state_dict()}


@torch.no_grad()
def start_at_fitted_prices(game: Game, context: Tensor) -> None:
    """Move the dual to the prices that keep the limits for contexts like these, by the model.

    A dual that starts low overspends until it has caught up. One that cannot be set stays so.
    """
    problem, dual = game.problem, game.dual
    is_predicted = all(not problem.outcomes[problem.column(c)].known for c in problem.limits)
    if not (problem.limits and is_predicted and game.oracle) or game.direct or game.setup.theory:
        return
    context = torch.nn.functional.pad(context, (0, problem.features - context.shape[1]))
    outcomes = problem.with_prices(game.oracle.predict(context).double())
    with contextlib.suppress(Infeasible):
        prices = Program(problem, Population(outcomes.nan_to_num())).solve().prices
        unit = game.payoff.reward_unit(game.budget.ledger) * game.setup.eta
        weights = [
            price * game.budget.unit(account) / unit
            for price, account in zip(prices, game.budget.accounts, strict=True)
        ]
        if all(map(math.isfinite, weights)):
            dual.start_at([weight * min(1.0, 0.9 / (sum(weights) or 1)) for weight in weights])
