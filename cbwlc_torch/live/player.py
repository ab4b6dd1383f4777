"""The core under late feedback: each choice holds budget until its outcome comes."""

import copy
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import warn
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.lagrange import act
from cbwlc_torch.game.rounds import Report, Request
from cbwlc_torch.game.schedule import MOST_PREDICTIONS
from cbwlc_torch.live.waiting import Id, Pending, Waiting
from cbwlc_torch.oracles.base import SHARE_OF_PAST, played


def _unspent(held: list[float], spent: list[float] | None) -> list[float]:
    if spent is None:
        return held
    return [amount if math.isnan(told) else 0.0 for amount, told in zip(held, spent, strict=True)]


def _row(values: Any) -> Tensor:
    return torch.from_numpy(np.array([values]))


class Player:
    """Drives a `game` one choice at a time, and says when its learner's stages are due.

    It works in encoded contexts and arm numbers, and is not safe across threads by itself.
    """

    def __init__(self, game: Game, waiting: Waiting) -> None:
        self.game, self.waiting = game, waiting
        self.take_up(game)
        self.due = 0  # the round at which prices next move
        self.latest: tuple[Tensor, Tensor | None] | None = None  # predictions, and availability

    def take_up(self, game: Game) -> None:
        """Go on with another game."""
        game.learner.take_over(self.game.learner)
        self.game, oracle = game, game.oracle
        self.predicts_while_learning = bool(
            oracle and oracle.predicts_while_learning and not game.direct
        )
        if self.predicts_while_learning:  # its first prediction may not race with training
            with torch.no_grad():
                game.learner.snapshot().predict(
                    Request(torch.zeros(1, game.problem.features).float())
                )

    @property
    def is_training_due(self) -> bool:
        """The default oracle would only store a few reports, so they may as well gather here."""
        learner = self.game.learner
        if not (self.predicts_while_learning and learner.backlog):
            return bool(learner.backlog)
        # One report matters to an arm that has had few.
        plays = learner.primal.plays_by_arm[int(learner.backlog[-1].arm)]
        return len(learner.backlog) > min(SHARE_OF_PAST / 4 * learner.primal.rounds, plays / 2, 100)

    def move_prices_if_due(self) -> None:
        game, learner, rounds = self.game, self.game.learner, self.game.books.ledger.rounds
        if rounds >= self.due or len(learner.plays) > SHARE_OF_PAST * game.primal.rounds:
            learner.count_plays()
        if rounds >= self.due:
            if rounds > game.books.priced_at:
                learner.move_prices(game.books, *self.latest or ())
            self.due = rounds + max(1, game.room())

    def room(self) -> int:
        self.move_prices_if_due()
        return max(1, min(self.game.room(), self.due - self.game.budget.ledger.rounds))

    def number_groups(self, names: Sequence[Sequence[str]]) -> list[list[int]]:
        each = self.game.groups
        return [[b.number([name])[0] for b, name in zip(each, row, strict=True)] for row in names]

    def request(
        self, contexts: np.ndarray, available: Tensor | None, known: Any, groups: Sequence[Any]
    ) -> Request:
        """For at most `room()` contexts, each with its group names. `known` is for just one."""
        self.move_prices_if_due()
        numbers = torch.tensor(self.number_groups(groups)) if self.game.groups else None
        return Request(torch.from_numpy(contexts), available, known and _row(known), numbers)

    def draw(self, request: Request) -> list[Pending]:
        """A choice for each context, still to be entered."""
        contexts, available = request.context.numpy(), request.available
        known = None if request.known is None else request.known[0].tolist()
        with torch.inference_mode():  # a quarter faster than no_grad on tensors this small
            decisions = act(self.game.learner.snapshot(), request, self.game.books)
        self.latest = decisions.predicted, available
        entries, predicted = [], decisions.predicted.numpy()
        barred = None if decisions.allowed is None else ~decisions.allowed.numpy()
        rows = zip(decisions.arm.tolist(), decisions.probability.tolist(), strict=True)
        for row, (arm, probability) in enumerate(rows):
            entry = Pending(contexts[row].copy(), arm, probability, None, False, None, known=known)
            entry.barred = None if barred is None else np.flatnonzero(barred[row]).tolist()
            entry.groups = None if decisions.groups is None else decisions.groups[row].tolist()
            entry.held = self._amount_to_hold(entry, predicted[row, arm].tolist())
            entries.append(entry)
        return entries

    def enter(self, choice_id: Id, entry: Pending) -> None:
        """Put a choice on the books at what it holds."""
        budget = self.game.budget
        budget.ledger.await_report(entry.arm)
        entry.guessed = entry.arm in budget.blind_arms()
        self.game.books.enter(entry.groups, 1, entry.held)
        if expired := self.waiting.add(choice_id, entry):
            self._expire(expired)
        self.game.learner.await_reward(entry.arm)
        if budget.ledger.rounds >= budget.horizon:
            self.game.books.check_limits()

    def warn_at_the_horizon(self, choices: int) -> None:
        budget = self.game.budget
        if budget.ledger.rounds <= budget.horizon < budget.ledger.rounds + choices:
            warn(
                f"The horizon of {budget.horizon:,.0f} choices has passed. Limits on totals stay "
                "as they are, and limits on means go on. Call new_period for a new budget."
            )

    def rehearsal(self) -> "Player":
        """A copy that shares the oracles, and says nothing."""
        game, trial = self.game, copy.copy(self)
        shared = game.oracle, game.direct, game.setup, game.problem, game.learner.backlog
        trial.game = copy.deepcopy(game, {id(part): part for part in shared})
        trial.game.alarm.is_muted = True
        return trial

    def _change_hold(self, entry: Pending, held: list[float], rounds: int = 0) -> None:
        assert entry.held is not None
        self.game.books.enter(entry.groups, rounds, list(map(operator.sub, held, entry.held)))
        entry.held = held

    def _amount_to_hold(self, entry: Pending, predicted: list[float]) -> list[float]:
        arm, budget = entry.arm, self.game.budget
        for column, outcome in enumerate(self.game.problem.outcomes):
            if outcome.prices:
                predicted[column] = outcome.prices[arm]  # exact, where the prediction is rounded
        held = budget.amount_to_hold(arm, predicted)
        for books in self.game.groups:
            if books.guard:
                books.guard.hold_worst(budget.ledger, arm, held)
        if entry.known is None or arm >= len(entry.known):
            return held
        return [
            guess if math.isnan(k) else k for guess, k in zip(held, entry.known[arm], strict=True)
        ]

    def _expire(self, entry: Pending) -> None:
        """Its hold stays for good. One made in ignorance is first brought up to date."""
        self.game.learner.await_reward(entry.arm, -1)
        if self.waiting.expired == 1:
            warn(
                f"More than max_waiting={self.waiting.capacity:,} choices await feedback. The "
                "oldest now expire, and stay counted at their predicted use."
            )
        if entry.guessed:
            self._predict_again([entry])

    def _predict_again(self, entries: Iterable[Pending]) -> None:
        """Bring holds up to date with what has been learned since they were made."""
        game, budget = self.game, self.game.budget
        oracle, ledger = game.oracle, budget.ledger
        holding = [entry for entry in entries if entry.held is not None]
        if oracle is None:
            return
        rows = max(1, MOST_PREDICTIONS // (len(game.problem.arms) * len(ledger.held)))
        for first in range(0, len(holding), rows):
            part = holding[first : first + rows]
            with torch.no_grad():
                predicted = oracle.predict(torch.from_numpy(np.stack([e.context for e in part])))
            arms = torch.tensor([entry.arm for entry in part])
            for entry, outcomes in zip(part, played(predicted, arms).tolist(), strict=True):
                assert entry.held is not None
                held = _unspent(self._amount_to_hold(entry, outcomes), entry.spent)
                game.books.revise(entry.groups, list(map(operator.sub, held, entry.held)))
                entry.held = held

    def move_to(self, entry: Pending, arm: int) -> None:
        """Book a choice to the arm that was used in its place."""
        if arm == entry.arm:
            return
        entry.drawn, before, entry.arm = (
            entry.arm if entry.drawn is None else entry.drawn,
            entry.arm,
            arm,
        )
        self.game.learner.await_reward(before, -1)
        self.game.learner.await_reward(arm)
        entry.record = None  # it was not drawn at random, so it would bias a log
        if entry.held is not None:
            self.game.budget.ledger.unreported[before] -= 1
            self.game.budget.ledger.await_report(arm)
            self._predict_again([entry])

    def cancel(self, entry: Pending) -> None:
        self.game.learner.await_reward(entry.arm, -1)
        if entry.held is not None:
            if not entry.spent or self._lacks_use(entry.spent):
                self.game.budget.ledger.unreported[entry.arm] -= 1
            # One that has used something stays a round.
            self._change_hold(entry, [0.0] * len(entry.held), 0 if entry.spent else -1)

    def settle(self, entry: Pending, outcomes: list[float]) -> None:
        """Give the books and the learner what is new in `outcomes`. NaN is what has not come."""
        game, before = self.game, entry.spent or [math.nan] * len(outcomes)
        new = [b != b and o == o for b, o in zip(before, outcomes, strict=True)]
        if not any(new):
            return
        entry.spent = outcomes
        if new[0]:
            game.learner.await_reward(entry.arm, -1)
        rows = _row(entry.context), _row(entry.arm), _row(outcomes)
        game.learner.observe(Report(*rows, *self._draw_of(entry), None if all(new) else new))
        if entry.held is not None:
            self._book(
                entry, before, [o if n else math.nan for o, n in zip(outcomes, new, strict=True)]
            )
        game.alarm.compare_with_declared(game.budget, entry.arm, outcomes, entry.known)

    def _draw_of(self, entry: Pending) -> tuple[Tensor | None, Tensor | None]:
        """Its chance and the arms allowed, for a primal that weighs payoffs by them."""
        if self.game.primal.only_counts or entry.held is None or entry.drawn is not None:
            return None, None
        allowed = ~np.isin(range(len(self.game.problem.arms)), entry.barred or [])
        return _row(np.float32(entry.probability)), _row(allowed) if entry.barred else None

    def _book(self, entry: Pending, before: list[float], reported: list[float]) -> None:
        """Put what is reported in the place of what was held."""
        assert entry.held is not None and entry.spent is not None
        budget, ledger, held = self.game.budget, self.game.budget.ledger, entry.held
        self._change_hold(entry, _unspent(held, entry.spent))
        earlier = ledger.measures
        self.game.books.settle(np.array([entry.arm]), entry.groups, np.array([reported]))
        if self._lacks_use(before) and not self._lacks_use(entry.spent):
            ledger.await_report(entry.arm, -1)
        # Feedback may never come to correct an early hold, so do it as the arm's reports double.
        for account in budget.accounts if self.waiting.entries else ():
            column = account.column
            if math.isnan(reported[column]):
                continue
            is_certain = account.prices or budget.guard
            is_surprise = is_certain and account.sign * (reported[column] - held[column]) > 0
            counts = (seen.count[entry.arm, column] for seen in (earlier, ledger.measures))
            has_doubled = len({int(count).bit_length() for count in counts}) > 1
            if is_surprise or (has_doubled and not account.prices):
                self._predict_again(e for e in self.waiting.entries.values() if e.arm == entry.arm)
                break
        self.game.books.check_limits()

    def _lacks_use(self, outcomes: list[float]) -> bool:
        learned = [outcomes[a.column] for a in self.game.budget.accounts if not a.prices]
        return any(map(math.isnan, learned or outcomes[:1]))

    def start_period(self, game: Game) -> None:
        """Choices still waiting will teach the oracles, but stay on the old period's books."""
        self.take_up(game)
        self.due, self.latest = 0, None
        for entry in self.waiting.entries.values():
            entry.held = None

    def restate(self, game: Game) -> None:
        """Group numbers carry over only where the limits that have `per` are the same ones."""
        if [(b.column, b.limit.per) for b in self.game.groups] != [
            (b.column, b.limit.per) for b in game.groups
        ]:
            for entry in self.waiting.entries.values():
                entry.groups = None
        self.take_up(game)
        self.due = 0

    def keep_old_prices(self, old: Problem) -> None:
        """A waiting choice costs what was listed when it was made."""
        pairs = zip(old.outcomes, self.game.problem.outcomes, strict=True)
        for column in [m for m, (then, now) in enumerate(pairs) if then.prices != now.prices]:
            for entry in self.waiting.entries.values():
                entry.known = entry.known or [[math.nan] * len(old.outcomes) for _ in old.arms]
                for use, price in zip(entry.known, old.outcomes[column].prices or (), strict=False):
                    use[column] = price if math.isnan(use[column]) else use[column]

    def add_arm(self, game: Game) -> None:
        self.take_up(game)
        self.latest = None

    def to_plain(self) -> dict[str, Any]:
        learner = self.game.learner
        reports = [
            (r.context[0], r.arm.item(), r.outcomes[0].tolist(), r.new) for r in learner.backlog
        ]
        timing = {"due": self.due, "latest": self.latest, "plays": learner.plays}
        return timing | {"waiting": self.waiting.to_plain(), "lessons": reports}

    @classmethod
    def from_plain(cls, game: Game, plain: Mapping[str, Any]) -> "Player":
        player, learner = cls(game, Waiting.from_plain(plain["waiting"])), game.learner
        player.due, player.latest = plain["due"], plain["latest"]
        learner.plays = plain.get("plays", [])
        for entry in player.waiting.entries.values():
            learner.await_reward(entry.arm)
        for context, arm, outcomes, new in plain.get("lessons", ()):
            learner.backlog.append(Report(context[None], _row(arm), _row(outcomes), new=new))
        return player
