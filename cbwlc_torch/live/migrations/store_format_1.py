"""Reading a store of format 1, which held a snapshot of everything and the events since.

The events are played once, into books in memory. The stored names here must stay as they are.
"""

import io
import json
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError, CbwlcWarning
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.live import arguments, saving
from cbwlc_torch.live.books import choices, clock, rows
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.records import LOG, Context
from cbwlc_torch.live.migrations import live_books
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.restating import restate
from cbwlc_torch.live.teaching import Teacher
from cbwlc_torch.live.turns import Options, Turns
from cbwlc_torch.live.worker import Worker
from cbwlc_torch.runs import checkpoints

BEFORE_ALL = 2**50  # taken off the numbers of the old log, so that its lines stay the first


class _Replay(Worker):
    """The old workers have given the warnings, and written the log, already."""

    def _chosen(self, event: Mapping[str, Any]) -> None:
        view, player, facts = self.turn(self.turns.outlook.view), self.player, event["facts"]
        terms, context = (
            view.terms,
            {k: rows.value_from(v) for k, v in event["context"].items()},
        )
        player.follow(view)
        encoded = player.encode(context, view)
        player.move_prices_if_due()
        arms, (line, offer) = terms.problem.arms, live_books.line_and_offer(facts["record"])
        draft = choices.Draft(
            event["id"],
            arms[facts["arm"]],
            facts["probability"],
            {name: facts["held"][column] for name, column in terms.held.items()},
            {
                c.per: name
                for c, name in zip(terms.problem.group_limits, event["groups"], strict=True)
            },
            live_books.known_of(terms, facts["known"]),
            offer,
            [arms[k] for k in facts["barred"] or () if arms[k] in (offer or arms)] or None,
            self.records.packed(Context(context, line, encoded)),
            None if line is None else LOG,
        )
        self.turn(lambda books: choices.enter(books, draft, ()))
        if isinstance(draft.id, int):  # it may have been automatic, so later ones pass it
            head = self.records.head
            head.next_id, head.has_own_numbers = max(head.next_id, draft.id + 1), False

    def _see(self, event: Mapping[str, Any]) -> None:
        view = self.turn(self.turns.outlook.view)
        for context in event["contexts_"]:
            values = {key: rows.value_from(value) for key, value in context.items()}
            self.player.encoding(Context(values), view, adapts=True)

    def _learn(self, books: Ledger, event: Mapping[str, Any]) -> None:
        reward, *uses = event["outcomes"]
        used = {n: u for n, u in zip(books.terms.resources, uses, strict=True) if not math.isnan(u)}
        choices.learn(
            books, event["id"], reward, used or None, books.terms.problem.arms[event["arm"]], True
        )

    def apply(self, event: Mapping[str, Any]) -> None:
        e = event
        match event["do"]:
            case "chosen":
                self._chosen(event)
            case "see":
                self._see(event)
            case "spend":
                self.report(lambda books: choices.spend(books, e["id"], e["used"], arm=e["arm"]))
            case "learn":
                self.report(lambda books: self._learn(books, event))
            case "cancel":
                self.report(lambda books: choices.cancel(books, e["id"], True))
            case "tick":
                self.report(lambda _: None)
            case "update":
                restate(
                    self.teacher,
                    lambda t: arguments.updated(t, e["limits"], e["prices"], e["horizon"], {}),
                )
            case "new_period":
                restate(
                    self.teacher,
                    lambda t: arguments.for_new_period(t, e["horizon"], e["limits"]),
                    True,
                )
            case "add_arm":
                restate(
                    self.teacher,
                    lambda t: arguments.with_new_arm(t, e["name"], e["prices"], e["like"]),
                )
            case "remove_arm":
                restate(self.teacher, lambda t: arguments.without_arm(t, e["name"]))


def _damaged(database: Database, error: Exception) -> CbwlcError:
    return CbwlcError(f"The store {database.name} is damaged, and is left as it is: {error!r:.200}")


def statement(database: Database) -> dict[str, Any]:
    """The arguments that the bandit was first opened with."""
    ((stored,),) = database.execute("SELECT statement FROM cbwlc_head")
    try:
        return dict(json.loads(stored))
    except (ValueError, TypeError) as error:
        raise _damaged(database, error) from error


def read(
    database: Database, recipe: Recipe | None, own_clock: Callable[[], float]
) -> tuple[Memory, Player]:
    """Without a `recipe` the stored one is used, if it names only this package's parts."""
    try:
        ((number, state),) = database.execute("SELECT number, state FROM cbwlc_snapshot")
        query = "SELECT body FROM cbwlc_events WHERE number > ? ORDER BY number"
        events = [json.loads(body) for (body,) in database.execute(query, [number])]
        saved = saving.thawed(bytes(state))
    except CbwlcError:
        raise
    except (ValueError, TypeError) as error:
        raise _damaged(database, error) from error
    if recipe is None:
        try:
            checkpoints.check_trusted(saved.content["recipe"], saved.path, trust=False)
        except CbwlcError:
            raise CbwlcError(
                f"The store {database.name} is of format 1, and its bandit has parts of your own. "
                "Open that bandit once, without a `name`, to migrate it."
            ) from None
    times = [event["now"] for event in events if math.isfinite(event.get("now", math.inf))]
    now = [times[0] if times else clock.checked(own_clock())]
    books, player = saving.opened(saved, recipe, now[0])
    now[0], most = books.head.now or now[0], books.terms.max_waiting
    if books.terms.wait:  # format 1 did not count those that wait only for their use
        books.put_terms(books.terms.changed(max_waiting=most + len(events)))
    replay = _Replay(Teacher(Turns(books, Options(clock=lambda: now[0])), player))
    with warnings.catch_warnings(action="ignore", category=CbwlcWarning):
        for event in events:
            now[0] = max(now[0], event.get("now", 0))
            replay.apply(event)
    replay.teacher.catch_up()
    for (_, per, _), counter in books.counted.items():
        counter.is_folded = bool(per)
    has_groups = bool(books.terms.problem.group_limits)
    books.put_terms(books.terms.changed(max_waiting=most, has_folded_names=has_groups))
    books.head.outages = {}  # format 1 rested no arm
    return books, player


def replace_tables(
    database: Database, now: float, create_tables: Callable[[Database], None]
) -> None:
    """What is left of the old ones stops a worker that is still running, before it writes.

    It finds a gap in the events and so turns to the snapshot, whose version tells it to upgrade.
    """
    torch.save({"format_version": BEFORE_ALL}, notice := io.BytesIO())
    database.execute("DELETE FROM cbwlc_events")
    database.execute("INSERT INTO cbwlc_events VALUES (?, '{}')", [BEFORE_ALL])
    database.execute("UPDATE cbwlc_snapshot SET state = ?", [notice.getvalue()])
    database.execute("ALTER TABLE cbwlc_log RENAME TO cbwlc_old_log")
    if database.is_postgres:
        database.execute("ALTER INDEX cbwlc_log_pkey RENAME TO cbwlc_old_log_pkey")
    create_tables(database)
    copy = "INSERT INTO cbwlc_log SELECT 'default', number - ?, ?, lines FROM cbwlc_old_log"
    database.execute(copy, [BEFORE_ALL, now])
    database.execute("DROP TABLE cbwlc_old_log")
