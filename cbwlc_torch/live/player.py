"""The game under late feedback: it holds budget for each choice until its outcome comes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.errors import warn
from cbwlc_torch.game.lagrange import Game
from cbwlc_torch.game.newcomers import TRIAL_CHOICES, Newcomers
from cbwlc_torch.game.schedule import MOST_PREDICTIONS
from cbwlc_torch.live.waiting import Pending, Waiting
from cbwlc_torch.oracles.base import played


def _unspent(held: list[float], spent: list[float] | None) -> list[float]:
    if spent is None:
        return held
    return [amount if math.isnan(told) else 0.0 for amount, told in zip(held, spent, strict=True)]


class Player:
    """Works in encoded contexts and arm numbers. It is not safe across threads by itself."""

    def __init__(self, game: Game, waiting: Waiting) -> None:
        self.game, self.waiting = game, waiting
        self.newcomers = Newcomers()
        self.due = 0  # the round at which prices next move
        self.latest: tuple[Tensor, Tensor | None] | None = None  # predictions, and availability

    def _move_prices_if_due(self) -> None:
        game = self.game
        rounds = game.budget.ledger.rounds
        if rounds < self.due:
            return
        if rounds > game.priced_at:
            game.move_prices(*self.latest or ())
        self.due = rounds + max(1, game.room())

    def room(self) -> int:
        self._move_prices_if_due()
        return max(1, min(self.game.room(), self.due - self.game.budget.ledger.rounds))

    def choose(
        self,
        contexts: np.ndarray,
        available: Tensor | None,
        records: Sequence[str | None],
        known: Tensor | None = None,
        group_names: Sequence[Sequence[str]] = (),
    ) -> list[tuple[int, int, float]]:
        """The id, arm and probability for each of at most `room()` contexts."""
        self._move_prices_if_due()
        game, budget = self.game, self.game.budget
        numbers = [
            books.number(names)
            for books, names in zip(game.groups, zip(*group_names, strict=True), strict=False)
        ]
        groups = torch.tensor(numbers).T if numbers else None
        with torch.inference_mode():  # a quarter faster than no_grad on tensors this small
            decisions = game.choose(
                torch.from_numpy(contexts), available, self.newcomers, known=known, groups=groups
            )
        self.latest = decisions.predicted, available
        if budget.ledger.rounds <= budget.horizon < budget.ledger.rounds + len(contexts):
            warn(
                f"The horizon of {budget.horizon:,.0f} choices has passed. Limits on totals stay "
                "as they are, and limits on means go on. Call new_period for a new budget."
            )
        chosen = []
        predicted = decisions.predicted.numpy()
        barred = None if decisions.allowed is None else ~decisions.allowed.numpy()
        rows = zip(decisions.arm.tolist(), decisions.probability.tolist(), records, strict=True)
        for row, (arm, probability, record) in enumerate(rows):
            budget.ledger.await_report(arm)
            entry = Pending(
                contexts[row].copy(), arm, probability, None, arm in budget.blind_arms(), record
            )
            entry.barred = None if barred is None else np.flatnonzero(barred[row]).tolist()
            entry.groups = None if groups is None else groups[row].tolist()
            entry.known = None if known is None else known[row, arm].tolist()
            entry.held = self._amount_to_hold(entry, predicted[row, arm].tolist())
            self._hold(entry, 1)
            chosen.append((self.waiting.next_id, arm, probability))
            if expired := self.waiting.add(entry):
                self._expire(expired)
            self.newcomers.note_choice(arm, budget.ledger.has_reported(arm, 0))
        if budget.ledger.rounds >= budget.horizon:
            game.check_limits()
        return chosen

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
        if entry.known is None:
            return held
        return [guess if math.isnan(k) else k for guess, k in zip(held, entry.known, strict=True)]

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

    def spend(self, choice_id: int, use: list[float]) -> None:
        """Book what has been reported of a choice so far; the rest of `use` is NaN."""
        self._take_in(self.waiting.find(choice_id), use)

    def learn(self, choice_id: int, outcomes: list[float]) -> None:
        self._take_in(self.waiting.remove(choice_id), outcomes)

    def _take_in(self, entry: Pending, outcomes: list[float]) -> None:
        game, before = self.game, entry.spent or [math.nan] * len(outcomes)
        is_new = [
            math.isnan(b) and not math.isnan(o) for b, o in zip(before, outcomes, strict=True)
        ]
        if not any(is_new):
            return
        entry.spent = outcomes
        if is_new[0]:
            self.newcomers.unheard.pop(entry.arm, None)
        with torch.inference_mode(False):  # the caller may be serving under it
            context, arm = torch.tensor(entry.context)[None], torch.tensor([entry.arm])
            seen = torch.tensor([outcomes], dtype=torch.float64)
            new = None if all(is_new) else torch.tensor(is_new)
            game.teach(context, arm, seen, new)
            if entry.held is None:
                if is_new[0]:
                    game.primal.study(arm)
                return
            if is_new[0]:
                probability, payoff = torch.tensor([entry.probability]), game.payoff
                game.primal.learn_among(
                    arm, probability, payoff.on_unit_scale(seen), self._allowed(entry)
                )
            self._book(entry, before, seen if new is None else seen.where(new, math.nan))

    def _allowed(self, entry: Pending) -> Tensor | None:
        if not entry.barred:
            return None
        allowed = torch.ones(1, len(self.game.problem.arms), dtype=torch.bool)
        allowed[0, entry.barred] = False
        return allowed

    def _book(self, entry: Pending, before: list[float], news: Tensor) -> None:
        """Put what is reported in the place of what was held."""
        assert entry.held is not None and entry.spent is not None
        budget, ledger, held = self.game.budget, self.game.budget.ledger, entry.held
        self._hold(entry, -1)
        entry.held = _unspent(held, entry.spent)
        self._hold(entry, 1)
        for books, group in zip(self.game.groups, entry.groups or (), strict=False):
            books.enter(group, news[0, books.column].nan_to_num().item(), 0)
        ledger.enter(torch.tensor([entry.arm]), news)
        if self._lacks_use(before) and not self._lacks_use(entry.spent):
            ledger.await_report(entry.arm, -1)
        # Feedback may never come to correct an early hold, so do it as the arm's reports double.
        counts, reported = ledger.measures.count[entry.arm], news[0].tolist()
        for account in budget.accounts:
            column = account.column
            if math.isnan(reported[column]):
                continue
            is_certain = account.prices or getattr(budget, "guard", None)
            is_surprise = is_certain and account.sign * (reported[column] - held[column]) > 0
            if is_surprise or (not account.prices and int(counts[column]).bit_count() == 1):
                self._predict_again(e for e in self.waiting.entries.values() if e.arm == entry.arm)
                break
        self.game.check_limits()

    def _lacks_use(self, outcomes: list[float]) -> bool:
        learned = [a.column for a in self.game.budget.accounts if not a.prices]
        return any(math.isnan(outcomes[column]) for column in learned or [0])

    def start_period(self, game: Game) -> None:
        """Choices still waiting will teach the oracles, but stay on the old period's books."""
        self.game, self.due, self.latest = game, 0, None
        for entry in self.waiting.entries.values():
            entry.held = None

    def add_arm(self, game: Game) -> None:
        arm = len(game.problem.arms) - 1
        self.game, self.latest = game, None
        self.newcomers.trials[arm] = TRIAL_CHOICES

    def to_plain(self) -> dict[str, Any]:
        plain = asdict(self.newcomers) | {"due": self.due, "latest": self.latest}
        return plain | {"waiting": self.waiting.to_plain()}

    @classmethod
    def from_plain(cls, game: Game, plain: Mapping[str, Any]) -> "Player":
        player = cls(game, Waiting.from_plain(plain["waiting"]))
        player.newcomers = Newcomers(plain["trials"], plain["unheard"])
        player.due, player.latest = plain["due"], plain["latest"]
        return player
