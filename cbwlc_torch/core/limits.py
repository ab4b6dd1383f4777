"""Limits on resources and on the reward, as users state them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

from cbwlc_torch.core.names import arm_name
from cbwlc_torch.core.periods import period_named
from cbwlc_torch.core.plain import plain
from cbwlc_torch.errors import CbwlcError, number, one_of, quoted

KINDS = ("at_most", "at_least", "mean_at_most", "mean_at_least")
PERCENTILE = re.compile(r"p(\d+(?:\.\d+)?)_at_most")
QUALIFIERS = ("per", "period", "hard")
OTHERS = "*"
MOST_GROUPS = 100_000  # in a file
CANDIDATE = "candidate."  # before a key of the candidates' own

Tail = tuple[str, float]  # an outcome, and a threshold


def tail_name(tail: Tail) -> str:
    return f"{tail[0]} above {arm_name(tail[1])}"


@dataclass(frozen=True)
class Limit:
    """A bound on the total, or the mean per round, of one resource or of the `reward`.

    `resource` is its name, and `bound` is in its own units. `kind` is `at_most` or `at_least` for
    the total, and `mean_at_most` or `mean_at_least` for the mean. In a `Bandit` it renews each
    `period`. A `hard` cap holds with certainty.

    A kind such as `p95_at_most` becomes a mean of its `tail`, the outcome that is 1 in a round
    above the threshold and else 0:

    >>> limit = Limit("ms", "p95_at_most", 2000)
    >>> str(limit), limit.resource, limit.kind, limit.bound
    ('ms p95_at_most 2000', 'ms above 2000', 'mean_at_most', 0.05)
    """

    resource: str
    kind: str
    bound: float
    _: KW_ONLY
    period: str | None = None
    hard: bool = False
    tail: Tail | None = None

    def __post_init__(self) -> None:
        own = vars(self)
        own.update(plain(own))
        key = f"budget.limits.{self.resource}"
        if self.period is not None:
            own["period"] = period_named(f"{key}.period", self.period)
        if not isinstance(self.hard, bool):
            raise CbwlcError(f"{key}.hard must be true or false, not {self.hard!r}.")
        if not (percentile := PERCENTILE.fullmatch(str(self.kind))):
            one_of(key, self.kind, (*KINDS, "p95_at_most"))
        self._check_bounds(f"{key}.{self.kind}")
        if percentile:
            if not 0 < float(percentile[1]) < 100:
                raise CbwlcError(f"{key}.{self.kind}: a percentile lies between 0 and 100.")
            tail, share = (self.resource, self.bound), round(1 - float(percentile[1]) / 100, 12)
            own.update(resource=tail_name(tail), kind="mean_at_most", bound=share, tail=tail)
        own["tail"] = self.tail and tuple(self.tail)
        if self.hard and (self.sign < 0 or self.least_bound < 0 or self.tail):
            raise CbwlcError(
                f"'{self}' cannot be hard: only a cap on a total or a mean, of at least 0, can be "
                "kept by refusing choices."
            )

    def _check_bounds(self, key: str) -> None:
        if isinstance(self.bound, Mapping):
            raise CbwlcError(f"{key} names groups, so it needs `per`: the column that has them.")
        vars(self)["bound"] = number(key, self.bound)

    @cached_property
    def sign(self) -> int:
        """The paper's sigma: +1 for a packing limit, -1 for a covering one."""
        return 1 if self.kind.endswith("most") else -1

    @cached_property
    def is_mean(self) -> bool:
        return self.kind.startswith("mean")

    @property
    def least_bound(self) -> float:
        return self.bound

    @property
    def source(self) -> str:
        """The resource as the user named it."""
        return self.tail[0] if self.tail else self.resource

    @property
    def stated_kind(self) -> str:
        return f"p{100 - 100 * self.bound:.10g}_at_most" if self.tail else self.kind

    def _scope(self) -> str:
        per = getattr(self, "per", None)
        return f" per {per}" * (per is not None) + f" each {self.period}" * bool(self.period)

    @property
    def name(self) -> str:
        """The limit without its bound, such as "usd at_most"."""
        return f"{self.source} {self.stated_kind}{self._scope()}"

    def per_round(self, rounds: float) -> float:
        """The bound for one round, where a total is spread over that many `rounds`."""
        return self.bound if self.is_mean else self.bound / rounds

    def stated(self) -> dict[str, Any]:
        """As `parse_limits` takes it."""
        qualifiers = {key: value for key in QUALIFIERS if (value := getattr(self, key, None))}
        return {self.stated_kind: self.tail[1] if self.tail else self.bound} | qualifiers

    def described(self) -> dict[str, Any]:
        """For summaries and verdicts."""
        per = {"per": self.per} if isinstance(self, GroupLimit) else {}
        bound = self.bound if math.isfinite(self.bound) else None
        return {"resource": self.resource, "kind": self.kind, "bound": bound} | per

    def __str__(self) -> str:
        bound = self.tail[1] if self.tail else self.bound
        shown = "by group" if getattr(self, "named", ()) else f"{bound:g}"
        return f"{self.source} {self.stated_kind} {shown}{self._scope()}"


@dataclass(frozen=True)
class GroupLimit(Limit):
    """A bound that holds for each value of the column `per`. A mean is over that value's rounds.

    `bound` may be given as `{name: bound, "*": bound}`. The names then go to `named`, and `bound`
    is that of the other groups; infinite if they have none.
    """

    per: str
    named: tuple[tuple[str, float], ...] = field(default=(), hash=False)  # there may be thousands

    def _check_bounds(self, key: str) -> None:
        given: Any = self.bound
        if self.named:
            given = dict(self.named) | {OTHERS: None if abs(given) == math.inf else given}
        elif not isinstance(given, Mapping):
            given = {OTHERS: number(key, given)}
        bounds = {group_of(g): number(f"{key}.{g}", b) for g, b in given.items() if b is not None}
        if not bounds or (self.kind not in KINDS and bounds.keys() != {OTHERS}):
            raise CbwlcError(f"{key} must be a number, not {given!r}.")
        others = bounds.pop(OTHERS, self.sign * math.inf)
        if self.per.startswith(CANDIDATE) and self.kind == "at_least" and others > 0:
            bounds.setdefault("", 0.0)  # nothing is owed to a blank, which has no group
        vars(self).update(bound=others, named=tuple(sorted(bounds.items())))

    @cached_property
    def _by_name(self) -> dict[str, float]:
        return dict(self.named)

    def bound_for(self, group: str) -> float:
        return self._by_name.get(group, self.bound)

    @cached_property
    def least_bound(self) -> float:
        return min([self.bound, *self._by_name.values()])

    def bounds(self) -> dict[str, float]:
        """By each group that is named, and by "*" for the others."""
        return self._by_name | ({OTHERS: self.bound} if math.isfinite(self.bound) else {})

    def stated(self) -> dict[str, Any]:
        return super().stated() | ({self.kind: self.bounds()} if self.named else {})


def group_of(value: Any) -> str:
    """The group that a value names: its exact text, with 9.0 as 9, or "" if there is no value."""
    if type(value) is str:
        return value
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    value = plain(value, str)
    return "" if value != value else arm_name(value)


def group_name(name: str) -> str:
    """A group as messages name it."""
    return repr(name) if name else "the rows with no group"


def _parse_one(resource: str, stated: Any) -> list[Limit]:
    if not isinstance(stated, Mapping | None):
        raise CbwlcError(
            f"budget.limits.{resource} must say which kind of bound {stated!r} is, as in "
            f"{{at_most: {stated}}}. The kinds are {quoted(KINDS)}, and such as 'p95_at_most'."
        )
    bounds = {kind: bound for kind, bound in (stated or {}).items() if bound is not None}
    per = bounds.pop("per", None)
    more = {"period": bounds.pop("period", None), "hard": bounds.pop("hard", False)}
    if isinstance(per, Mapping | list | tuple):
        raise CbwlcError(f"budget.limits.{resource}.per must name one column.")
    return [
        Limit(resource, *pair, **more)
        if per is None
        else GroupLimit(resource, *pair, str(per), **more)
        for pair in bounds.items()
    ]


def parse_limits(limits: Mapping[Any, Any] | None, by_calendar: bool = False) -> tuple[Limit, ...]:
    """Limits from `{resource: {kind: bound, "per": column}}`, or a list of those for a resource.

    A bound of None is no limit. Only `by_calendar` may a limit have a `period`.
    """
    if not isinstance(limits, Mapping | None):
        raise CbwlcError("budget.limits must look like {usd: {at_most: 25}}.")
    parsed: list[Limit] = []
    for resource, stated in (limits or {}).items():
        is_list = isinstance(stated, Sequence) and not isinstance(stated, str)
        for one in stated if is_list else [stated]:
            parsed += _parse_one(str(resource), one)
    for limit in parsed:
        if limit.period and not by_calendar:
            raise CbwlcError(
                f"'{limit}' has a period, which only a Bandit can keep: rows have no clock. Give "
                "the bound for all of the rows, or `per` a column that holds the day."
            )
    return tuple(dict.fromkeys(parsed))


def _side(kind: str) -> str:
    return kind.removeprefix("mean_")


def _changed(old: list[Limit], change: Mapping[str, Any], period: str | None) -> list[Any]:
    """One resource's limits after a `change`, as they would be stated."""
    wanted = {key: change[key] for key in QUALIFIERS if key in change}
    if wanted.get("period"):
        wanted["period"] = period_named("period", wanted["period"])
    bounds = {kind: bound for kind, bound in change.items() if kind not in QUALIFIERS}

    def fits(limit: Limit, exactly: bool) -> bool:
        per, own = getattr(limit, "per", None), limit.period or period
        return (wanted.get("period", None if exactly else own) or period) == own and (
            is_one_dict or wanted.get("per", None if exactly else per) == per
        )

    # Limits that one dict states share its `per`, so a new `per` changes them and adds none.
    is_one_dict = len({(getattr(c, "per", None), c.period, c.hard) for c in old}) == 1
    stated = [
        c.stated() | (wanted if (is_one_dict or not bounds) and fits(c, False) else {}) for c in old
    ]
    added, replaced = [], set()
    for kind, bound in bounds.items():
        alike = [i for i, c in enumerate(old) if _side(c.stated_kind) == _side(kind)]
        alike = [i for i in alike if fits(old[i], False)]
        alike = ([i for i in alike if fits(old[i], True)] if len(alike) > 1 else []) or alike
        if len(alike) > 1:  # such as a hard and a soft one, for different groups
            names = set(map(group_of, bound)) if isinstance(bound, Mapping) else set()
            naming = [i for i in alike if names & dict(getattr(old[i], "named", ())).keys()]
            alike = [i for i in alike if old[i].hard == wanted.get("hard")] or naming or alike
        if len(alike) > 1 and bound is not None:
            raise CbwlcError(
                f"{kind} could mean any of {quoted(old[i] for i in alike)}. Give its `period` or "
                "`per` or `hard`, or a list that takes the place of all the resource's limits."
            )
        if isinstance(bound, Mapping) and alike and isinstance(own := old[alike[0]], GroupLimit):
            is_same = (own.kind, own.per) == (kind, wanted.get("per", own.per))
            bound = own.bounds() | {group_of(g): b for g, b in bound.items()} if is_same else bound
            bound = bound if any(b is not None for b in bound.values()) else None
        like = alike or [0] * (is_one_dict and fits(old[0], False))
        kept = {key: v for i in like for key, v in stated[i].items() if key in QUALIFIERS}
        added.append({kind: bound} | kept | wanted)
        replaced |= set(alike)
    return [one for index, one in enumerate(stated) if index not in replaced] + added


def changed_limits(
    limits: Sequence[Limit],
    changes: Mapping[Any, Any] | None,
    by_calendar: bool = False,
    period: str | None = None,
) -> tuple[Limit, ...]:
    """`changes` in place of the bounds on the same sides. None lifts one, or them all.

    Bounds by group change only the groups that they name. A list takes the place of all that
    resource's limits. `period` is that of those that name none.
    """
    if not isinstance(changes, Mapping | None):
        parse_limits(changes)
    stated: dict[str, Any] = {}
    for limit in limits:
        limit = limit if by_calendar else replace(limit, period=None)
        stated.setdefault(limit.source, []).append(limit.stated())
    for resource, change in (changes or {}).items():
        if isinstance(change, Mapping) and change:
            change = _changed([c for c in limits if c.source == resource], change, period)
        stated[resource] = change
    return parse_limits(stated, by_calendar)
