"""Where a shared bandit lives: a snapshot of its state, and the numbered events since.

Every worker applies the same events in the same order. See docs/live.md.
"""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError

VERSION = 1
Event = dict[str, Any]
# The stored names: an event is {"do": its name} and these keys. Users' stores hold them.
EVENTS = {
    "chosen": ("id", "now", "context", "groups", "facts"),
    "see": ("contexts_",),
    "spend": ("id", "used", "arm"),
    "learn": ("id", "outcomes", "arm", "ending"),
    "cancel": ("id",),
    "tick": ("now",),
    "update": ("limits", "prices", "horizon"),
    "new_period": ("horizon", "limits"),
    "add_arm": ("name", "prices", "like"),
    "remove_arm": ("name",),
    "snapshot": ("size",),
}


class Store:
    """Call its methods within `database.transaction()`."""

    def __init__(self, source: str | os.PathLike[str]) -> None:
        self.database = Database(source)
        self.execute = self.database.execute

    def statement(self) -> dict[str, Any] | None:
        """What the bandit was first opened with, or None if the store is new."""
        if not self.database.has_table("cbwlc_head"):
            return None
        ((version, statement),) = self.execute("SELECT version, statement FROM cbwlc_head")
        if version > VERSION:
            raise CbwlcError(
                f"The store {self.database.name} has format version {version}, which is newer "
                f"than this release reads ({VERSION}). Upgrade cbwlc-torch."
            )
        return json.loads(statement)  # type: ignore[no-any-return]

    def create(self, statement: Mapping[str, Any], state: bytes) -> None:
        key = "BIGINT" if self.database.is_postgres else "INTEGER"  # SQLite's own row id
        for table in (
            "head (version INTEGER, statement TEXT)",
            f"snapshot (number BIGINT, state {self.database.blob})",
            f"events (number {key} PRIMARY KEY, body TEXT)",
            "log (number BIGINT PRIMARY KEY, lines TEXT)",
        ):
            self.execute(f"CREATE TABLE cbwlc_{table}")
        self.execute("INSERT INTO cbwlc_head VALUES (?, ?)", [VERSION, json.dumps(statement)])
        self.execute("INSERT INTO cbwlc_snapshot VALUES (0, ?)", [state])

    def snapshot(self) -> tuple[int, bytes]:
        """The number of the last event that it includes, and the state."""
        ((number, state),) = self.execute("SELECT number, state FROM cbwlc_snapshot")
        return number, bytes(state)

    def replace_snapshot(self, number: int, state: bytes) -> None:
        """Events since the snapshot before stay, so that a busy worker need not start afresh."""
        ((before,),) = self.execute("SELECT number FROM cbwlc_snapshot")
        if number > before:
            self.execute("UPDATE cbwlc_snapshot SET number = ?, state = ?", [number, state])
            self.execute("DELETE FROM cbwlc_events WHERE number <= ?", [before])

    def events_after(self, number: int) -> list[Event] | None:
        """None if some of them are gone."""
        query = "SELECT number, body FROM cbwlc_events WHERE number > ? ORDER BY number"
        if (rows := self.execute(query, [number])) and rows[0][0] != number + 1:
            return None
        return [json.loads(body) for _, body in rows]

    def append(self, after: int, events: Sequence[Event], log: Sequence[str]) -> None:
        for number, event in enumerate(events, after + 1):
            self.execute("INSERT INTO cbwlc_events VALUES (?, ?)", [number, json.dumps(event)])
        if log:
            self.execute("INSERT INTO cbwlc_log VALUES (?, ?)", [after + 1, "\n".join(log)])
