"""One example of a Vowpal Wabbit log. Features are written `namespace^name[:value]`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.candidates import slot_name

UNREAD = {"slates": "one reward for several slots", "ca": "a continuous action"}


def unread(source: str, line: int, kind: str) -> CbwlcError:
    return CbwlcError(
        f"{source}, line {line}: this Vowpal Wabbit example has {UNREAD[kind]} ({kind}), which "
        "cannot be read. Export a table with a row for each decision, its reward and its chance."
    )


@dataclass(slots=True)
class Example:
    """One logged decision in a Vowpal Wabbit file."""

    line: int
    features: list[str] = field(default_factory=list)
    actions: dict[str, list[str]] = field(default_factory=dict)  # each one's features, by identity
    arm: str | None = None
    cost: Any = None
    propensity: Any = None
    kept: float = 1.0  # the chance that it had of being logged
    slot: str | None = None  # its place on a page
    is_void: bool = False  # it has no actions

    def offer(self, features: list[str], tag: str | None = None) -> str:
        """Actions are known by their features, in any order: their place differs by example."""
        identity = tag or " ".join(sorted(features)) or "action"
        while identity in self.actions:
            identity += "'"
        self.actions[identity] = features
        return identity


class Slot(NamedTuple):
    """One slot of a page. Actions go by their place among the page's, from 0."""

    features: list[str]
    included: Sequence[int]  # none, if any action may fill it
    label: tuple[int, Any, Any] | None  # the action, its cost and its chance


def each_slot(source: str, page: Example, slots: Sequence[Slot]) -> Iterator[Example]:
    """A decision for each slot, among the actions that those above it have left.

    What was left after a slot without a label is unknown, so a logged page ends there. A page with
    no label at all is one to be decided.
    """
    names, taken = list(page.actions), set[int | None]()
    is_logged = any(slot.label for slot in slots)
    for place, slot in enumerate(slots):
        if slot.label is None and is_logged:
            return
        action, cost, chance = slot.label or (None, None, None)
        left = [a for a in slot.included or range(len(names)) if a not in taken]
        if (is_logged and action not in left) or not all(0 <= a < len(names) for a in left):
            raise CbwlcError(
                f"{source}, line {page.line}: slot {place + 1} has an action that the page lacks, "
                "that it does not include, or that a slot above it has. Actions count from 0."
            )
        taken.add(action)
        yield replace(
            page,
            features=[*page.features, *slot.features],
            slot=slot_name(place),
            actions={names[a]: page.actions[names[a]] for a in left},
            arm=None if action is None else names[action],
            cost=cost,
            propensity=chance,
        )
