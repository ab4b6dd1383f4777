"""Teaching on a store. A worker scores from the latest snapshot, and with the lease it learns."""

import contextlib
import math
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.live import lessons, saving
from cbwlc_torch.live.books import rows, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Context, Lessons
from cbwlc_torch.live.helper import Helper
from cbwlc_torch.live.outlook import View
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.store import snapshots
from cbwlc_torch.live.store.snapshots import LEARNER, MODEL, PREVIOUS
from cbwlc_torch.live.store.tables import Tables
from cbwlc_torch.live.teaching import Teacher
from cbwlc_torch.live.turns import Options, Turns
from cbwlc_torch.oracles.base import SHARE_OF_PAST

# A snapshot is always written, and read, once it rests on this many times the lessons of the last.
# Between those, each takes at most this share of a worker's time.
GROWTH, SHARE_OF_TIME = 1.25, 1 / 20
BUSY_PAUSE, IDLE_PAUSE = 0.02, 0.25  # seconds between the learner's looks at the store
BUSY_SECONDS, IDLE_SECONDS = 5, 60  # without news, it looks less often, and then lets the lease go
# A model that lacks a third of all lessons may not know that an arm is dear. That happens only to a
# young bandit under heavy traffic, and a choice then waits this many seconds for a newer one.
STALE_SHARE, STALE_LESSONS, STALE_SECONDS = 0.5, 3, 0.25


class Pace:
    """When a piece of work that recurs is next worth doing."""

    def __init__(self, position: int = 0) -> None:
        self.position, self.not_before = position, 0.0

    def is_due(self, position: int, is_wanted: bool = True) -> bool:
        has_time = is_wanted and time.monotonic() >= self.not_before
        return has_time or position > GROWTH * self.position

    @contextlib.contextmanager
    def done(self, position: int) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.position, self.not_before = (
            position,
            start + (time.monotonic() - start) / SHARE_OF_TIME,
        )


class SharedTeacher(Teacher):
    """Its `recipe` builds the parts, so that nothing which the store names is imported."""

    records: Tables

    def __init__(self, tables: Tables, recipe: Recipe, options: Options) -> None:
        self.records, self.recipe, self.lease = tables, recipe, tables.lease
        self.loaded = ""  # the snapshot's token
        self.prices: object = None  # those that were taken, with the game that took them
        self.loading, self.publishing = Pace(), {MODEL: Pace(), LEARNER: Pace()}
        self.heard_at = self.worked_at = time.monotonic()
        super().__init__(Turns(tables, options), self._load(only_to_choose=True))
        self.helper = Helper(self._help, tables.release_lease)

    # Following the learner

    def _load(self, only_to_choose: bool) -> Player:
        tables, tried = self.records, None
        while True:
            with tables.transaction(writes=False):
                kept, model = tables.head.snapshots, tables.terms.model
                snapshot = _newest(kept) if only_to_choose else kept[LEARNER]
            if (state := snapshots.download(tables.database, tables.name, snapshot)) is not None:
                break
            if snapshot == tried:
                raise CbwlcError(
                    f"The store {tables.database.name} is damaged: it lacks its model."
                )
            tried = snapshot
        player = saving.player_from(saving.thawed(state, may_be_old=False), self.recipe)
        player.learns, self.loaded = not only_to_choose, snapshot["token"]
        player.position, player.model = snapshot["position"], model
        for part in (player.game.primal, *player.game.groups):  # or all would make the same draws
            part.generator.manual_seed(secrets.randbits(63))
        return player

    def _lacks(self, position: int, share: float) -> bool:
        """Whether that `share` more lessons have come than a model of that `position` has had."""
        return self.records.head.lessons > (1 + share) * position + STALE_LESSONS

    def _await_learner(self) -> None:
        tables, end = self.records, time.monotonic() + STALE_SECONDS
        while time.monotonic() < end and not self.lease.is_free:
            if not self._lacks(_newest(tables.head.snapshots)["position"], STALE_SHARE):
                return
            time.sleep(BUSY_PAUSE / 2)
            self.turns.aside(lambda _: None, writes=False)

    def _follow(self) -> None:
        self._await_learner()
        newest, own = _newest(self.records.head.snapshots), self.player.position
        is_newer = newest["position"] >= own or own > self.records.head.lessons
        if newest["token"] != self.loaded and is_newer and self.loading.is_due(newest["position"]):
            with self.loading.done(newest["position"]):
                player = self._load(only_to_choose=True)
                with self.player.lock:
                    player.keep_demand_of(self.player)
                self.player = player

    def _set_prices(self, player: Player, prices: str) -> None:
        token, payoff = self.records.decoded(rows.loads, prices)
        if token == player.token and len(payoff["slopes"]) == len(player.game.payoff.slopes):
            player.game.learner.take_prices(replace(player.game.payoff, **payoff))

    def prepare(self, player: Player, view: View) -> View:
        view = super().prepare(player, view)
        if (
            not player.learns
            and (prices := self.records.prices)
            and (prices, player.game) != self.prices
        ):
            self._set_prices(player, prices)
            self.prices = prices, player.game
        return view

    def _settle_role(self) -> bool:
        """Take the lease if it is free, and step down if it is lost. Returns whether it is held."""
        lease = self.lease
        if not lease.is_held and lease.is_free:
            self.player.learns = False
            self.turns.aside(lambda _: lease.take(), writes=True)
        if not lease.is_held:
            self.player.learns = False
            self.records.forget_encodings()
        elif not self.player.learns or self.player.position > self.records.head.lessons:
            self._take_over()
        return lease.is_held

    def _take_over(self) -> None:
        self.records.forget_encodings()
        self.player, self.heard_at = self._load(only_to_choose=False), time.monotonic()
        kept, self.lease.player = self.records.head.snapshots, self.player
        self.publishing = {
            MODEL: Pace(_newest(kept)["position"]),
            LEARNER: Pace(self.player.position),
        }

    @contextlib.contextmanager
    def _chore(self, seconds: float = 0) -> Iterator[bool]:
        """Yields whether this thread may do it, once it has waited so long for another's.

        No call fails by a chore: the store has all that it needs, for the next try.
        """
        if not self.learning.acquire(timeout=seconds):
            yield False
            return
        start = time.monotonic()
        try:
            with contextlib.suppress(StoreUnavailable):
                yield True
        finally:
            self.worked_at = time.monotonic()
            self.lease.longest_chore = max(0.99 * self.lease.longest_chore, self.worked_at - start)
            self.learning.release()

    def ready_player(self, view: View, count: int = 1) -> Player:
        if self.player.model != view.terms.model:
            with self.learning:  # no choice is made with a model that has been replaced
                if self.player.model != self.records.terms.model:
                    self.player = self._load(only_to_choose=True)
        # Many threads that choose can starve the one that trains, so they wait for it.
        is_stale = self.player.learns and self._lacks(self.player.judged_at, SHARE_OF_PAST)
        with self._chore(STALE_SECONDS * (is_stale and self.player.is_small)) as may:
            if may and self._settle_role():
                self.helper.start()
                if self.has_lessons_due(view, count):
                    self._teach()
            elif may:
                self._follow()
        return self.player

    def recover(self, player: Player) -> None:
        """Go back to the last snapshot, or if that is no better to a new model, for all workers.

        The lessons since then are passed over, as one of them may be the cause.
        """
        with self.learning:
            if self.player is not player:
                return
            self.player = self._load(only_to_choose=True)
            if not player.learns and self.player.is_finite():
                return
            good, view = self._load(only_to_choose=False), self.view()
            if not good.is_finite():
                good.start_afresh()
            good.follow(view)
            state = saving.frozen(saving.content_of(good, with_recipe=False))

            def revert(books: Ledger) -> None:
                self._adopt({LEARNER: state}, books)
                verdicts.say_reverted("goes back to its last good state", books)

            self.turns.aside(revert, writes=True)
            self.player = self._load(only_to_choose=True)

    # Being the learner

    def after_feedback(self) -> None:
        with self._chore() as may:
            if may and self._settle_role():
                self.helper.start()
                self._learn(self.has_lessons_due())

    def _learn(self, has_lessons: bool) -> None:
        player = self.player
        if has_lessons:
            self._teach()
            with player.lock:
                player.move_prices_if_due()
        if player.judged_at == player.position:
            return
        self.heard_at = time.monotonic()
        lessons.train(player)
        for kind, is_wanted in ((LEARNER, True), (MODEL, self.records.has_followers)):
            pace, position = self.publishing[kind], player.position
            # Fewer lessons than the root of them all move no estimate by as much as its noise.
            is_worth_it = position - pace.position >= math.sqrt(position) * (
                4 if kind == LEARNER else 1
            )
            if player.learns and is_worth_it and pace.is_due(position, is_wanted):
                with pace.done(position):
                    self.publish(kind)
                self.publishing[MODEL].position, self.records.has_followers = position, False

    def publish(self, kind: str) -> None:
        """After a `LEARNER` snapshot, nobody needs its lessons or the closed choices' contexts."""
        tables, database, player = self.records, self.records.database, self.player
        closed, wanted = [], 0
        if kind == LEARNER:
            wanted = self.turns.aside(lambda books: books.head.lessons, writes=False)
            closed = tables.closed_among_lessons(wanted)
            last = self.turns.aside(lambda books: books.head.lessons, writes=False)
            while player.position < last and self._teach():
                lessons.train(player)
        with player.lock:
            is_finite = player.is_finite()
        if not is_finite:
            self.recover(player)
            return
        with player.lock, player.training:
            state = saving.frozen(
                saving.content_of(player, with_recipe=False, only_to_choose=kind == MODEL)
            )
        snapshot = snapshots.upload(database.write, tables.name, state, player.position)
        parts = snapshots.stored(
            database, tables.name
        )  # while it has the lease, none is a successor's

        def name_it(books: Ledger) -> list[str]:
            if not (
                self.lease.is_held
                and player.learns
                and parts.get(snapshot["token"]) == snapshot["parts"]
            ):
                return [snapshot["token"]]
            others = {k: kept for k, kept in books.head.snapshots.items() if k != MODEL}
            books.head.snapshots = others | {kind: snapshot}
            return list(parts.keys() - {kept["token"] for kept in books.head.snapshots.values()})

        unwanted = self.turns.aside(name_it, writes=True)
        for token in unwanted:
            snapshots.delete(database, tables.name, token, parts.get(token, 0))
        if snapshot["token"] not in unwanted:
            self.loaded = snapshot["token"]
            if kind == LEARNER:
                tables.delete_lessons(min(wanted, snapshot["position"]), closed)

    def _help(self) -> float | None:
        """What other workers report is learned even while this one gets no call."""
        now = time.monotonic()
        if now - self.heard_at > IDLE_SECONDS or not self.lease.is_held:
            return None
        if now - self.worked_at >= BUSY_PAUSE:
            try:
                with self._chore() as may:
                    has_more = may and self._look_after_the_store()
                    self.turns.deliver()
                    if has_more:
                        return 0.0
            except Exception as error:
                warn(
                    f"The learner has stopped, and another worker or call will take over: {error!r}"
                )
                self.records.release_lease()
                return None
        return BUSY_PAUSE if now - self.heard_at < BUSY_SECONDS else IDLE_PAUSE

    def _look_after_the_store(self) -> bool:
        """Returns whether more is waiting to be learned."""
        seen, view = (
            self.records.head.choices,
            self.turns.aside(self.turns.outlook.view, writes=False),
        )
        if not self.lease.is_held or not self._settle_role():
            return False
        player = self.player
        if view.choices != seen:
            self.heard_at = time.monotonic()
        with player.lock:
            self.prepare(player, view)
            has_moved = player.move_prices_if_due()
        if has_moved:
            self.announce(player)
        self._learn(player.position < self.records.head.lessons)
        if self.lease.is_running_out or player.game.payoff is not self.records.published:
            self.turns.aside(lambda _: None, writes=True)
        return player.position < self.records.head.lessons

    def whole(self) -> tuple[Player, rows.Dump]:
        """The learner's last snapshot is taught up to the moment at which the books are read."""

        def read(books: Ledger) -> tuple[View, rows.Dump, Lessons] | None:
            if (new := tables.lessons(player.position, books.head.lessons)) is None:
                return None
            contexts = tables.contexts([lesson.number for lesson in new])
            return (
                self.turns.outlook.view(books),
                tables.dump(),
                [(one, contexts.get(one.number)) for one in new],
            )

        tables, found, loaded = self.records, None, self.loaded
        while found is None:
            player = self._load(only_to_choose=False)
            found, self.loaded = self.turns.turn(read, writes=False, is_whole=True), loaded
        view, dump, untaught = found
        player.follow(view)
        for lesson, context in untaught:
            lessons.teach(player, [(lesson, player.encoding(context, view, True))], view.terms)
            lessons.train(player)
        if prices := tables.prices:
            self._set_prices(player, prices)
        contexts: list[rows.Row] = []
        for number, at, *row in dump.contexts:
            context = tables.decoded(rows.context_from, row)
            values = None if tables.terms.retain is None else context.values
            own = Context(values, context.line, player.encoding(context, view, adapts=False))
            contexts.append((number, at, *rows.context_row(own)))
        return player, dump._replace(contexts=contexts)

    def trained_at(self) -> float:
        return float(_newest(self.records.head.snapshots)["time"])

    def earlier_model(self) -> bytes | None:
        kept = self.turns.turn(lambda books: books.head.snapshots.get(PREVIOUS), writes=False)
        return snapshots.download(self.records.database, self.records.name, kept) if kept else None

    def _adopt(self, states: Mapping[str, bytes | None], books: Ledger) -> None:
        """These snapshots come into force, and the lease of a learner with the old model ends."""
        tables, head = self.records, books.head

        def write(statement: str, parameters: Sequence[Any]) -> None:
            tables.write(statement, *parameters)

        kept = {k: own for k, own in head.snapshots.items() if k == PREVIOUS and k not in states}
        head.snapshots = kept | {
            kind: snapshots.upload(write, tables.name, own, head.lessons)
            for kind, own in states.items()
            if own
        }
        head.learner, tables.prices = None, ""

    def replace_model(self, player: Player, state: bytes, previous: bytes | None) -> None:
        def adopt(books: Ledger) -> None:
            self._adopt({LEARNER: state, PREVIOUS: previous}, books)
            self.records.put_terms(books.terms.changed(model=player.model))

        self.turns.turn(adopt)

    def close(self) -> None:
        super().close()
        if self.lease.token:
            self.records.release_lease()
        with self.records.database.lock:
            self.records.database.close()


def _newest(kept: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    return kept.get(MODEL) or kept[LEARNER]
