"""Limits on resources, as users state them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cbwlc_torch.core.plain import plain
from cbwlc_torch.errors import CbwlcError, number, one_of, quoted

KINDS = ("at_most", "at_least", "mean_at_most", "mean_at_least")
MOST_GROUPS = 100_000


@dataclass(frozen=True)
class Limit:
    """A bound on the total, or the mean per round, of one resource.

    `resource` is its name, and `bound` is in its own units. `kind` is `at_most` or `at_least` for
    the total, and `mean_at_most` or `mean_at_least` for the mean.
    """

    resource: str
    kind: str
    bound: float

    def __post_init__(self) -> None:
        one_of(f"budget.limits.{self.resource}", self.kind, KINDS)
        bound = number(f"budget.limits.{self.resource}.{self.kind}", self.bound)
        vars(self).update(plain(vars(self)), bound=bound)

    @property
    def sign(self) -> int:
        """The paper's sigma: +1 for a packing limit, -1 for a covering one."""
        return 1 if self.kind.endswith("most") else -1

    @property
    def is_mean(self) -> bool:
        return self.kind.startswith("mean")

    @property
    def name(self) -> str:
        """The limit without its bound, such as "usd at_most"."""
        return f"{self.resource} {self.kind}"

    def per_round(self, rounds: float) -> float:
        """The bound for one round, where a total is spread over that many `rounds`."""
        return self.bound if self.is_mean else self.bound / rounds

    def __str__(self) -> str:
        return f"{self.name} {self.bound:g}"


@dataclass(frozen=True)
class GroupLimit(Limit):
    """A bound that holds for each value of the column `per`. A mean is over that value's rounds."""

    per: str

    @property
    def name(self) -> str:
        return f"{self.resource} {self.kind} per {self.per}"

    def __str__(self) -> str:
        return f"{self.resource} {self.kind} {self.bound:g} per {self.per}"


def group_name(name: str) -> str:
    """A group as messages name it."""
    return repr(name) if name else "the rows with no group"


def parse_limits(limits: Mapping[Any, Any] | None) -> tuple[Limit, ...]:
    """Limits from `{resource: {kind: bound, "per": column}}`. A bound of None is no limit."""
    if not isinstance(limits, Mapping | None):
        raise CbwlcError("budget.limits must look like {usd: {at_most: 25}}.")
    parsed: list[Limit] = []
    for resource, bounds in (limits or {}).items():
        if not isinstance(bounds, Mapping | None):
            raise CbwlcError(
                f"budget.limits.{resource} must say which kind of bound {bounds!r} is, as in "
                f"{{at_most: {bounds}}}. The kinds are {quoted(KINDS)}."
            )
        stated = {kind: bound for kind, bound in (bounds or {}).items() if bound is not None}
        per = stated.pop("per", None)
        if isinstance(per, Mapping | list | tuple):
            raise CbwlcError(f"budget.limits.{resource}.per must name one column.")
        for kind, bound in stated.items():
            facts = str(resource), kind, bound
            parsed.append(Limit(*facts) if per is None else GroupLimit(*facts, str(per)))
    return tuple(parsed)


def changed_limits(limits: Sequence[Limit], changes: Mapping[Any, Any] | None) -> tuple[Limit, ...]:
    """`changes` in place of the bounds on the same sides. None lifts one, or them all."""
    parse_limits(changes)
    stated: dict[str, dict[str, Any]] = {}
    for limit in limits:
        grouping = {"per": limit.per} if isinstance(limit, GroupLimit) else {}
        stated.setdefault(limit.resource, {}).update({limit.kind: limit.bound} | grouping)
    for resource, new in (changes or {}).items():
        sides = {kind.removeprefix("mean_") for kind in new or KINDS}
        old = stated.get(resource, {}).items()
        stated[resource] = {k: v for k, v in old if k.removeprefix("mean_") not in sides}
        stated[resource] |= new or {}
    return parse_limits(stated)
