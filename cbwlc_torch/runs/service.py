"""What a live bandit takes from a run: the rounds to learn from, and the prices to start at.

Replay keeps few of a log's rows, so the run's own learner may know next to nothing. The rows are
kept instead. A bandit can then learn them with its own order of arms, and its own price lists.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.names import find_arm
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv, Population
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.evaluation.program import Infeasible, Program
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.oracles.candidates import with_only
from cbwlc_torch.runs.warm_starts import study_blocks

MOST_ROWS, MOST_NUMBERS = 2**18, 2**24


def rounds_of(log: LoggedEnv) -> dict[str, Tensor]:
    """With `env.time` the latest rows, in order, so that a learner follows a change among them."""
    rows = log.order[: len(log.usable_rows)]
    rows = rows if log.times is None else rows[log.times[rows].argsort(stable=True)]
    width = log.problem.features + log.problem.candidate_features
    rows = rows[-min(MOST_ROWS, MOST_NUMBERS // (width + 1)) :]
    parts = log.contexts.chunks(rows)
    if log.problem.candidate_features:  # only the played one is learned from
        parts = ((own, with_only(shown, log.logged_arm[own], log.problem)) for own, shown in parts)
    return {
        "context": torch.cat([context for _, context in parts]),
        "arm": log.logged_arm[rows],
        "outcomes": log.outcomes[rows],
    }


def study(game: Game, rounds: Mapping[str, Any], source: Problem) -> None:
    """Teach `game` the `rounds`, whose arms and outcomes are numbered as in `source`."""
    problem, theirs = game.problem, ["reward", *(resource.name for resource in source.resources)]
    places = [
        0 if problem.takes_any_arms else problem.arms.index(find_arm(arm, problem.arms, "The run"))
        for arm in source.arms
    ]
    arm, columns = torch.tensor(places)[rounds["arm"]], {}
    for name, outcome in zip(
        ["reward", *(r.name for r in problem.resources)], problem.outcomes, strict=True
    ):
        if outcome.prices:
            columns[name] = torch.tensor(outcome.prices, dtype=torch.float64)[arm]
        elif name in theirs:
            columns[name] = rounds["outcomes"][:, theirs.index(name)].double()
        elif outcome.tail:
            columns[name] = (columns[outcome.tail[0]] > outcome.tail[1]).double()
        else:
            raise CbwlcError(
                f"The run has no resource {name!r}, only {quoted(theirs[1:]) or 'the reward'}."
            )
    outcomes = torch.stack(list(columns.values()), 1)
    for rows in study_blocks(len(arm)):
        game.study(rounds["context"][rows], arm[rows], outcomes[rows])
        game.budget.ledger.moments.add(arm[rows].numpy(), outcomes[rows].numpy())


@torch.no_grad()
def start_at_fitted_prices(game: Game, context: Tensor) -> None:
    """Move the dual to the prices that meet the budget's targets on contexts like these.

    A dual that starts low overspends until it has caught up.
    """
    problem, budget = game.problem, game.budget
    is_predicted = all(not problem.outcomes[problem.column(c)].known for c in problem.limits)
    if (
        not (problem.limits and is_predicted and game.oracle)
        or game.direct
        or game.setup.theory
        or problem.objective
    ):
        return
    context = torch.nn.functional.pad(context, (0, max(0, problem.features - context.shape[1])))
    outcomes = problem.with_prices(game.oracle.predict(context).double()).nan_to_num()
    program = Program(problem, Population(outcomes))
    program.allowance = np.array(list(map(budget.target, budget.accounts))) / program.units
    with contextlib.suppress(Infeasible):
        unit = game.payoff.reward_unit(budget.ledger) * game.setup.eta
        pairs = zip(program.solve().prices, budget.accounts, strict=True)
        weights = [price * budget.unit(account) / unit for price, account in pairs]
        if all(map(math.isfinite, weights)):
            game.dual.start_at([weight * min(1.0, 0.9 / (sum(weights) or 1)) for weight in weights])
