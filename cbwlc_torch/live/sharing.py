"""A desk that is kept the same as every other on one store."""

import contextlib
import json
import secrets
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.core.parts import Part
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.desk import Desk
from cbwlc_torch.live.store import Store

FEWEST_EVENTS_A_SNAPSHOT = 2000
BYTES_AN_EVENT = 2000  # a larger state is written less often


def definition_of(desk: Desk) -> dict[str, Any]:
    """What every worker must agree on."""
    problem, calendar = desk.problem, desk.calendar
    facts = {
        "arms": desk.arms,
        "limits": sorted(f"{limit.name} {limit.bound!r}" for limit in problem.every_limit),
        "resources": sorted(resource.name for resource in problem.resources),
        "prices": {
            r.name: dict(zip(problem.arms, r.prices, strict=True))
            for r in problem.resources
            if r.prices
        },
        "ranges": {o.name: [o.low, o.high] for o in problem.outcomes if not o.prices},
        "null_arm": problem.null_arm,
        "period": calendar and [calendar.period, calendar.timezone],
        "horizon": None if calendar else problem.horizon,
        "wait and default_reward": desk.default,
        **desk.builder.recipe.to_plain(),
    }
    return json.loads(json.dumps(facts))  # type: ignore[no-any-return]


def draw_afresh(desk: Desk) -> None:
    """Workers that start from one snapshot must not make the same draws."""
    game = desk.player.game
    for part in (game.primal, *game.groups):
        assert isinstance(part, Part)
        part.generator.manual_seed(secrets.randbits(63))


class Sharing:
    """`thaw` makes a desk from a snapshot. After any doubt, the desk is made anew."""

    def __init__(
        self, store: Store, desk: Desk, state: bytes, thaw: Callable[[bytes], Desk]
    ) -> None:
        self.store, self.desk, self.thaw = store, desk, thaw
        self.position: int | None = None  # the last event that the desk has applied
        self.snapshot_due = FEWEST_EVENTS_A_SNAPSHOT
        self.game: object = None
        wanted = definition_of(desk)
        with store.database.transaction():
            if (first := store.statement()) is None:
                store.create(first := wanted, state)
        # These never change, and a snapshot cannot even be opened with others.
        self._compare(wanted, first, first, desk.builder.recipe.to_plain().keys())
        with self.turn():
            self._compare(wanted, first, definition_of(self.desk), wanted.keys())

    def _compare(self, wanted: Mapping[str, Any], first: Any, now: Any, keys: Any) -> None:
        """A worker may still be started as the first was, though the bandit has been updated."""
        if differing := [key for key in keys if wanted[key] not in (first[key], now[key])]:
            details = "; ".join(f"{key}: {now[key]} there, {wanted[key]} here" for key in differing)
            raise CbwlcError(
                f"The store {self.store.database.name} holds another bandit. It differs in "
                f"{details}. Open it as it is, and then use update, add_arm or remove_arm."
            )

    def _note_snapshot(self, position: int, size: int) -> None:
        self.snapshot_due = position + max(FEWEST_EVENTS_A_SNAPSHOT, size // BYTES_AN_EVENT)

    def _catch_up(self) -> None:
        events = None if self.position is None else self.store.events_after(self.position)
        position, self.position = self.position or 0, None
        if events is None:
            position, state = self.store.snapshot()
            self.desk, events = self.thaw(state), self.store.events_after(position) or []
            self._note_snapshot(position, len(state))
        for event in events:
            self.desk.apply(event)
            position += 1
            if event["do"] == "snapshot":
                self._note_snapshot(position, event["size"])
        self.position = position
        if self.desk.player.game is not self.game:
            self.game = self.desk.player.game
            draw_afresh(self.desk)

    @contextlib.contextmanager
    def turn(self, keeps_log: bool = False) -> Iterator[Desk]:
        """The desk, up to date, with no other worker able to change anything. What is done to it
        is committed at the end, also if it is then refused: a period may have turned meanwhile."""
        refusal = None
        with self.store.database.transaction():
            self._catch_up()
            desk, position, self.position = self.desk, self.position or 0, None
            desk.events.clear()
            try:
                yield desk
            except StoreUnavailable:
                raise
            except CbwlcError as error:
                refusal = error
            self.store.append(position, desk.events, desk.lines if keeps_log else ())
        self.position = position + len(desk.events)
        if refusal:
            raise refusal

    @property
    def wants_snapshot(self) -> bool:
        return (self.position or 0) >= self.snapshot_due

    def save_snapshot(self, position: int, state: bytes) -> None:
        with self.turn() as desk:
            self.store.replace_snapshot(position, state)
            desk.do("snapshot", size=len(state))
        self._note_snapshot(position, len(state))
