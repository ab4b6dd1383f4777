"""One worker's game and encoder, kept in line with the books."""

import copy
import math
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.core.threads import OneThread
from cbwlc_torch.errors import CbwlcError, quoted, warn
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.rounds import Report, Request
from cbwlc_torch.live import candidates
from cbwlc_torch.live.books.records import Context, Span
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.candidates import Candidates
from cbwlc_torch.live.outlook import View
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.oracles import MLP, Linear
from cbwlc_torch.oracles.base import SHARE_OF_PAST
from cbwlc_torch.oracles.candidates import members_of
from cbwlc_torch.runs.service import start_at_fitted_prices
from cbwlc_torch.tables.candidates import ID
from cbwlc_torch.tables.encoders.sources import Name
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import (
    BUCKETS,
    WIDEST,
    GrowingEncoder,
    NoRoom,
    check_context,
)
from cbwlc_torch.tables.table import loose

HORIZON_DRIFT = 2.0  # once a forecast is off by this factor, the game's units are worked out again
SMALL = 10**6  # weights; threads gain nothing on a model with fewer


def _pair_for(pair: np.ndarray, problem: Problem) -> np.ndarray:
    """A context and a candidate, in the places that a growing encoder now has for each."""
    if pair.shape[-1] == problem.features + problem.candidate_features:
        return pair
    return candidates.widened(pair, pair.shape[-1] // 2, problem.features)


def padded_rows(rows: Sequence[np.ndarray], width: int) -> np.ndarray:
    if len(rows) == 1 and len(rows[0]) == width:
        return rows[0][None]
    stacked = np.zeros((len(rows), width), np.float32)
    for row, padded in zip(rows, stacked, strict=True):
        padded[: len(row)] = row[:width]
    return stacked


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


class Player:
    """One worker's game and encoder. Unless it `learns`, it is a frozen copy of the learner's.

    Its callers hold `lock`, except to train it.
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
        self.foreseen = 0  # draws that have moved the prices, and are on their way to the books
        self.judged_at = -1  # the position at which training was last considered
        self.specimen: Tensor | None = None  # contexts of the run that it came from, to price by
        self.left_out: list[str] | None = None  # the keys that a deployed run does without
        self.encoder_names: dict[str, Name] = {}  # of the user's encoders, by column
        self._take_up(game)

    def _take_up(self, game: Game) -> None:
        self.game, oracle = game, game.oracle
        self.due = 0  # the round at which prices next move
        self.expected = 0.0  # the horizon that the dual was last told of
        self.latest: tuple[Tensor, Tensor | None] | None = None  # predictions, and availability
        self.told: set[tuple[object, str]] = set()
        for books in game.groups:
            books.go_live()
        members = members_of(oracle)
        self.gathers = (
            bool(members)
            and not game.direct
            and all(member.predicts_while_learning or type(member) is Linear for member in members)
        )
        self.is_small = sum(
            t.numel() for t in (*game.parameters(), *game.buffers())
        ) < SMALL or all(isinstance(member, MLP) and member.is_built_in for member in members)
        self.predicts_while_learning = bool(
            oracle and oracle.predicts_while_learning and not game.direct
        )
        if self.predicts_while_learning:  # its first prediction may not race with training
            with torch.no_grad(), torch.inference_mode(False):
                game.learner.snapshot().predict(Request(torch.zeros(1, game.problem.width).float()))

    def keep_demand_of(self, earlier: "Player") -> None:
        """Demand curves come from a worker's own choices, and the learner may have made fewer."""
        for new, old in zip(self.game.groups, earlier.game.groups, strict=False):
            is_same = new.limit.name == old.limit.name and (earlier.model, earlier.spans) == (
                self.model,
                self.spans,
            )
            if is_same and old.elapsed > new.elapsed:
                new.load_state_dict(old.state_dict())

    def threads(self) -> OneThread:
        return OneThread(self.is_small)

    def is_finite(self) -> bool:
        """Whether its model still gives numbers."""
        game = self.game
        with torch.no_grad():
            found = game.learner.snapshot().predict(Request(torch.zeros(1, game.problem.width)))
            return all(t is None or t.isfinite().all() for t in (*found, *game.parameters()))

    def start_afresh(self) -> None:
        """With a model that knows nothing. The encoding stays."""
        self._take_up(self.builder.build(self.game.problem))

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

    def _rebuild(self, problem: Problem, view: View, restarts: bool = False) -> None:
        is_same_epoch = all(
            a.epoch == b.epoch for a, b in zip(self.spans, view.spans, strict=False)
        )
        # A new forecast or a turn of the calendar keeps the prices. A new budget does not.
        is_first = not view.choices or (restarts and not is_same_epoch)
        with self.training:
            self.builder, game = self.successor(problem, restarts, is_same_epoch or not restarts)
            self._take_up(game)
        self.go_by(view)
        if self.specimen is not None and is_first:
            start_at_fitted_prices(game, self.specimen)
        game.books.take_use()  # the dual has seen that use, or it is of no concern to this period
        game.learner.reprice(game.books)

    def _forecast_problem(self, view: View) -> Problem:
        problem = self.problem_under(terms := view.terms)
        own, *others = ((p, max(1, round(view.balance.windows[p].horizon))) for p in terms.paced)
        try:
            return replace(problem, horizon=own[1], period_rounds=tuple(others))
        except CbwlcError:  # at this forecast a total and a mean contradict each other
            return problem

    def _has_drifted(self, view: View) -> bool:
        problem = self.game.problem
        planned = dict(problem.period_rounds)
        return any(
            not 1 / HORIZON_DRIFT
            < window.horizon / planned.get(period, problem.horizon)
            < HORIZON_DRIFT
            for period, window in view.balance.windows.items()
        )

    def follow(self, view: View) -> None:
        """Bring the game into line with the books: their terms, their periods and their sums."""
        terms, old = view.terms, self.game.problem
        is_new = terms.token != self.token and (
            (old.arms, old.resources, old.every_limit)
            != (terms.problem.arms, terms.problem.resources, terms.problem.every_limit)
            or (not view.spans[0].period and old.horizon != terms.problem.horizon)
        )
        restarts = bool(self.spans) and view.spans != self.spans
        if is_new or restarts or (view.spans[0].period and self._has_drifted(view)):
            problem = self._forecast_problem(view)
            if (
                is_new
                or restarts
                or (problem.horizon, problem.period_rounds) != (old.horizon, old.period_rounds)
            ):
                self._rebuild(problem, view, restarts)
        self.token, self.spans = terms.token, view.spans
        if (
            self.learns
            and isinstance(self.encoder, GrowingEncoder)
            and terms.features + BUCKETS > self.encoder.width
        ):
            self._widen(terms.features + BUCKETS, view)
        self.go_by(view)

    def go_by(self, view: View) -> None:
        """Its sums alone, for a `view` with the same terms and periods."""
        game, horizon = self.game, view.balance.own.horizon
        game.budget.go_by(view.balance)
        if horizon != self.expected:
            self.expected = horizon
            game.dual.expect(horizon)
        game.learner.await_rewards(view.awaited)

    # Encoding

    def _widen(self, width: int, view: View) -> None:
        problem = self.game.problem  # one encoder serves a context and its candidates alike
        own = width * bool(problem.candidate_features)
        self._rebuild(replace(problem, features=width, candidate_features=own), view)
        if isinstance(self.encoder, GrowingEncoder):
            self.encoder.widen(width)

    @property
    def fixed_columns(self) -> Encoder | None:
        """Those of the run that it came from."""
        return self.encoder.base if isinstance(self.encoder, GrowingEncoder) else self.encoder

    def forget_strings(self) -> None:
        """Those of candidates, whose places the encoder remembers."""
        if isinstance(self.encoder, GrowingEncoder):
            self.encoder.forget_strings()

    def _later_keys(self, context: Mapping[Any, Any], run: Encoder) -> dict[Any, Any]:
        """Those that first came after the `run` was deployed."""
        if self.left_out is None:
            return {}
        known = {*map(loose, run.names), *self.left_out}
        return {k: v for k, v in context.items() if loose(str(k)) not in known and v is not None}

    def encode(self, context: Mapping[Any, Any], view: View, adapts: bool = True) -> np.ndarray:
        """Only the learner's encoding takes in new keys and scales."""
        return self._encode(view.encoders.applied([context], self.encoder_names)[0], view, adapts)

    def _encode(self, context: Mapping[Any, Any], view: View, adapts: bool) -> np.ndarray:
        adapts, run, features = adapts and self.learns, self.fixed_columns, view.terms.features
        own = self._later_keys(context, run) if run else context
        if own and run and self.game.problem.candidate_features:
            warn(f"The deployed model cannot take in the new keys {quoted(own)}. Train it again.")
            own = {}
        if not isinstance(self.encoder, GrowingEncoder) and (own or not run):
            check_context(own, max(WIDEST, features))
            if adapts:
                width = max(GrowingEncoder.width_for(own), features + BUCKETS)
                self._widen(width + (run.width if run else 0), view)
                self.encoder = GrowingEncoder(self.game.problem.features, run)
        row = np.zeros(self.game.problem.features, np.float32)
        if run:
            given = {loose(str(key)) for key in context} if self.model else None
            # Callers left keys out before the deployment, and still may.
            absent = [n for n in run.names if given is not None and loose(n) not in given]
            run.encode_row(dict.fromkeys(absent) | {**context}, row)
        if isinstance(self.encoder, GrowingEncoder):
            try:
                self.encoder.encode_row(own, row, adapts, max(WIDEST, features, len(row)))
            except NoRoom as wanted:
                self._widen(wanted.args[0], view)
                return self._encode(context, view, True)
        return row

    def encode_round(
        self,
        context: Mapping[Any, Any],
        offered: Candidates | None,
        view: View,
        adapts: bool = True,
    ) -> np.ndarray:
        """The context, and then each of the candidates that are `offered`."""
        parts = [self.encode(context, view, adapts)]
        if offered is None:
            return parts[0]
        if isinstance(self.encoder, Encoder) and (own := self.encoder.candidate):
            return np.concatenate(parts + [candidates.encoded_by(own, *c) for c in offered.items()])
        # An id is a feature only for want of others: new ones would be mere noise.
        features = [own or {ID: id_} for id_, own in offered.items()]
        # One of them, in turn, goes the long way, so that the scales follow all places in the list.
        turn, others = view.choices % len(features), range(len(features))
        sample = self.encode(features[turn], view, adapts)
        rows = np.zeros((1 + len(features), self.game.problem.features), np.float32)
        if isinstance(self.encoder, GrowingEncoder) and not (
            self.fixed_columns or self.encoder_names
        ):
            others = self.encoder.encode_usual(features, rows[1:], adapts and self.learns)  # type: ignore[assignment]
        found = {0: parts[0], 1 + turn: sample}
        found |= {1 + k: self.encode(features[k], view, adapts) for k in others if k != turn}
        if grown := self.game.problem.features - rows.shape[1]:
            rows = np.pad(rows, ((0, 0), (0, grown)))
        for place, row in found.items():
            rows[place] = 0
            rows[place, : len(row)] = row
        return rows.reshape(-1)

    def encoding(self, context: Context | None, view: View, adapts: bool) -> np.ndarray | None:
        """Of a stored context. None if it is gone, or clashes with keys that came meanwhile."""
        if context is None or context.encoded is not None:
            return context.encoded if context and context.model in (None, self.model) else None
        try:
            if context.values is None:
                return None
            if not self.game.problem.candidate_features:
                return self.encode(context.values, view, adapts)
            values, played = candidates.parted(context.values)
            return self.encode_round(values, played, view, adapts)
        except CbwlcError:
            return None

    def stacked(self, rows: Sequence[np.ndarray]) -> Tensor:
        """Those that were encoded before the context grew lack its new places."""
        if (problem := self.game.problem).candidate_features:
            return torch.from_numpy(np.stack([_pair_for(row, problem) for row in rows]))
        return torch.from_numpy(padded_rows(rows, problem.features))

    # Prices

    def are_prices_due(self, view: View, count: int) -> bool:
        """Before any of the next `count` choices."""
        return view.balance.rounds + count > self.due

    def move_prices_if_due(self) -> bool:
        """Returns whether they moved."""
        game, learner, rounds = self.game, self.game.learner, self.game.budget.balance.rounds
        if not self.learns:
            return False
        undone = game.books.priced_at - rounds - self.foreseen
        if undone > self.due - game.books.priced_at:
            self.due = 0
            game.books.take_use()
        if rounds >= self.due or len(learner.plays) > SHARE_OF_PAST * game.primal.rounds:
            learner.count_plays()
        if rounds < self.due:
            return False
        if rounds > game.books.priced_at:
            learner.move_prices(game.books, *self.latest or ())
        self.due = rounds + max(1, game.rounds_at_one_price())
        return True

    def room(self) -> int:
        """How many choices may be drawn from one view of the books."""
        until_due = self.due - self.game.budget.balance.rounds if self.learns else math.inf
        return int(max(1, min(self.game.rounds_at_one_price(), until_due)))

    def rehearsal(self) -> "Player":
        """A copy of all that a choice would change. It shares the oracles."""
        game, trial = self.game, copy.copy(self)
        shared = game.oracle, game.direct, game.setup, game.problem, game.learner.backlog
        trial.game = copy.deepcopy(game, {id(part): part for part in shared})
        if self.learns and isinstance(self.encoder, GrowingEncoder):
            trial.encoder = copy.deepcopy(self.encoder)
        return trial
