"""One process's part of a live bandit. It takes turns on the books, and between them it scores,
learns, writes the log and gives alerts.
"""

import contextlib
import functools
import itertools
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.live import journal, requests
from cbwlc_torch.live.books import choices, clock, holds, periods, rows, verdicts
from cbwlc_torch.live.books.ledger import Ledger, Notice
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.records import Amounts, Context, Entry, Id, Lesson, Records
from cbwlc_torch.live.drafts import draft_of, enter
from cbwlc_torch.live.explaining import explained
from cbwlc_torch.live.helper import Helper
from cbwlc_torch.live.outlook import Outlook, Standing
from cbwlc_torch.live.player import Drawn, Player
from cbwlc_torch.live.requests import Checked, Request

Result = TypeVar("Result")
Answer = tuple[Id, str, float, bool]
Lessons = list[tuple[Lesson, Context | None]]
ALERTS_KEPT = 20
AT_ONCE = 50  # choices that one transaction enters or revises
REDRAWS = 3  # after that many, a choice that raced with others may pass a cap that is not hard


@dataclass(frozen=True)
class Options:
    """The arguments of `Bandit` that each worker has for itself."""

    name: str = "default"
    clock: Callable[[], float] = time.time
    log: Path | bool | None = None
    on_alert: Callable[[dict[str, Any]], object] | None = None
    tensorboard: Path | None = None


class Worker:
    """With the books in memory. `SharedWorker` has them in a store."""

    is_shared = False

    def __init__(self, records: Records, player: Player, options: Options) -> None:
        self.records, self.player, self.options = records, player, options
        self.outlook, self.process = Outlook(), os.getpid()
        self.now = -math.inf  # at its latest turn
        self.has_complained = False
        self.unwritten: list[str] = []  # lines that the log's file did not take
        self.writing, self.learning = threading.Lock(), threading.RLock()
        self.helper = Helper(self._help)
        self.alerts: deque[dict[str, Any]] = deque(maxlen=ALERTS_KEPT)
        self.curves: Any = None
        self.entered: list[int] = []  # the numbers of its latest choices, if it has curves to write
        self.previous: bytes | None = None  # the model before the latest `deploy`

    # Turns on the books

    def _has_company(self) -> bool:
        return False

    def _is_behind(self) -> bool:
        """Whether it has something to write, whatever the call."""
        return False

    def _before_commit(self, books: Ledger) -> None:
        """What else a transaction that writes has to do."""

    def turn(
        self, action: Callable[[Ledger], Result], writes: bool = True, is_whole: bool = False
    ) -> Result:
        """Call `action` on the books, once all that the clock has made due is done."""
        records, own = self.records, self.options.clock
        reads, must_write = None if own is time.time else clock.checked(own()), writes
        while True:
            with records.transaction(must_write, is_whole):
                reads = records.real if reads is None else reads
                reading = clock.reading(records.head, reads, records.real, self._has_company())
                books = Ledger(records, reading.now)
                is_due = reading.goes_back or reading.now >= records.head.due or self._is_behind()
                if not is_due:
                    result = action(books)
                elif must_write:
                    periods.advance(books, reading)
                if must_write:
                    self._before_commit(books)
                must_write = writes or (
                    is_due and (not must_write or reading.now >= records.head.due)
                )
            if reading.complaint and not self.has_complained:
                books.notices.append(Notice(reading.complaint))
            self.now, self.has_complained = reading.now, bool(reading.complaint)
            if books.notices or books.lines or self.unwritten:
                self._deliver(books)
            if not is_due:
                return result

    def aside(self, action: Callable[[Ledger], Result], writes: bool) -> Result:
        """The same for the learner, which may run in a thread, and so never asks the clock."""
        with self.records.transaction(writes):
            head = self.records.head
            start, end = head.periods["hour"]
            books = Ledger(self.records, min(max(self.now, head.now or start, start), end - 1e-3))
            result = action(books)
            if writes:
                self._before_commit(books)
        if books.notices:
            self._deliver(books)
        return result

    def _deliver(self, books: Ledger) -> None:
        """The books have changed for good, so nothing that fails here may fail the call."""
        notices, on_alert = list(books.notices), self.options.on_alert
        if isinstance(log := self.options.log, Path):
            lines = [journal.line_for(start, entry, books.terms) for entry, start in books.lines]
            notices += self._append(log, lines)
        self.alerts.extend(filter(None, map(anonymous, notices)))
        for notice in notices:
            if notice.alert is not None and on_alert:
                try:
                    on_alert({"bandit": self.options.name} | notice.alert)
                except Exception as error:
                    warn(f"on_alert raised {error!r} on this alert: {notice.message}")
        for notice in notices:
            if notice.warns and not (on_alert and notice.alert and "share" in notice.alert):
                warn(notice.message)

    def _append(self, log: Path, lines: list[str]) -> list[Notice]:
        with self.writing:
            was_failing, self.unwritten = bool(self.unwritten), self.unwritten + lines
            try:
                if self.unwritten:
                    journal.append(log, self.unwritten)
            except CbwlcError as error:
                return [Notice(f"{error} Its lines wait in memory until it can.")] * (
                    not was_failing
                )
            self.unwritten = []
            return []

    def drop_unwritten(self, goes: Callable[[str], bool]) -> None:
        with self.writing:
            self.unwritten = [line for line in self.unwritten if not goes(line)]

    def report(self, action: Callable[[Ledger], None]) -> None:
        """Feedback, from which the learner then learns."""
        self.turn(action)
        if self.has_lessons_due():
            self.catch_up()
        self.player.train()

    # Choices

    def ready_player(self, standing: Standing) -> Player:
        """With all that has been learned, as far as this worker can have it now."""
        is_taught = self.has_lessons_due(standing) and self.catch_up()
        if is_taught and self.records.terms.wait and self.player.is_training_due:
            self.helper.start()  # no report may come to train it, and no choice should wait
        return self.player

    def prepare(self, player: Player, standing: Standing) -> Standing:
        """Under the player's lock, before it scores or learns. Returns the standing that it took.

        Another thread may have met newer terms meanwhile, and a game cannot go back to older ones.
        """
        while standing.terms.token != self.records.terms.token:
            standing = self.aside(self.outlook.standing, writes=False)
        player.follow(standing)
        return standing

    def _choosing(self) -> contextlib.AbstractContextManager[Any]:
        """In memory, choices go one at a time, so that each sees all those before."""
        return self.learning

    def choose(self, asked: Sequence[Request]) -> list[Answer]:
        """Under a hard limit the result ends early if the budget does."""
        answers: list[Answer] = []
        checked: list[Checked] = []
        try:
            with self._choosing():
                while len(answers) < len(asked):
                    answers += self._choose_next(asked, checked, len(answers))
        except CbwlcError as error:
            if answers and isinstance(error, BudgetExhausted):
                warn(f"Only the first {len(answers):,} of {len(asked):,} rows got an arm. {error}")
                return answers
            with contextlib.suppress(CbwlcError):  # the caller never gets these
                for id_, *_ in answers:
                    self.turn(lambda books, id_=id_: choices.cancel(books, id_, True))  # type: ignore[misc]
            raise
        return answers

    def _look(self, request: Request) -> tuple[Standing, Answer | None]:
        def look(books: Ledger) -> tuple[Standing, Answer | None]:
            if old := choices.answered(books, request.id):
                return self.outlook.standing(books), _answer(old)
            groups = requests.group_names(request.context, books.terms.problem)
            return self.outlook.standing(books, groups), None

        return self.turn(look, writes=False)

    def _choose_next(
        self, asked: Sequence[Request], checked: list[Checked], done: int
    ) -> list[Answer]:
        """Some of `asked` from `done` on. `checked` is kept for the next call."""
        out: set[str] = set()
        for attempt in itertools.count():
            standing, old = self._look(asked[done])
            if old:
                return [old]
            if not checked or attempt or standing.terms.token != checked[-1].terms:
                checked[done:] = [
                    requests.checked(r, standing.terms, bool(self.options.log))
                    for r in asked[done:]
                ]
            if standing.terms.holdout and any(one.control is None for one in checked[done:]):
                raise CbwlcError(
                    "With a `holdout`, give `control`: what today's system would choose."
                )
            player = self.ready_player(standing)
            with player.lock:
                if player.model != standing.terms.model:  # a deployment has come between
                    continue
                if self.prepare(player, standing) is not standing:
                    continue
                has_moved = player.move_prices_if_due()
                has_candidates = bool(standing.terms.problem.candidate_features)
                is_single = standing.groups or standing.resting or attempt or has_candidates
                most = 1 if len(asked) == 1 or is_single else min(player.room(), AT_ONCE)
                block = checked[done : done + most]
                encoded = [
                    player.encode_round(one.context, one.candidates, standing, adapts=not attempt)
                    for one in block
                ]
                drawn = self._draw(player, block, encoded, standing, out)
                kept = list(map(player.to_learn_from, block, encoded, drawn))
            drafts = [
                draft_of(one, own, self._packed(one, rows), standing.terms)
                for one, own, rows in zip(block, drawn, kept, strict=True)
            ]
            entries, passed = self.turn(
                functools.partial(enter, drafts, standing, attempt < REDRAWS)
            )
            for entry, by_arm in zip(entries, kept, strict=False):
                arm = _answer(entry)[1] if has_candidates else next(iter(by_arm))
                if arm in by_arm:  # an id that was answered meanwhile may have another arm
                    self._note_encoding(entry, by_arm[arm])
            if self.options.tensorboard:
                self.entered += [entry.number for entry in entries]
            if has_moved:
                self._announce(player)
            if entries:
                return list(map(_answer, entries))
            if passed in standing.terms.hard:
                out.add(drawn[0][0])
                if out.issuperset(block[0].offer or standing.terms.problem.arms):
                    raise BudgetExhausted(
                        f"No allowed arm is sure to fit in what is left of '{passed}'."
                    )
        raise AssertionError

    def has_passed(self, step: int) -> bool:
        """Whether a choice of its own has made the count a multiple of `step`, since last asked."""
        entered, self.entered = self.entered, []
        return any((number + 1) % step == 0 for number in entered)

    def _packed(self, request: Checked, rows: Mapping[str, np.ndarray]) -> dict[str, Any]:
        return {
            arm: self.records.packed(Context(request.values_for(arm), request.line, row))
            for arm, row in rows.items()
        }

    def _note_encoding(self, entry: Entry, encoded: np.ndarray) -> None:
        """Books in memory have it already."""

    def _draw(
        self,
        player: Player,
        block: Sequence[Checked],
        encoded: Sequence[np.ndarray],
        standing: Standing,
        out: set[str],
    ) -> list[Drawn]:
        """A resting arm is left out, unless no other can be chosen."""
        if resting := _resting(block[0], standing, out):
            with contextlib.suppress(BudgetExhausted):
                return player.draw(
                    player.request(block, encoded, standing, out | resting), block, standing.terms
                )
        return player.draw(player.request(block, encoded, standing, out), block, standing.terms)

    def explain(self, request: Request) -> dict[str, dict[str, Any]]:
        """On a copy of the player, so that nothing changes. An exhausted budget is no error."""
        standing, _ = self._look(request)
        checked = requests.checked(request, standing.terms, False)
        with (player := self.ready_player(standing)).lock:
            trial = player.rehearsal()
            if self.prepare(trial, standing) is not standing:
                return self.explain(request)
            trial.move_prices_if_due()
            encoded = [trial.encode_round(request.context, checked.candidates, standing)]
            asked = functools.partial(trial.request, [checked], encoded, standing)
            resting, terms = _resting(checked, standing, set()), standing.terms
            return explained(trial.game, asked, resting, checked.arms(terms), terms)

    # Learning

    def _lessons(self, books: Ledger) -> Lessons:
        assert isinstance(self.records, Memory)
        return [self.records.lessons.popleft() for _ in range(len(self.records.lessons))]

    def _contexts(self, books: Ledger, numbers: Sequence[int]) -> dict[int, Context]:
        return books.records.contexts(numbers)

    def _encoding(
        self, lesson: Lesson, context: Context | None, standing: Standing
    ) -> np.ndarray | None:
        return self.player.encoding(
            context, standing, adapts=len(lesson.new) == len(lesson.outcomes)
        )

    def has_lessons_due(self, standing: Standing | None = None) -> bool:
        """`standing` is given before a choice, at which the prices may move."""
        player, head = self.player, self.records.head
        if standing and player.position < head.lessons and player.are_prices_due(standing):
            return True
        return player.has_lessons_due(head)

    def catch_up(self) -> bool:
        """Teach the player what has been reported. Returns whether there was anything."""
        with self.learning:
            return self.player.position < self.records.head.lessons and self._teach()

    def _teach(self) -> bool:
        lessons, standing = self.aside(
            lambda b: (self._lessons(b), self.outlook.standing(b)), False
        )
        player = self.player
        with player.lock:
            standing = self.prepare(player, standing)
            encoded = [
                (lesson, self._encoding(lesson, context, standing)) for lesson, context in lessons
            ]
            outdated = player.teach(encoded, standing.terms) if lessons else set()
            player.follow(standing)  # the ledger has added the lessons to sums that had them
        for arm in sorted(outdated & {*standing.awaited, *standing.unreported}):
            self._predict_again(standing.terms.problem.arms[arm], standing)
        self._announce(player)
        return bool(lessons)

    def _predict_again(self, arm: str, standing: Standing) -> None:
        """Bring that arm's holds up to date with what has been learned since they were made."""

        def holding(books: Ledger) -> dict[int, Context]:
            entries = books.records.open_entries(books.head.open, arm)
            return self._contexts(books, [entry.number for entry in entries if entry.held])

        player, contexts = self.player, self.aside(holding, writes=False)
        with player.lock:
            standing = self.prepare(player, standing)
            found = {
                n: player.encoding(context, standing, False) for n, context in contexts.items()
            }
            encoded = {number: row for number, row in found.items() if row is not None}
            use = player.predicted_use(arm, list(encoded.values()), standing.terms)
        pairs = list(zip(encoded, use, strict=True))
        for first in range(0, len(pairs), AT_ONCE):
            some = dict(pairs[first : first + AT_ONCE])
            change = self.aside(lambda books: _hold_anew(books, some), writes=True)  # noqa: B023
            with player.lock:
                player.game.books.overlook(
                    [change.get(a.limit, 0.0) for a in player.game.budget.accounts]
                )

    def _announce(self, player: Player) -> None:
        with player.lock:
            findings = player.findings()
        for finding in findings:
            self.aside(lambda books: verdicts.announce(books, *finding), writes=True)  # noqa: B023

    def _help(self) -> float | None:
        self.player.train()
        return None

    def whole(self) -> tuple[Player, rows.Dump]:
        """The learner with its books, for a checkpoint. Hold `learning` until both are written."""
        records = self.records
        assert isinstance(records, Memory)
        while True:
            self.catch_up()
            with records.lock:
                if not records.lessons:
                    return self.player, rows.dump_of(records, records.terms.retain is not None)

    def recent_alerts(self) -> list[dict[str, Any]]:
        return list(self.alerts)

    def trained_at(self) -> float:
        return self.player.trained_at

    def earlier_model(self) -> bytes | None:
        return self.previous

    def replace_model(self, player: Player, state: bytes, previous: bytes | None) -> None:
        """With `player`, whose snapshot is `state`. Hold `learning` since it was made."""
        records = self.records
        assert isinstance(records, Memory)

        def adopt(books: Ledger) -> None:
            records.put_terms(books.terms.changed(model=player.model))
            records.forget_encodings()
            player.position = books.head.lessons - len(records.lessons)
            self.player, self.previous = player, previous

        self.turn(adopt)

    def close(self) -> None:
        self.helper.stop()


def anonymous(notice: Notice) -> dict[str, Any] | None:
    """Its alert without a group's name, which could not be forgotten once it is kept."""
    if not (notice.alert and notice.alert.get("group")):
        return notice.alert
    facts = {key: value for key, value in notice.alert.items() if key != "group"}
    what = f"{facts['share']:.0%} used" if "share" in facts else facts["event"]
    return facts | {
        "message": f"The limit on {facts['resource']} for one {facts['per']} is {what}."
    }


def _answer(entry: Entry) -> Answer:
    assert entry.id is not None
    return entry.id, entry.candidate or entry.drawn, entry.probability, entry.is_control


def _resting(request: Checked, standing: Standing, out: set[str]) -> set[str]:
    if not standing.resting:
        return set()
    resting = {arm for arm, is_probed in standing.resting.items() if not is_probed}
    return (
        set()
        if (resting | out).issuperset(request.offer or standing.terms.problem.arms)
        else resting
    )


def _hold_anew(books: Ledger, use: dict[int, Amounts]) -> dict[Limit, float]:
    """Returns the change in each limit's signed load."""
    change = dict.fromkeys(books.terms.problem.limits, 0.0)
    for entry in books.records.entries(list(use)):
        before = entry.held
        holds.hold_anew(books, entry, use[entry.number])
        for limit in change:
            if books.span(limit.period, entry.time, entry.epoch) == books.span(limit.period):
                name = limit.resource
                change[limit] += limit.sign * (entry.held.get(name, 0) - before.get(name, 0))
    return change
