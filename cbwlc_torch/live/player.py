"""The game under late feedback: it holds budget for each choice until its outcome comes."""

import copy
import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import warn
from cbwlc_torch.game.lagrange import Game
from cbwlc_torch.game.newcomers import TRIAL_CHOICES, Newcomers
from cbwlc_torch.game.schedule import MOST_PREDICTIONS
from cbwlc_torch.live.lessons import Lesson
from cbwlc_torch.live.waiting import Id, Pending, Waiting
from cbwlc_torch.oracles.base import SHARE_OF_PAST, played


def _unspent(held: list[float], spent: list[float] | None) -> list[float]:
    if spent is None:
        return held
    return [amount if math.isnan(told) else 0.0 for amount, told in zip(held, spent, strict=True)]


class Player:
    """Works in encoded contexts and arm numbers. It is not safe across threads by itself."""

    def __init__(self, game: Game, waiting: Waiting) -> None:
        self.waiting = waiting
        self.take_up(game)
        self.newcomers = Newcomers()
        self.lessons: deque[Lesson] = deque()
        self.plays: list[int] = []  # that the primal has yet to count
        self.due = 0  # the round at which prices next move
        self.latest: tuple[Tensor, Tensor | None] | None = None  # predictions, and availability

    def take_up(self, game: Game) -> None:
        self.game = game
        if game.oracle and game.predicts_while_learning:  # its first prediction may not race
            with torch.no_grad():
                game.oracle.predict(torch.zeros(1, game.problem.features).float())

    @property
    def has_enough_lessons(self) -> bool:
        """The default oracle would only store a few, so they may as well gather here."""
        if not self.game.predicts_while_learning or self.newcomers.trials:
            return bool(self.lessons)
        return len(self.lessons) > min(SHARE_OF_PAST / 4 * self.game.budget.ledger.observed, 100)

    def move_prices_if_due(self) -> None:
        game = self.game
        rounds = game.budget.ledger.rounds
        if self.plays and (
            rounds >= self.due or len(self.plays) > SHARE_OF_PAST * game.primal.rounds
        ):
            with torch.inference_mode(False):
                game.primal.study(torch.tensor(self.plays))
            self.plays = []
        if rounds < self.due:
            return
        if rounds > game.priced_at:
            game.move_prices(*self.latest or ())
        self.due = rounds + max(1, game.room())

    def room(self) -> int:
        self.move_prices_if_due()
        return max(1, min(self.game.room(), self.due - self.game.budget.ledger.rounds))

    def number_groups(self, names: Sequence[Sequence[str]]) -> list[list[int]]:
        each = self.game.groups
        return [[b.number([name])[0] for b, name in zip(each, row, strict=True)] for row in names]

    def _facts(self, known: Any, names: Sequence[Sequence[str]]) -> dict[str, Any]:
        self.move_prices_if_due()
        return {
            "known": None if known is None else torch.tensor([known], dtype=torch.float64),
            "groups": torch.tensor(self.number_groups(names)) if self.game.groups else None,
        }

    def draw(
        self, contexts: np.ndarray, available: Tensor | None, known: Any, groups: Sequence[Any]
    ) -> list[Pending]:
        """Choices for at most `room()` contexts, to be entered. `known` is for a single one."""
        facts = self._facts(known, groups)
        with torch.inference_mode():  # a quarter faster than no_grad on tensors this small
            decisions = self.game.choose(
                torch.from_numpy(contexts), available, self.newcomers, **facts
            )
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
        budget = self.game.budget
        budget.ledger.await_report(entry.arm)
        entry.guessed = entry.arm in budget.blind_arms()
        self._hold(entry, 1)
        if expired := self.waiting.add(choice_id, entry):
            self._expire(expired)
        self.newcomers.note_choice(entry.arm, budget.ledger.has_reported(entry.arm, 0))
        if budget.ledger.rounds >= budget.horizon:
            self.game.check_limits()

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
        shared = game.oracle, game.direct, game.setup, game.problem
        trial.game = copy.deepcopy(game, {id(part): part for part in shared})
        trial.game.alarm.is_muted = True
        return trial

    def probabilities(
        self, contexts: np.ndarray, available: Tensor | None, known: Any, groups: Sequence[Any]
    ) -> list[float]:
        facts, game = self._facts(known, groups), self.game
        scores = game.estimate(torch.from_numpy(contexts), available, self.newcomers, **facts)[1]
        return game.primal.probabilities(scores)[0].tolist()

    def _hold(self, entry: Pending, rounds: int) -> None:
        """Put a choice on the books at what it holds; with -1, take it off."""
        assert entry.held is not None
        self.game.budget.ledger.hold(entry.held, rounds)
        for books, group in zip(self.game.groups, entry.groups or (), strict=False):
            books.enter(group, rounds * entry.held[books.column], rounds)

    def _amount_to_hold(self, entry: Pending, predicted: list[float]) -> list[float]:
        arm, budget = entry.arm, self.game.budget
        for column, outcome in enumerate(self.game.problem.outcomes):
            if outcome.prices:
                predicted[column] = outcome.prices[arm]  # exact, where the prediction is rounded
        held = budget.amount_to_hold(arm, predicted)
        for books in (books for books in self.game.groups if books.is_hard):
            held[books.column] = float(books.worst(budget)[arm])
        if entry.known is None or arm >= len(entry.known):
            return held
        return [
            guess if math.isnan(k) else k for guess, k in zip(held, entry.known[arm], strict=True)
        ]

    def _expire(self, entry: Pending) -> None:
        """Its hold stays for good. One made in ignorance is first brought up to date."""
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
        before = list(map(budget.load, budget.accounts))
        rows = max(1, MOST_PREDICTIONS // (len(game.problem.arms) * len(ledger.held)))
        for first in range(0, len(holding), rows):
            part = holding[first : first + rows]
            with torch.no_grad():
                predicted = oracle.predict(torch.from_numpy(np.stack([e.context for e in part])))
            arms = torch.tensor([entry.arm for entry in part])
            for entry, outcomes in zip(part, played(predicted, arms).tolist(), strict=True):
                assert entry.held is not None
                self._hold(entry, -1)
                entry.held = _unspent(self._amount_to_hold(entry, outcomes), entry.spent)
                self._hold(entry, 1)
        # Pacing spreads the change over the rounds left. As one round's use it would stun the dual.
        for index, account in enumerate(budget.accounts):
            game.priced_loads[index] += budget.load(account) - before[index]

    def move_to(self, entry: Pending, arm: int) -> None:
        """Book a choice to the arm that was used in its place."""
        if arm == entry.arm:
            return
        entry.drawn, before, entry.arm = (
            entry.arm if entry.drawn is None else entry.drawn,
            entry.arm,
            arm,
        )
        entry.record = None  # it was not drawn at random, so it would bias a log
        if entry.held is not None:
            self.game.budget.ledger.unreported[before] -= 1
            self.game.budget.ledger.await_report(arm)
            self._predict_again([entry])

    def cancel(self, entry: Pending) -> None:
        if entry.held is not None:
            if not entry.spent or self._lacks_use(entry.spent):
                self.game.budget.ledger.unreported[entry.arm] -= 1
            self._hold(entry, -1)
            if entry.spent:  # it has used something, so it stays a round
                entry.held = [0.0] * len(entry.held)
                self._hold(entry, 1)

    def take_in(self, entry: Pending, outcomes: list[float]) -> None:
        """Book what has been reported of a choice so far; the rest of `outcomes` is NaN."""
        game, before = self.game, entry.spent or [math.nan] * len(outcomes)
        is_new = [
            math.isnan(b) and not math.isnan(o) for b, o in zip(before, outcomes, strict=True)
        ]
        if not any(is_new):
            return
        entry.spent = outcomes
        self.lessons.append(
            Lesson(entry.context, entry.arm, outcomes, None if all(is_new) else is_new)
        )
        if is_new[0]:
            self.newcomers.unheard.pop(entry.arm, None)
            self._teach_primal(entry, outcomes)
        if entry.held is not None:
            self._book(
                entry, before, [o if n else math.nan for o, n in zip(outcomes, is_new, strict=True)]
            )
        game.alarm.compare_with_declared(game.budget, entry.arm, outcomes, entry.known)

    def _teach_primal(self, entry: Pending, outcomes: list[float]) -> None:
        """One that only counts plays is told of them when prices next move."""
        primal = self.game.primal
        if primal.only_counts or entry.held is None or entry.drawn is not None:
            self.plays.append(entry.arm)
            return
        with torch.inference_mode(False):  # the caller may be serving under it
            payoff = self.game.payoff.on_unit_scale(torch.tensor([outcomes], dtype=torch.float64))
            drawn = torch.tensor([entry.arm]), torch.tensor([entry.probability])
            primal.learn_among(*drawn, payoff, self._allowed(entry))

    def _allowed(self, entry: Pending) -> Tensor | None:
        if not entry.barred:
            return None
        allowed = torch.ones(1, len(self.game.problem.arms), dtype=torch.bool)
        allowed[0, entry.barred] = False
        return allowed

    def _book(self, entry: Pending, before: list[float], reported: list[float]) -> None:
        """Put what is reported in the place of what was held."""
        assert entry.held is not None and entry.spent is not None
        budget, ledger, held = self.game.budget, self.game.budget.ledger, entry.held
        entry.held = _unspent(held, entry.spent)
        ledger.change_hold(held, entry.held)
        for books, group in zip(self.game.groups, entry.groups or (), strict=False):
            released = held[books.column] - entry.held[books.column]
            books.enter(group, np.nan_to_num(reported[books.column]) - released, 0)
        earlier = ledger.measures
        ledger.enter_one(entry.arm, reported)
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
        self.game.check_limits()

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
        arm = len(game.problem.arms) - 1
        self.take_up(game)
        self.latest = None
        self.newcomers.trials[arm] = TRIAL_CHOICES

    def to_plain(self) -> dict[str, Any]:
        plain = asdict(self.newcomers) | {
            "due": self.due,
            "latest": self.latest,
            "plays": self.plays,
        }
        lessons = [(torch.from_numpy(context), *rest) for context, *rest in self.lessons]
        return plain | {"waiting": self.waiting.to_plain(), "lessons": lessons}

    @classmethod
    def from_plain(cls, game: Game, plain: Mapping[str, Any]) -> "Player":
        player = cls(game, Waiting.from_plain(plain["waiting"]))
        player.newcomers = Newcomers(plain["trials"], plain["unheard"])
        player.due, player.latest = plain["due"], plain["latest"]
        player.lessons += [Lesson(c.numpy(), *rest) for c, *rest in plain.get("lessons", ())]
        player.plays = plain.get("plays", [])
        return player
