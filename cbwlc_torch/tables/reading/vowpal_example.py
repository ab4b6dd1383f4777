"""One example of a Vowpal Wabbit log. Features are written `namespace^name[:value]`."""

from dataclasses import dataclass, field
from typing import Any

from cbwlc_torch.errors import CbwlcError

UNREAD = {"ccb": "several slots", "slates": "several slots", "ca": "a continuous action"}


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
    is_void: bool = False  # it has no actions

    def offer(self, features: list[str], tag: str | None = None) -> str:
        """Actions are known by their features, in any order: their place differs by example."""
        identity = tag or " ".join(sorted(features)) or "action"
        while identity in self.actions:
            identity += "'"
        self.actions[identity] = features
        return identity
