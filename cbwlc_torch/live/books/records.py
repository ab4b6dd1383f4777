"""What the books consist of, and what a place that keeps them must offer."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple, Protocol

import numpy as np

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.live.books.terms import Terms

ALERTS_KEPT = 20
Id = int | str
Amounts = dict[str, float]  # by outcome

# A choice waits for its reward, and then ends in one of these ways. Its use may come at any time.
WAITING, REWARDED, DEFAULTED, EXPIRED = "waiting", "rewarded", "defaulted", "expired"
CANCELLED, FAILED, UNJUDGED = "cancelled", "failed", "unjudged"
# The tables for a log's lines: of a log in the store, and of those on their way to a file.
LOG, UNWRITTEN = "log", "unwritten"
ByArm = Mapping[str, Mapping[str, float]]  # by resource, and then by arm
Line = tuple[int, float, str]  # the choice's number and time, and the text


class Span(NamedTuple):
    """One period of a budget: "" for a horizon, or the calendar's that begins at `start`.

    `epoch` counts the calls of `new_period`, from 1. It is 0 for a limit's own period.
    """

    period: str
    epoch: int
    start: int


Key = tuple[Span, str, str]  # of a counter: with `per` and the group's hash, or "" for all rounds


@dataclass(slots=True)
class Counter:
    """Sums over the choices of one span, or of one group in it. They are exact decimals."""

    rounds: int = 0
    used: dict[str, Decimal] = field(default_factory=dict)
    held: dict[str, Decimal] = field(default_factory=dict)
    reports: dict[str, int] = field(default_factory=dict)
    name: str | None = None  # the group's, unless it was forgotten
    is_folded: bool = False  # whether it stands for every spelling of that name
    said: list[str] = field(default_factory=list)  # the alerts that were given
    refused: dict[str, list[float]] = field(
        default_factory=dict
    )  # by cap: the rounds and load then
    groups: dict[str, int] = field(default_factory=dict)  # how many, for each `per`
    broken: dict[str, int] = field(default_factory=dict)  # for each alert, the groups that got it
    nearest: dict[str, dict[str, float]] = field(
        default_factory=dict
    )  # by cap: a few groups' shares
    arms: dict[str, dict[str, int]] = field(
        default_factory=dict
    )  # of an hour: counts, by their kind
    spare: dict[str, Decimal] = field(default_factory=dict)  # see `Entry`
    revised: Amounts = field(default_factory=dict)  # by how much holds were predicted anew
    # The reported use less what was held for it. The holds that are left are likely as far off.
    surprises: dict[str, Decimal] = field(default_factory=dict)
    guesses: dict[str, int] = field(default_factory=dict)  # choices that hold a prediction now
    checked: dict[str, int] = field(default_factory=dict)  # those whose report has replaced one

    def guesses_to_checked(self, name: str) -> float:
        """Choices that waited through an upgrade leave a count which they never entered."""
        return max(self.guesses.get(name, 0), 0) / max(self.checked.get(name, 0), 1)


class Charge(NamedTuple):
    """`how` is `spend`, `correction`, or `presumed` for a listed or known amount."""

    resource: str
    amount: float
    how: str = "spend"
    key: Id | None = None
    counts: bool = True  # one that was replaced is kept, to recognise a retry of it


@dataclass(slots=True)
class Entry:
    """One choice. Its dicts are replaced and never changed, so an earlier one can be compared."""

    number: int
    id: Id | None  # None once a later choice has taken it
    time: float
    epoch: int
    arm: str  # the one that was used
    drawn: str
    probability: float
    turn: int = 0  # how many times the drawn arm had been drawn before
    state: str = WAITING
    is_open: bool = True  # whether some outcome is still awaited
    groups: dict[str, str] = field(default_factory=dict)  # hashes, by `per`
    held: Amounts = field(default_factory=dict)
    spare: Amounts = field(default_factory=dict)  # what a hard cap held beyond the prediction
    used: Amounts = field(default_factory=dict)  # the charges' totals, and the reward
    charges: tuple[Charge, ...] = ()
    sure: Amounts = field(default_factory=dict)  # the use that was listed or known
    taught: Amounts = field(default_factory=dict)
    known: ByArm | None = None
    most: ByArm | None = None
    offer: list[str] | None = None  # the arms that the caller allowed, unless all
    barred: list[str] | None = None  # those of them that could not be drawn
    is_unreported: bool = False  # whether the use under some limit is still a prediction
    has_lapsed: bool = False  # whether `hold_for` set its hold free
    has_failed: bool = False  # whether the drawn arm did not work
    is_partial: bool = False  # closed under an earlier format, which did not keep its charges
    is_last: bool = False  # whether a keyed charge was said to be the last
    is_automatic: bool = False  # whether the books gave it its id
    logged: str | None = None  # None without a log, and "" while its line is owed
    log: str | None = None  # the table that its line goes to
    holdout: float = 0.0  # the chance that it had of being the control's
    is_control: bool = False
    candidate: str | None = None  # its id, where the books have one arm for all candidates
    suggested: str | None = None  # what the bandit drew, if the control was played
    would_use: Amounts = field(default_factory=dict)  # by that arm, as far as can be said
    lead: int | None = None  # the first choice of its session, which may be itself
    rewards: Amounts = field(default_factory=dict)  # its parts by key, once one has had a key
    may_gain: bool = False  # whether its context is kept for a later reward
    session: dict[str, Any] = field(default_factory=dict)  # in that first one: see `sessions`

    @property
    def is_round(self) -> bool:
        return self.state != CANCELLED or bool(self.charges)

    @property
    def outcomes(self) -> Amounts:
        """For the log. A session's first choice has the mean of the rewards learned with it."""
        if "scores" not in self.session:
            return self.used
        total, count = self.session["scores"]
        mean = (total + self.used.get("reward", 0.0)) / (count + ("reward" in self.used))
        return self.sure | self.used | {"reward": mean}

    @property
    def can_teach(self) -> bool:
        """Whether feedback may yet come: a late reward, or a fallback's."""
        return self.is_open or self.may_gain or self.state in (EXPIRED, FAILED)


class Context(NamedTuple):
    """What a choice was made for: its `values`, the start of its log `line`, and its encoding.

    Once the values are erased, `model` is that of the terms under which they were encoded.
    """

    values: Mapping[str, Any] | None
    line: str | None = None
    encoded: np.ndarray | None = None
    model: str | None = None


class Lesson(NamedTuple):
    """What the learner is told of a choice: its `outcomes` so far, of which some are `new`."""

    number: int
    arm: str
    outcomes: Amounts
    new: list[str]
    probability: float | None  # None if the arm was not drawn
    barred: list[str] | None
    added: float | None = None  # to a reward that the learner has had already

    @property
    def is_first(self) -> bool:
        """Of its choice."""
        return len(self.new) == len(self.outcomes) and self.added is None


Lessons = list[tuple[Lesson, Context | None]]


class Closed(NamedTuple):
    """A span that has ended, with the limits that it had then."""

    span: Span
    began: float
    limits: tuple[Limit, ...]
    share: float  # of a total bound that applied; 1, except in a run on a log


class Notice(NamedTuple):
    """To be told once the transaction is in: as a warning, and with `alert` to `on_alert`.

    Only `alert` may name a group, since warnings reach logs that `forget` cannot.
    """

    message: str
    alert: dict[str, Any] | None = None
    warns: bool = True

    def to_keep(self) -> dict[str, Any] | None:
        if self.alert is None:
            return None
        facts = self.alert.items()
        return {k: v for k, v in facts if not (k == "group" and v)} | {"message": self.message}


@dataclass
class Head:
    """The little that every call reads. docs/store.md describes the fields."""

    terms: str = ""
    choices: int = 0
    next_id: int = 0
    has_own_numbers: bool = False
    has_own_most: bool = False
    has_later_rewards: bool = False
    open: int = 0
    waiting: int = 0
    expired: int = 0
    turns: dict[str, int] = field(default_factory=dict)  # these four are by arm
    awaited: dict[str, int] = field(default_factory=dict)
    unreported: dict[str, int] = field(default_factory=dict)
    debuts: dict[str, int] = field(default_factory=dict)
    heard_at: int = 0
    judged_up_to: int = 0
    outages: dict[str, dict[str, Any]] = field(default_factory=dict)
    excess: dict[str, dict[str, list[list[float]]]] = field(default_factory=dict)
    needed: Amounts = field(default_factory=dict)
    said: list[str] = field(default_factory=list)
    rewards: dict[str, list[float]] = field(default_factory=dict)  # by arm: their count and sum
    trial: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    shadow: dict[str, dict[str, Any]] = field(default_factory=dict)

    now: float | None = None
    real: float = 0.0
    first_at: float | None = None
    gaps: list[list[float]] = field(default_factory=list)
    disputed: float | None = None
    epoch: int = 1
    began: float = 0.0
    periods: dict[str, list[float]] = field(default_factory=dict)
    due: float = -math.inf
    lapsed: int = 0
    swept: int = 0
    judging: list[list[Any]] = field(default_factory=list)
    has_unwritten: bool = False
    forgets: int = 0

    lessons: int = 0
    last_arm: str | None = None
    learner: str | None = None
    lease_ends: float = 0.0
    snapshots: dict[str, dict[str, Any]] = field(default_factory=dict)


class Records(Protocol):
    """Where the books are kept. All else is called within a `transaction`.

    What a getter gives may be changed in place, and must then be `put`. The head always is.
    """

    head: Head
    terms: Terms
    real: float  # the time by the keeper's own clock
    is_shared: bool
    definition: str | None  # the arguments that first made the bandit

    @property
    def is_behind(self) -> bool:
        """Whether it has something to write, whatever the call."""

    @property
    def has_company(self) -> bool:
        """Whether another worker is at work."""

    def transaction(
        self, writes: bool, is_whole: bool = False, may_lag: bool = False
    ) -> AbstractContextManager[None]:
        """One that only reads may see other workers' changes midway, unless it `is_whole`.

        If it `may_lag`, it may not see those of the last moment at all.
        """

    def finish(self, notices: list[Notice], now: float) -> None:
        """The last step of a transaction that writes. It may add to the `notices`."""

    def recent_alerts(self) -> list[dict[str, Any]]: ...

    def check(self) -> None:
        """Raise `StoreUnavailable` unless a call could write within a second."""

    def scrub(self) -> None:
        """Leave no trace of what was erased. It needs no transaction."""

    def put_terms(self, terms: Terms) -> None: ...

    def entry(self, id: Id) -> Entry | None: ...

    def entries(self, numbers: Sequence[int]) -> list[Entry]: ...

    def open_entries(self, most: int, arm: str | None = None, waiting: bool = False) -> list[Entry]:
        """The oldest, of one `arm` or all; with `waiting`, only those that lack their reward."""

    def unsettled(self, first: int, end: int, most: int) -> list[Entry]:
        """Those that are open or hold something, in order from the number `first` to `end`."""

    def latest(self, most: int) -> list[Entry]:
        """Newest first."""

    def put_entry(self, entry: Entry, earlier_id: Id | None = None) -> None: ...

    def lead(self, session: str) -> int | None:
        """The number of the first choice of the session with that hash."""

    def put_lead(self, session: str, number: int) -> None: ...

    def contexts(self, numbers: Sequence[int]) -> dict[int, Context]: ...

    def contexts_from(self, first: int, most: int) -> dict[int, Context]: ...

    def erase_contexts(self, left: Mapping[int, Context | None]) -> None:
        """Of each, only that is `left`."""

    def lines(self, table: str, first: int, most: int) -> list[Line]: ...

    def put_line(self, table: str, line: Line) -> None: ...

    def drop_lines(self, table: str, numbers: Sequence[int]) -> None: ...

    def line_start(self, number: int) -> str | None: ...

    def packed(self, context: Context) -> Any:
        """What `put_context` takes. It needs no transaction, so that none waits for it."""

    def put_context(self, entry: Entry, packed: Any) -> None: ...

    def counter(self, key: Key) -> Counter:
        """One that does not exist is empty."""

    def counters(self, keys: Sequence[Key]) -> list[Counter]:
        """These are only to be read."""

    def groups(self, span: Span, per: str, after: str, most: int) -> dict[str, Counter]:
        """By hash, in order."""

    def grouped(self) -> list[tuple[Span, str]]:
        """Each span and `per` that has groups."""

    def hours(self, since: float) -> dict[int, Counter]:
        """By their start."""

    def put_counter(self, key: Key, counter: Counter) -> None: ...

    def drop_groups(self, span: Span, per: str) -> None: ...

    def closed(self, span: Span | None = None) -> list[Closed]:
        """That one if it has ended, or else all."""

    def put_closed(self, closed: Closed) -> None: ...

    def reopen(self, spans: Iterable[Span]) -> None: ...

    def put_lesson(self, lesson: Lesson) -> None: ...

    def take_lessons(self, first: int) -> Lessons | None:
        """The learner's next ones, from that number on. None if another learner has had them."""

    def to_learn_from(self, numbers: Sequence[int]) -> dict[int, Context]:
        """Those choices' contexts, with the encodings that the learner has made of them."""

    def forget_encodings(self) -> None:
        """A new learner encodes the values for itself."""

    def in_lessons(self) -> set[int]:
        """The choices whose contexts a learner may still have to read."""
