"""Keeping a worker's player taught. `store.sharing` does it where only one of many learns."""

import contextlib
import functools
import threading

from cbwlc_torch.game.snapshot import NotFinite
from cbwlc_torch.live import drawing, lessons
from cbwlc_torch.live.books import holds, rows, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.records import Amounts, Context
from cbwlc_torch.live.helper import Helper
from cbwlc_torch.live.outlook import View
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.turns import Turns

AT_ONCE = 50  # holds that one transaction revises


class Teacher:
    """With the books in memory, the one player is always the learner."""

    def __init__(self, turns: Turns, player: Player) -> None:
        self.turns, self.records, self.player = turns, turns.records, player
        self.learning, self.helper = threading.RLock(), Helper(self._help)
        self.previous: bytes | None = None  # the model before the latest `deploy`

    def view(self) -> View:
        return self.turns.aside(self.turns.outlook.view, writes=False)

    def ready_player(self, view: View, count: int = 1) -> Player:
        """For `count` choices, with all that has been learned, as far as it can be had now."""
        is_taught = self.has_lessons_due(view, count) and self.catch_up()
        if is_taught and self.records.terms.wait and lessons.is_training_due(self.player):
            self.helper.start()  # no report may come to train it, and no choice should wait
        return self.player

    def prepare(self, player: Player, view: View) -> View:
        """Under the player's lock, before it scores or learns. Returns the view that it took.

        Another thread may have met newer terms meanwhile, and a game cannot go back to older ones.
        """
        while view.terms.token != self.records.terms.token:
            view = self.view()
        player.follow(view)
        return view

    def after_feedback(self) -> None:
        if self.has_lessons_due():
            self.catch_up()
        lessons.train(self.player)

    def recover(self, player: Player) -> None:
        """From a `player` whose model is no longer finite. Memory has no snapshot to go back to."""
        with self.learning, player.lock, player.training:
            if player is not self.player or player.is_finite():
                return  # another thread came first, or only that request is odd
            player.start_afresh()
        self.turns.aside(functools.partial(verdicts.say_reverted, "starts afresh"), writes=True)

    def has_lessons_due(self, view: View | None = None, count: int = 1) -> bool:
        """`view` is given before `count` choices, at which the prices may move."""
        player, head = self.player, self.records.head
        if view and player.position < head.lessons and player.are_prices_due(view, count):
            return True
        return lessons.are_due(player, head)

    def catch_up(self) -> bool:
        """Teach the player what has been reported. Returns whether there was anything."""
        with self.learning:
            return self.player.position < self.records.head.lessons and self._teach()

    def _teach(self) -> bool:
        turns, player = self.turns, self.player
        new, view = turns.aside(
            lambda books: (books.records.take_lessons(player.position), turns.outlook.view(books)),
            writes=False,
        )
        if new is None:
            player.learns = False
            return False
        with player.lock:
            view = self.prepare(player, view)
            encoded = [(one, player.encoding(context, view, one.is_first)) for one, context in new]
            outdated = lessons.teach(player, encoded, view.terms) if new else set()
        for arm in sorted(outdated & {*view.awaited, *view.balance.unreported}):
            with contextlib.suppress(NotFinite):  # the next choice recovers from that
                self._predict_again(view.terms.problem.arms[arm], view)
        self.announce(player)
        return bool(new)

    def _predict_again(self, arm: str, view: View) -> None:
        """Bring that arm's holds up to date with what has been learned since they were made."""

        def holding(books: Ledger) -> dict[int, Context]:
            entries = books.records.open_entries(books.head.open, arm)
            return books.records.to_learn_from([entry.number for entry in entries if entry.held])

        player, contexts = self.player, self.turns.aside(holding, writes=False)
        with player.lock:
            view = self.prepare(player, view)
            found = {n: player.encoding(context, view, False) for n, context in contexts.items()}
            encoded = {number: row for number, row in found.items() if row is not None}
            use = drawing.predicted_use(player, arm, list(encoded.values()), view.terms)
        pairs = list(zip(encoded, use, strict=True))
        for first in range(0, len(pairs), AT_ONCE):
            some = dict(pairs[first : first + AT_ONCE])
            self.turns.aside(functools.partial(_revise, some), writes=True)

    def announce(self, player: Player) -> None:
        with player.lock:
            findings = lessons.findings(player)
        for finding in findings:
            self.turns.aside(lambda books: verdicts.announce(books, *finding), writes=True)  # noqa: B023

    def _help(self) -> float | None:
        lessons.train(self.player)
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

        self.turns.turn(adopt)

    def close(self) -> None:
        self.helper.stop()


def _revise(use: dict[int, Amounts], books: Ledger) -> None:
    for entry in books.records.entries(list(use)):
        holds.revise(books, entry, use[entry.number])
