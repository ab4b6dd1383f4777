"""What all workers of a live bandit agree on: the problem, its calendar, and what is kept."""

import hashlib
import math
import secrets
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.core.periods import hours_in
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.live.calendar import zone_named

MAX_WAITING = 20_000
# What one set of counters covers: a limit's own period or None for the bandit's, and the context
# key that tells its groups apart or "" for all rounds.
Scope = tuple[str | None, str]
MAIN: Scope = None, ""
HOURS: Scope = "hour", ""  # always counted: for forecasts, and for limits that are added later


def new_token() -> str:
    """Versions are random and not counted, since a restored store would repeat a count."""
    return secrets.token_hex(8)


def scope_of(limit: Limit) -> Scope:
    return limit.period, getattr(limit, "per", "")


@dataclass(frozen=True, eq=False)
class Terms:
    """The fields from `period` to `holdout` are `Bandit`'s arguments; `guess` is its `horizon`.

    `hard` has the limits that hold for sure, and `retired` the arms that were removed. A scope in
    `since` counts only the choices from that time and number on.
    """

    problem: Problem
    period: str | None = None
    timezone: str = "UTC"
    guess: int | None = None
    wait: float | None = None
    default_reward: float | None = None
    hold_for: float = math.inf
    retain: float | None = None
    max_waiting: int = MAX_WAITING
    alert_at: tuple[float, ...] = ()
    features: int = 0
    holdout: float = 0.0
    stated_holdout: float | None = None  # as a worker was last started with, whatever came since
    model: str = ""  # a token for the latest `deploy` or `rollback`
    hard: frozenset[Limit] = frozenset()
    retired: tuple[str, ...] = ()
    since: Mapping[Scope, tuple[float, int]] = field(default_factory=dict)
    added: Mapping[str, int] = field(default_factory=dict)  # a later resource's first choice
    files: tuple[str, ...] = ()  # what each service's file has stated, the one in force last
    has_folded_names: bool = False  # whether it was upgraded with groups that ignore letter case
    salt: str = field(default_factory=new_token)
    token: str = field(default_factory=new_token)

    def changed(self, **changes: Any) -> "Terms":
        return replace(self, **changes, token=new_token())

    @cached_property
    def zone(self) -> zoneinfo.ZoneInfo:
        return zone_named(self.timezone)

    @cached_property
    def arms(self) -> tuple[str, ...]:
        return tuple(arm for arm in self.problem.arms if arm not in self.retired)

    @cached_property
    def places(self) -> dict[str, int]:
        """Each arm's number."""
        return {arm: place for place, arm in enumerate(self.problem.arms)}

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """By name, in the order of an outcome vector. The reward is always `reward`."""
        return {"reward": self.problem.reward} | {r.name: r for r in self.problem.resources}

    @cached_property
    def columns(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.outcomes)}

    @cached_property
    def resources(self) -> tuple[str, ...]:
        """Those that callers report."""
        return tuple(r.name for r in self.problem.resources if not r.tail)

    @cached_property
    def tails(self) -> list[tuple[str, str, float]]:
        return [(r.name, *r.tail) for r in self.problem.resources if r.tail]

    @cached_property
    def predicted(self) -> tuple[str, ...]:
        """The limited resources whose use is not known until it is reported."""
        limited = {limit.source for limit in self.problem.every_limit}
        return tuple(r for r in self.resources if r in limited and not self.outcomes[r].prices)

    @cached_property
    def guarded(self) -> set[str]:
        """The resources under a hard limit. A choice holds the most that it could use of them."""
        return {limit.resource for limit in self.hard}

    @cached_property
    def estimated(self) -> tuple[str, ...]:
        """The resources of which a choice holds a mere prediction."""
        return tuple(name for name in self.predicted if name not in self.guarded)

    @cached_property
    def caps(self) -> list[Limit]:
        """The hard ones, and then the other caps on totals."""
        totals = (c for c in self.problem.every_limit if c.sign > 0 and not c.is_mean)
        return list(dict.fromkeys([*self.hard, *totals]))

    @cached_property
    def held(self) -> dict[str, int]:
        """The outcomes that a waiting choice counts toward, each with its place in a vector."""
        first = 0 if any(c.resource == "reward" for c in self.problem.every_limit) else 1
        return dict(list(self.columns.items())[first:])

    @cached_property
    def scopes(self) -> dict[Scope, list[Limit]]:
        """Each with its limits. A period's scope for all rounds comes before its groups'."""
        scopes: dict[Scope, list[Limit]] = {MAIN: [], HOURS: []}
        for limit in self.problem.every_limit:
            scopes.setdefault((limit.period, ""), [])
            scopes.setdefault(scope_of(limit), []).append(limit)
        return scopes

    @cached_property
    def periods(self) -> list[str]:
        """The calendar's periods that some scope goes by, shortest first."""
        used = {period or self.period for period, _ in self.scopes}
        return sorted(filter(None, used), key=lambda period: (hours_in(period), period))

    @cached_property
    def paced(self) -> list[str | None]:
        """The limits' periods, as they name them, shortest first. None is the bandit's own."""
        named = {limit.period for limit in self.problem.every_limit} or {None}
        order = [*self.periods, None]
        return sorted(named, key=lambda own: (order.index(own or self.period), own is None))

    def resources_of(self, number: int) -> Sequence[str]:
        """Those that are awaited of that choice."""
        added = self.added
        return [r for r in self.resources if added.get(r, 0) <= number] if added else self.resources

    def hashed(self, group: str) -> str:
        """What a group is counted under, so that its name can be forgotten and its totals not."""
        text = f"{self.salt}{group}".encode(errors="surrogatepass")
        return hashlib.blake2b(text, digest_size=12).hexdigest()

    def bound_for(self, limit: Limit, group: str) -> float:
        """`group` is as `hashed` gives it."""
        if not (isinstance(limit, GroupLimit) and limit.named):
            return limit.bound
        if limit not in self._named_bounds:
            self._named_bounds[limit] = {self.hashed(name): b for name, b in limit.named}
        return self._named_bounds[limit].get(group, limit.bound)

    def promised(self, limit: GroupLimit) -> list[tuple[str, str]]:
        """The hashes, in order, and the names of the groups that it is owed to, chosen or not."""
        if limit not in self._promised:
            named = limit.named if self.is_promise(limit) else ()
            self._promised[limit] = sorted((self.hashed(name), name) for name, _ in named)
        return self._promised[limit]

    @cached_property
    def _promised(self) -> dict[Limit, list[tuple[str, str]]]:
        return {}

    def is_promise(self, limit: Limit) -> bool:
        return limit.sign < 0 and self.problem.is_by_candidate(limit)

    @cached_property
    def _named_bounds(self) -> dict[Limit, dict[str, float]]:
        return {}
