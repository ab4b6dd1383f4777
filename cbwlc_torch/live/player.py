"""The core for a live bandit: it draws from the books' standing, and learns from their lessons."""

import copy
import math
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.budgets.alarm import BLIND, BROKEN, LOST, Finding
from cbwlc_torch.core.moments import Measures
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.lagrange import act
from cbwlc_torch.game.rounds import Report, Request
from cbwlc_torch.game.schedule import MOST_PREDICTIONS
from cbwlc_torch.live import candidates
from cbwlc_torch.live.books.choices import Control
from cbwlc_torch.live.books.records import Amounts, Context, Head, Lesson, Span
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.candidates import Candidates
from cbwlc_torch.live.outlook import Standing
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.live.requests import Checked, Known
from cbwlc_torch.oracles.base import SHARE_OF_PAST
from cbwlc_torch.runs.service import start_at_fitted_prices
from cbwlc_torch.tables.candidates import ID
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import BUCKETS, GrowingEncoder, NoRoom
from cbwlc_torch.tables.table import loose

HORIZON_DRIFT = 2.0  # once a forecast is off by this factor, the game's units are worked out again
MOST_GATHERED = 32  # lessons; the guards know nothing of a dear round until it is taught
# The arm, its chance, its use, those barred, and the control's part.
Drawn = tuple[str, float, Amounts, list[str] | None, Control | None]


def _row(values: Any) -> Tensor:
    return torch.from_numpy(np.array([values]))


def _pair_for(pair: np.ndarray, problem: Problem) -> np.ndarray:
    """A context and a candidate, in the places that a growing encoder now has for each."""
    if pair.shape[-1] == problem.features + problem.candidate_features:
        return pair
    return candidates.widened(pair, pair.shape[-1] // 2, problem.features)


def _padded(report: Report, problem: Problem) -> Report:
    """For a problem with a longer context, or with more outcomes."""
    context, outcomes = report.context, report.outcomes
    more = len(problem.outcomes) - outcomes.shape[1]
    if problem.candidate_features:
        context = torch.from_numpy(_pair_for(context.numpy(), problem))
    return report._replace(
        context=nn.functional.pad(context, (0, max(0, problem.features - context.shape[1]))),
        outcomes=nn.functional.pad(outcomes, (0, more), value=math.nan),
        new=(report.new or [True] * outcomes.shape[1]) + [False] * more if more else report.new,
    )


def _known_table(known: Known, arms: Sequence[str], terms: Terms) -> Tensor:
    """[1, K, M], with NaN for the outcomes that are not known."""
    columns = {name: [by_arm.get(arm, 0.0) for arm in arms] for name, by_arm in known.items()}
    for name, source, threshold in terms.tails:
        if source in columns:
            columns[name] = [float(use > threshold) for use in columns[source]]
    return _row([columns.get(name, [math.nan] * len(arms)) for name in terms.outcomes]).mT


class Player:
    """One worker's game and encoder. Unless it `learns`, it is a frozen copy of the learner's.

    Its callers hold `lock`, except for `train`.
    """

    def __init__(
        self, builder: Builder, game: Game, encoder: Encoder | GrowingEncoder | None
    ) -> None:
        self.builder, self.encoder = builder, encoder  # None until the first context sizes it
        self.lock, self.training = threading.RLock(), threading.RLock()
        self.learns = True
        self.token: str | None = None  # of the terms that the game is for
        self.model = ""  # as `Terms.model` was when it was made
        self.trained_at = time.time()
        self.spans: list[Span] = []
        self.position = 0  # the lessons that it has had
        self.judged_at = -1  # the position at which training was last considered
        self.specimen: Tensor | None = None  # contexts of the run that it came from, to price by
        self._take_up(game)

    def _take_up(self, game: Game) -> None:
        self.game, oracle = game, game.oracle
        self.due = 0  # the round at which prices next move
        self.expected = 0.0  # the horizon that the dual was last told of
        self.latest: tuple[Tensor, Tensor | None] | None = None  # predictions, and availability
        self.told: set[tuple[object, str]] = set()
        self.no_excess = np.full((len(game.problem.arms), len(game.problem.outcomes)), -math.inf)
        game.alarm.mute()
        for books in game.groups:
            books.show("", 0, 0.0, 0)  # a run's groups stand by name, and no name may be kept
        self.predicts_while_learning = bool(
            oracle and oracle.predicts_while_learning and not game.direct
        )
        if self.predicts_while_learning:  # its first prediction may not race with training
            with torch.no_grad(), torch.inference_mode(False):
                game.learner.snapshot().predict(Request(torch.zeros(1, game.problem.width).float()))

    # Following the books

    def successor(
        self, problem: Problem, restarts: bool = False, keeps_prices: bool = True
    ) -> tuple[Builder, Game]:
        """A game for `problem` with all that this one has learned. This one stays as it is."""
        old, builder = self.game, self.builder.for_outcomes(self.game.problem, problem)
        with self.training:
            game = builder.rebuilt(old, problem, restarts, keeps_prices)
            game.learner.take_over(
                [_padded(r, problem) for r in old.learner.backlog], old.learner.plays
            )
        return builder, game

    def problem_under(self, terms: Terms) -> Problem:
        own = self.game.problem
        kept = "features", "candidate_features", "inputs", "fundamental"
        return replace(terms.problem, **{name: getattr(own, name) for name in kept})

    def _rebuild(self, problem: Problem, standing: Standing, restarts: bool = False) -> None:
        is_same_epoch = all(
            a.epoch == b.epoch for a, b in zip(self.spans, standing.spans, strict=False)
        )
        # A new forecast or a turn of the calendar keeps the prices. A new budget does not.
        is_first = not standing.choices or (restarts and not is_same_epoch)
        with self.training:
            self.builder, game = self.successor(problem, restarts, is_same_epoch or not restarts)
            self._take_up(game)
        self._show(standing)
        if self.specimen is not None and is_first:
            start_at_fitted_prices(game, self.specimen)
        game.books.take_use()  # the dual has seen that use, or it is of no concern to this period
        game.learner.reprice(game.books)

    def _forecast_problem(self, standing: Standing) -> Problem:
        problem = self.problem_under(terms := standing.terms)
        own, *others = ((p, max(1, round(standing.windows[p].horizon))) for p in terms.paced)
        try:
            return replace(problem, horizon=own[1], period_rounds=tuple(others))
        except CbwlcError:  # at this forecast a total and a mean contradict each other
            return problem

    def _has_drifted(self, standing: Standing) -> bool:
        problem = self.game.problem
        planned = dict(problem.period_rounds)
        return any(
            not 1 / HORIZON_DRIFT
            < window.horizon / planned.get(period, problem.horizon)
            < HORIZON_DRIFT
            for period, window in standing.windows.items()
        )

    def follow(self, standing: Standing) -> None:
        """Bring the game into line with the books: their terms, their periods and their sums."""
        terms, old = standing.terms, self.game.problem
        is_new = terms.token != self.token and (
            (old.arms, old.resources, old.every_limit)
            != (terms.problem.arms, terms.problem.resources, terms.problem.every_limit)
            or (not standing.spans[0].period and old.horizon != terms.problem.horizon)
        )
        restarts = bool(self.spans) and standing.spans != self.spans
        if is_new or restarts or (standing.spans[0].period and self._has_drifted(standing)):
            problem = self._forecast_problem(standing)
            if (
                is_new
                or restarts
                or (problem.horizon, problem.period_rounds) != (old.horizon, old.period_rounds)
            ):
                self._rebuild(problem, standing, restarts)
        self.token, self.spans = terms.token, standing.spans
        if (
            self.learns
            and isinstance(self.encoder, GrowingEncoder)
            and terms.features + BUCKETS > self.encoder.width
        ):
            self._widen(terms.features + BUCKETS, standing)
        self._show(standing)

    def _show(self, standing: Standing) -> None:
        game, others = self.game, dict(standing.windows)
        own, most_used = others.pop(standing.terms.paced[0]), self.no_excess
        game.budget.show(own, others)
        if own.horizon != self.expected:
            self.expected = own.horizon
            game.dual.expect(own.horizon)
        game.learner.await_rewards(standing.awaited)
        if standing.excess:
            most_used, columns = most_used.copy(), list(standing.terms.outcomes)
            for arm, name, amount in standing.excess:
                most_used[arm, columns.index(name)] = amount
        before = standing.choices - own.rounds  # the ledger counts from its period's start
        debuts = {arm: number - before for arm, number in standing.debuts.items()}
        game.budget.ledger.show_arms(
            standing.unreported, debuts, standing.heard_at - before, most_used
        )

    # Encoding

    def _widen(self, width: int, standing: Standing) -> None:
        problem = self.game.problem  # one encoder serves a context and its candidates alike
        own = width * bool(problem.candidate_features)
        self._rebuild(replace(problem, features=width, candidate_features=own), standing)
        if isinstance(self.encoder, GrowingEncoder):
            self.encoder.widen(width)

    def encode(
        self, context: Mapping[Any, Any], standing: Standing, adapts: bool = True
    ) -> np.ndarray:
        """Only the learner's encoding takes in new keys and scales."""
        adapts = adapts and self.learns
        if self.encoder is None:
            encoder = GrowingEncoder.sized_for(context)
            if not adapts:
                return np.zeros(self.game.problem.features, np.float32)
            self._widen(max(encoder.width, standing.terms.features + BUCKETS), standing)
            self.encoder = GrowingEncoder(self.game.problem.features)
        row = np.zeros(self.encoder.width, np.float32)
        if isinstance(self.encoder, Encoder):
            if self.model:  # callers left keys out before the deployment, and still may
                given = {loose(str(key)) for key in context}
                context = {n: None for n in self.encoder.names if loose(n) not in given} | {
                    **context
                }
            self.encoder.encode_row(context, row)
            return row
        try:
            self.encoder.encode_row(context, row, adapts)
        except NoRoom:
            self._widen(self.encoder.width_for(context), standing)
            return self.encode(context, standing)
        return row

    def encode_round(
        self,
        context: Mapping[Any, Any],
        offered: Candidates | None,
        standing: Standing,
        adapts: bool = True,
    ) -> np.ndarray:
        """The context, and then each of the candidates that are `offered`."""
        parts = [self.encode(context, standing, adapts)]
        if offered is None:
            return parts[0]
        if isinstance(self.encoder, Encoder) and (own := self.encoder.candidate):
            return np.concatenate(parts + [candidates.encoded_by(own, *c) for c in offered.items()])
        # An id is a feature only for want of others: new ones would be mere noise.
        parts += [self.encode(own or {ID: id_}, standing, adapts) for id_, own in offered.items()]
        return self._padded_rows(parts, self.game.problem.features).reshape(-1)

    def to_learn_from(self, asked: Checked, row: np.ndarray, drawn: Drawn) -> dict[str, np.ndarray]:
        """By the arm that may be played: the encoded round, with no other candidate than that."""
        if not asked.candidates:
            return {drawn[0]: row}
        context, own = np.split(row, [self.game.problem.features])
        by_id = dict(zip(asked.candidates, own.reshape(len(asked.candidates), -1), strict=True))
        return {a: np.concatenate([context, by_id[a]]) for a in (drawn[0], asked.control) if a}

    def encoding(
        self, context: Context | None, standing: Standing, adapts: bool
    ) -> np.ndarray | None:
        """Of a stored context. None if it is gone, or clashes with keys that came meanwhile."""
        if context is None or context.encoded is not None:
            return context and context.encoded
        try:
            if context.values is None:
                return None
            if not self.game.problem.candidate_features:
                return self.encode(context.values, standing, adapts)
            values, played = candidates.parted(context.values)
            return self.encode_round(values, played, standing, adapts)
        except CbwlcError:
            return None

    @staticmethod
    def _padded_rows(rows: Sequence[np.ndarray], width: int) -> np.ndarray:
        if len(rows) == 1 and len(rows[0]) == width:
            return rows[0][None]
        stacked = np.zeros((len(rows), width), np.float32)
        for row, padded in zip(rows, stacked, strict=True):
            padded[: len(row)] = row[:width]
        return stacked

    def _stacked(self, rows: Sequence[np.ndarray]) -> Tensor:
        """Those that were encoded before the context grew lack its new places."""
        if (problem := self.game.problem).candidate_features:
            return torch.from_numpy(np.stack([_pair_for(row, problem) for row in rows]))
        return torch.from_numpy(self._padded_rows(rows, problem.features))

    # Choosing

    def are_prices_due(self, standing: Standing) -> bool:
        return standing.windows[standing.terms.paced[0]].rounds >= self.due

    def move_prices_if_due(self) -> bool:
        """Returns whether they moved."""
        game, learner, rounds = self.game, self.game.learner, self.game.books.ledger.rounds
        if not self.learns:
            return False
        if rounds < game.books.priced_at - (self.due - game.books.priced_at):  # many are undone
            self.due = 0
            game.books.take_use()
        if rounds >= self.due or len(learner.plays) > SHARE_OF_PAST * game.primal.rounds:
            learner.count_plays()
        if rounds < self.due:
            return False
        if rounds > game.books.priced_at:
            learner.move_prices(game.books, *self.latest or ())
        self.due = rounds + max(1, game.room())
        return True

    def room(self) -> int:
        """How many contexts one `request` may have."""
        until_due = self.due - self.game.budget.ledger.rounds if self.learns else math.inf
        return int(max(1, min(self.game.room(), until_due)))

    def request(
        self,
        asked: Sequence[Checked],
        encoded: Sequence[np.ndarray],
        standing: Standing,
        out: Iterable[str],
    ) -> Request:
        """For one request, or several without groups, `known` or candidates.

        The arms in `out` are left out.
        """
        arms, offers, out = asked[0].arms(standing.terms), [one.offer for one in asked], set(out)
        available = groups = None
        if out or any(offers):
            sets = [set(offer or arms) - out for offer in offers]
            available = torch.tensor([[arm in offer for arm in arms] for offer in sets])
        if standing.groups:
            each = zip(self.game.groups, standing.groups, strict=True)
            groups = _row([books.show(*own) for books, own in each])
        known = _known_table(asked[0].known, arms, standing.terms) if asked[0].known else None
        shown = (
            torch.from_numpy(encoded[0][None]) if asked[0].candidates else self._stacked(encoded)
        )
        return Request(shown, available, known, groups)

    def draw(self, request: Request, asked: Sequence[Checked], terms: Terms) -> list[Drawn]:
        with torch.inference_mode():  # a quarter faster than no_grad on tensors this small
            decisions = act(self.game.learner.snapshot(), request, self.game.books)
            chances = self.game.probabilities(*request) if terms.holdout else None
        self.latest = decisions.predicted, request.available
        arms, predicted, drawn = asked[0].arms(terms), decisions.predicted.numpy(), []
        places = {arm: p for p, arm in enumerate(arms)} if asked[0].candidates else terms.places
        allowed = request.available if decisions.allowed is None else decisions.allowed
        rows = zip(decisions.arm.tolist(), decisions.probability.tolist(), asked, strict=True)
        for row, (arm, probability, one) in enumerate(rows):
            barred = None
            if allowed is not None:
                is_allowed = allowed[row].tolist()
                barred = [a for a in one.offer or arms if not is_allowed[places[a]]] or None
            control = None
            if one.control is not None and chances is not None:
                place = places[one.control]
                coin = torch.rand((), generator=self.game.primal.generator).item()
                use = self._use(place, predicted[row, place].tolist(), terms)
                control = Control(one.control, chances[row, place].item(), use, coin)
            use = self._use(arm, predicted[row, arm].tolist(), terms)
            drawn.append((arms[arm], probability, use, barred, control))
        return drawn

    def _use(self, arm: int, predicted: list[float], terms: Terms) -> Amounts:
        for column, outcome in enumerate(self.game.problem.outcomes):
            if outcome.prices:
                predicted[column] = outcome.prices[arm]  # exact, where the prediction is rounded
        held = self.game.budget.amount_to_hold(arm * (len(terms.places) > 1), predicted)
        return {name: float(held[column]) for name, column in terms.held.items()}

    def predicted_use(self, arm: str, encoded: Sequence[np.ndarray], terms: Terms) -> list[Amounts]:
        """What choices of that arm would hold, if they were made now."""
        oracle, place, found = self.game.oracle, terms.places[arm], []
        assert oracle is not None
        rows = max(
            1, MOST_PREDICTIONS // (len(terms.places) * len(terms.outcomes) + oracle.features)
        )
        for first in range(0, len(encoded), rows):
            with torch.no_grad():
                predicted = oracle.predict(self._stacked(encoded[first : first + rows]))
            own = predicted[:, place * (predicted.shape[1] > 1)]  # a candidate is kept alone
            found += [self._use(place, outcomes, terms) for outcomes in own.tolist()]
        return found

    def rehearsal(self) -> "Player":
        """A copy of all that a choice would change. It shares the oracles."""
        game, trial = self.game, copy.copy(self)
        shared = game.oracle, game.direct, game.setup, game.problem, game.learner.backlog
        trial.game = copy.deepcopy(game, {id(part): part for part in shared})
        if self.learns and isinstance(self.encoder, GrowingEncoder):
            trial.encoder = copy.deepcopy(self.encoder)
        return trial

    # Learning

    def has_lessons_due(self, head: Head) -> bool:
        """The default oracle would only store a few lessons, so they may as well gather.

        They cannot wait for an arm that has had few plays, nor past a move of the prices.
        """
        if not (waiting := head.lessons - self.position) or not self.predicts_while_learning:
            return waiting > 0
        if waiting > min(SHARE_OF_PAST / 4 * self.position, MOST_GATHERED):
            return True
        return waiting > head.turns.get(head.last_arm or "", 0) / 4

    def teach(self, lessons: Sequence[tuple[Lesson, np.ndarray | None]], terms: Terms) -> set[int]:
        """Each comes with its encoded context, if that is kept.

        Returns the arms whose waiting choices now hold amounts that are out of date.
        """
        game, ledger, names = self.game, self.game.budget.ledger, terms.outcomes
        self.position += len(lessons)
        arms = np.array([terms.places[lesson.arm] for lesson, _ in lessons])
        outcomes = np.array(
            [[lesson.outcomes.get(n, math.nan) for n in names] for lesson, _ in lessons]
        )
        is_new = [[name in lesson.new for name in names] for lesson, _ in lessons]
        alike: dict[object, list[int]] = {}
        for row, (lesson, encoded) in enumerate(lessons):
            # After a fallback, the candidate's features that were kept are another arm's.
            is_other = game.problem.candidate_features and lesson.probability is None
            if encoded is not None and not is_other:
                alike.setdefault(tuple(is_new[row]) if game.primal.only_counts else row, []).append(
                    row
                )
        for rows in alike.values():
            context, new = self._stacked([lessons[row][1] for row in rows]), is_new[rows[0]]  # type: ignore[misc]
            played = context, torch.from_numpy(arms[rows]), torch.from_numpy(outcomes[rows])
            draw = self._draw_of(lessons[rows[0]][0], terms)
            game.learner.observe(Report(*played, *draw, None if all(new) else new))
        earlier = ledger.measures
        ledger.record(arms, np.where(is_new, outcomes, math.nan))
        return set() if ledger.measures is earlier else self._outdated(earlier, terms)

    def _outdated(self, earlier: Measures, terms: Terms) -> set[int]:
        """Feedback may never come to correct an early hold, so do it as an arm's reports double."""
        problem, now, arms = self.game.problem, self.game.budget.ledger.measures, set[int]()
        for limit in (
            limit for limit in problem.every_limit if limit.resource not in terms.guarded
        ):
            column = problem.column(limit)
            has_doubled = np.frexp(earlier.count[:, column])[1] != np.frexp(now.count[:, column])[1]
            if prices := problem.outcomes[column].prices:
                has_doubled &= now.high[:, column] > prices
            arms.update(np.flatnonzero(has_doubled).tolist())
        return arms

    def _draw_of(self, lesson: Lesson, terms: Terms) -> tuple[Tensor | None, Tensor | None]:
        """Its chance and the arms allowed, for a primal that weighs payoffs by them."""
        is_unused = self.game.primal.only_counts or terms.problem.takes_any_arms
        if is_unused or lesson.probability is None:
            return None, None
        allowed = (
            _row([arm not in lesson.barred for arm in terms.places]) if lesson.barred else None
        )
        return _row(np.float32(lesson.probability)), allowed

    @property
    def is_training_due(self) -> bool:
        """The default oracle would only store a few reports, so they may as well gather here."""
        learner = self.game.learner
        if not (self.predicts_while_learning and learner.backlog):
            return bool(learner.backlog)
        # One report matters to an arm that has had few.
        reports = list(learner.backlog)
        plays = learner.primal.plays_by_arm[reports[-1].arm.numpy()].min()
        rounds = sum(len(report.arm) for report in reports)
        return bool(rounds > min(SHARE_OF_PAST / 4 * learner.primal.rounds, plays / 2, 100))

    def train(self) -> None:
        """If it is due. Choices go on meanwhile, where the oracles allow it."""
        if self.judged_at == self.position:
            return
        with self.lock:
            self.judged_at = self.position
            if not self.is_training_due:
                return
            self.trained_at = time.time()
            if not self.predicts_while_learning:
                self.game.learner.train_oracles()
                return
        with self.training:
            self.game.learner.train_oracles()

    def findings(self) -> list[Finding]:
        """What is newly foreseen. The books themselves say when a limit is broken."""
        found = []
        for finding in self.game.alarm.forecasts(self.game.budget):
            limit, stage = finding.limit, finding.stage
            if stage != BLIND and (limit.is_mean or limit.sign < 0):
                finding = finding._replace(stage=(stage := LOST))
            if stage != BROKEN and (limit, stage) not in self.told:
                self.told.add((limit, stage))
                found.append(finding)
        return found
