"""What a player learns from the books' lessons, and when."""

import math
import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.alarm import BLIND, LOST, Finding
from cbwlc_torch.budgets.states import BROKEN
from cbwlc_torch.core.moments import Measures
from cbwlc_torch.game.rounds import Report
from cbwlc_torch.live.books.records import Head, Lesson
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.drawing import as_row
from cbwlc_torch.live.player import Player
from cbwlc_torch.oracles.base import SHARE_OF_PAST

MOST_GATHERED = 32  # lessons; the guards know nothing of a dear round until it is taught


def are_due(player: Player, head: Head) -> bool:
    """A few lessons hardly move a built-in oracle, so they may as well gather.

    They cannot wait for an arm that has had few plays, nor past a move of the prices.
    """
    if not (waiting := head.lessons - player.position) or not player.gathers:
        return waiting > 0
    if waiting > min(SHARE_OF_PAST / 4 * player.position, MOST_GATHERED):
        return True
    return waiting > head.turns.get(head.last_arm or "", 0) / 4


def teach(
    player: Player, lessons: Sequence[tuple[Lesson, np.ndarray | None]], terms: Terms
) -> set[int]:
    """Each comes with its encoded context, if that is kept.

    Returns the arms whose waiting choices now hold amounts that are out of date.
    """
    game, ledger, names = player.game, player.game.budget.ledger, terms.outcomes
    player.position += len(lessons)
    arms = np.array([terms.places[lesson.arm] for lesson, _ in lessons])
    outcomes = np.array(
        [[lesson.outcomes.get(n, math.nan) for n in names] for lesson, _ in lessons]
    )
    is_new = [[name in lesson.new for name in names] for lesson, _ in lessons]
    alike: dict[object, list[int]] = {}
    for row, (lesson, encoded) in enumerate(lessons):
        # After a fallback, the candidate's features that were kept are another arm's.
        is_other = game.problem.candidate_features and lesson.probability is None
        if lesson.added is not None:
            is_other = game.oracle is None
            outcomes[row, 0] = _on_top(player, encoded, arms[row], outcomes[row]) + lesson.added
        if encoded is not None and not is_other:
            alike.setdefault(tuple(is_new[row]) if game.primal.only_counts else row, []).append(row)
    for rows in alike.values():
        context, new = player.stacked([lessons[row][1] for row in rows]), is_new[rows[0]]  # type: ignore[misc]
        played = context, torch.from_numpy(arms[rows]), torch.from_numpy(outcomes[rows])
        draw = _draw_of(player, lessons[rows[0]][0], terms)
        game.learner.observe(Report(*played, *draw, None if all(new) else new))
    earlier = ledger.measures
    ledger.take_in(arms, np.where(is_new, outcomes, math.nan))
    return set() if ledger.measures is earlier else _outdated(player, earlier)


def _on_top(player: Player, encoded: np.ndarray | None, arm: int, outcomes: np.ndarray) -> float:
    """What a later reward is added to: the model's own estimate.

    A model cannot amend a round, so it gets another. That one's error is then just the addition,
    and the errors of both sum to what the amended round's would be.
    """
    game = player.game
    if encoded is None or game.oracle is None:
        return math.nan
    with torch.no_grad():
        predicted = game.oracle.predict(player.stacked([encoded]))[0]
    known_part = outcomes[0] - game.problem.learned_part(torch.from_numpy(outcomes))[0]
    return float(predicted[arm * (len(predicted) > 1), 0] + known_part)


def _outdated(player: Player, earlier: Measures) -> set[int]:
    """Feedback may never come to correct an early hold, so do it as an arm's reports double."""
    problem, now, arms = player.game.problem, player.game.budget.ledger.measures, set[int]()
    for limit in problem.every_limit:
        column = problem.column(limit)
        has_doubled = np.frexp(earlier.count[:, column])[1] != np.frexp(now.count[:, column])[1]
        if prices := problem.outcomes[column].prices:
            has_doubled &= now.high[:, column] > prices
        arms.update(np.flatnonzero(has_doubled).tolist())
    return arms


def _draw_of(player: Player, lesson: Lesson, terms: Terms) -> tuple[Tensor | None, Tensor | None]:
    """Its chance and the arms allowed, for a primal that weighs payoffs by them."""
    is_unused = player.game.primal.only_counts or terms.problem.takes_any_arms
    if is_unused or lesson.probability is None:
        return None, None
    allowed = as_row([arm not in lesson.barred for arm in terms.places]) if lesson.barred else None
    return as_row(np.float32(lesson.probability)), allowed


def is_training_due(player: Player) -> bool:
    """Reports gather here too, as lessons do."""
    learner = player.game.learner
    if not (player.gathers and learner.backlog):
        return bool(learner.backlog)
    # One report matters to an arm that has had few.
    reports = list(learner.backlog)
    plays = learner.primal.plays_by_arm[reports[-1].arm.numpy()].min()
    rounds = sum(len(report.arm) for report in reports)
    return bool(rounds > min(SHARE_OF_PAST / 4 * learner.primal.rounds, plays / 2, 100))


def train(player: Player) -> None:
    """If it is due. Choices go on meanwhile, where the oracles allow it."""
    if player.judged_at == player.position:
        return
    with player.lock:
        player.judged_at = player.position
        if not is_training_due(player):
            return
        player.trained_at = time.time()
        if not player.predicts_while_learning:
            with player.threads():
                player.game.learner.train_oracles()
            return
    with player.training, player.threads():
        player.game.learner.train_oracles()


def findings(player: Player) -> list[Finding]:
    """What is newly foreseen. The books themselves say when a limit is broken."""
    found = []
    for finding in player.game.alarm.forecasts(player.game.budget):
        limit, stage = finding.limit, finding.stage
        if stage != BLIND and (limit.is_mean or limit.sign < 0):
            finding = finding._replace(stage=(stage := LOST))
        if stage != BROKEN and (limit, stage) not in player.told:
            player.told.add((limit, stage))
            found.append(finding)
    return found
