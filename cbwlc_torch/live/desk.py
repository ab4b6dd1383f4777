"""One worker's copy of a live bandit. Every change to it is an event that another copy can apply.

It is not safe across threads by itself.
"""

import contextlib
import copy
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.limits import changed_limits, parse_limits
from cbwlc_torch.core.names import arm_name, find_arm
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, warn, whole
from cbwlc_torch.live import contexts, journal, requests
from cbwlc_torch.live.arguments import outcome_vector, reported_use, with_arm, with_prices
from cbwlc_torch.live.calendar import Calendar
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.live.requests import Request
from cbwlc_torch.live.store import EVENTS, Event
from cbwlc_torch.live.waiting import CANCELLED, Id, Pending
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import GrowingEncoder

HORIZON_DRIFT = 2.0  # once a forecast is off by this factor, the game's units are worked out again
Answer = tuple[Id, int, float]


class Desk:
    """`events` and `lines` of the log gather until their owner takes them."""

    def __init__(
        self, builder: Builder, player: Player, encoder: Encoder | GrowingEncoder | None
    ) -> None:
        self.builder, self.player = builder, player
        self.encoder = encoder  # None until the first context sizes it
        self.calendar: Calendar | None = None
        self.default: tuple[float, float] | None = None  # seconds to wait, and the reward then
        self.retired: list[str] = []
        self.now = -math.inf
        self.keeps_log = self.is_shared = False
        self.events: list[Event] = []
        self.lines: list[str] = []
        self.training = threading.RLock()  # held while the oracles learn, or change hands

    @property
    def problem(self) -> Problem:
        return self.player.game.problem

    @property
    def arms(self) -> tuple[str, ...]:
        return tuple(arm for arm in self.problem.arms if arm not in self.retired)

    def do(self, action: str, **arguments: Any) -> None:
        """Make a change named in `EVENTS`, and note it for the store. An error changes nothing."""
        self._handler(action)(*(arguments[key] for key in EVENTS[action]))
        if self.is_shared:
            self.events.append({"do": action, **arguments})

    def apply(self, event: Event) -> None:
        """Make the change that another worker has stored."""
        name = event["do"]
        self._handler(name)(*(event[key] for key in EVENTS[name]))
        self.lines.clear()

    def _handler(self, event: str) -> Callable[..., None]:
        handlers: dict[str, Callable[..., None]] = {
            "chosen": self._chosen,
            "see": self._see,
            "spend": self._spend,
            "learn": self._learn,
            "cancel": self._cancel,
            "tick": self._tick,
            "update": self._update,
            "new_period": self._new_period,
            "add_arm": self._add_arm,
            "remove_arm": self._remove_arm,
            "snapshot": self._snapshot,
        }
        return handlers[event]

    # Time

    def look_at_clock(self, now: float) -> None:
        """Clocks differ between machines, so the time here never runs backward."""
        self.now = now = max(now, self.now)
        if (self.calendar and now >= self.calendar.end) or self._overdue() is not None:
            self.do("tick", now=now)

    def _overdue(self) -> Id | None:
        choice_id, entry = next(iter(self.player.waiting.entries.items()), (None, None))
        is_late = self.default and entry and (entry.time or -math.inf) + self.default[0] <= self.now
        return choice_id if is_late else None

    def _tick(self, now: float) -> None:
        self.now = max(now, self.now)
        while (choice_id := self._overdue()) is not None:
            assert self.default
            entry = self.player.waiting.entries[choice_id]
            use = self._with_what_is_known(
                entry, entry.arm, reported_use(self.problem, None, entry.spent)
            )
            self._close(choice_id, entry, [self.default[1], *use[1:]], None)
        if self.calendar and now >= self.calendar.end:
            game = self.player.game
            if game.budget.ledger.rounds:
                game.books.check_limits(game.budget.ledger.rounds)
            self.calendar.turn(now)
            horizon = max(1, round(self.calendar.to_come(now)))
            with self.training:
                problem = self.problem.with_limits(self.problem.every_limit, horizon)
                self.player.start_period(self.builder.next_period(game, problem, keeps_prices=True))

    def pace_by_the_calendar(self) -> None:
        if not self.calendar:
            return
        rounds, to_come = self.player.game.budget.ledger.rounds, self.calendar.to_come(self.now)
        horizon = rounds + 1 + to_come + math.sqrt(to_come)  # better a little left than none
        if not 1 / HORIZON_DRIFT < horizon / self.problem.horizon < HORIZON_DRIFT:
            self._restate(replace(self.problem, horizon=round(horizon)))
        self.player.game.budget.expect(horizon, sure=rounds)
        self.player.game.dual.expect(horizon)

    # Choices

    def _encode(self, rows: Sequence[Mapping[Any, Any]]) -> np.ndarray:
        if self.encoder is None:
            encoder = GrowingEncoder.sized_for(rows[0])
            with self.training:
                self.player.take_up(
                    self.builder.build(replace(self.problem, features=encoder.width))
                )
            self.encoder = encoder
        encoded = np.zeros((len(rows), self.encoder.width), np.float32)
        for context, row in zip(rows, encoded, strict=True):
            self.encoder.encode_row(context, row)
        return encoded

    def _see(self, contexts_: list[Any]) -> None:
        """Contexts that got no choice have still shaped the encoding."""
        with contextlib.suppress(CbwlcError):
            self._encode([contexts.from_json(context) for context in contexts_])

    def choose(self, asked: Sequence[Request]) -> list[Answer]:
        """Under a hard stop the result ends early if the budget does."""
        answers: list[Answer] = []
        if self.is_shared:
            asked = [
                r._replace(context=contexts.from_json(contexts.to_json(r.context))) for r in asked
            ]
        details = [self._details(request) for request in asked]
        while (done := len(answers)) < len(asked):
            if (id_ := asked[done].id) is not None and (old := self.player.waiting.answer(id_)):
                answers.append((id_, *old))
                continue
            self.pace_by_the_calendar()
            is_single = (
                len(asked) == 1 or id_ is not None or asked[done].known or self.problem.group_limits
            )
            block = slice(done, done + (1 if is_single else self.player.room()))
            try:
                answers += self._choose_block(asked[block], details[block])
            except CbwlcError as error:
                if self.is_shared:
                    seen = [contexts.to_json(request.context) for request in asked[block]]
                    self.events.append({"do": "see", "contexts_": seen})
                if not answers or not isinstance(error, BudgetExhausted):
                    raise
                warn(f"Only the first {done:,} of {len(asked):,} rows got an arm. {error}")
                break
        return answers

    def _details(self, request: Request) -> tuple[Any, ...]:
        problem = self.problem
        offer = requests.offer_of(request.allowed, problem, self.retired)
        record = None
        if self.keeps_log:
            record = journal.describe(request.context, offer, [r.name for r in problem.resources])
        known = requests.known_use(request.known, offer, problem)
        return offer, known, requests.group_names(request.context, problem), record

    def _choose_block(self, asked: Sequence[Request], details: Sequence[Any]) -> list[Answer]:
        encoded, player = self._encode([request.context for request in asked]), self.player
        offers, known, groups, records = zip(*details, strict=True)
        available = requests.mask_of(offers, self.problem.arms)
        entries = player.draw(player.request(encoded, available, known[0], groups))
        if not self.calendar:
            player.warn_at_the_horizon(len(entries))
        answers = []
        for request, entry, names, record in zip(asked, entries, groups, records, strict=True):
            id_ = player.waiting.next_id if request.id is None else request.id
            entry.record, entry.time = record, self.now if self.default else None
            if self.is_shared:
                facts = {
                    name: getattr(entry, name)
                    for name in ("arm", "probability", "held", "record", "barred", "known")
                }
                context = contexts.to_json(request.context)
                self.events.append(
                    {
                        "do": "chosen",
                        "id": id_,
                        "now": self.now,
                        "context": context,
                        "groups": names,
                        "facts": facts,
                    }
                )
            self._enter(id_, entry)
            answers.append((id_, entry.arm, entry.probability))
        return answers

    def _enter(self, id_: Id, entry: Pending) -> None:
        if self.calendar:
            self.calendar.count(self.now)
        self.player.enter(id_, entry)

    def _chosen(self, id: Id, now: float, context: Any, groups: list[str], facts: Any) -> None:
        self.now = max(now, self.now)
        self.pace_by_the_calendar()
        entry = Pending(self._encode([contexts.from_json(context)])[0], guessed=False, **facts)
        entry.time = self.now if self.default else None
        self.player.move_prices_if_due()
        entry.groups = self.player.number_groups([groups])[0] or None
        self._enter(id, entry)

    def probabilities(self, request: Request) -> list[float]:
        """Of each arm, worked out on copies of all that a choice would change."""
        trial = copy.copy(self)
        trial.encoder, trial.player = copy.deepcopy(self.encoder), self.player.rehearsal()
        offer, known, groups, _ = trial._details(request)
        trial.pace_by_the_calendar()
        encoded = trial._encode([request.context])
        asked = trial.player.request(
            encoded, requests.mask_of([offer], self.problem.arms), known, [groups]
        )
        return trial.player.game.probabilities(*asked)[0].tolist()

    # Feedback

    def _used_arm(self, entry: Pending, arm: Any) -> int:
        arms = self.problem.arms
        index = entry.arm if arm is None else arms.index(find_arm(arm, arms, "arm"))
        if index != entry.arm and entry.spent:
            raise CbwlcError(f"This choice's use was reported already, for {arms[entry.arm]!r}.")
        return index

    def _with_what_is_known(self, entry: Pending, arm: int, use: list[float]) -> list[float]:
        """What was not reported follows from `known`, a price list, or the null arm."""
        problem = self.problem
        for column, resource in enumerate(problem.resources, 1):
            if math.isnan(use[column]) and entry.known and arm < len(entry.known):
                use[column] = entry.known[arm][column]
            if math.isnan(use[column]) and (resource.prices or arm == problem.null_index):
                use[column] = resource.prices[arm] if resource.prices else 0.0
        return use

    def _spend(self, id: Id, used: Any, arm: Any) -> None:
        entry = self.player.waiting.find(id)
        index, use = self._used_arm(entry, arm), reported_use(self.problem, used, entry.spent)
        self.player.move_to(entry, index)
        self.player.settle(entry, use)

    def line_for(
        self, id: Id, reward: Any, used: Any, arm: Any
    ) -> tuple[list[float], int, str | None]:
        """The outcomes that this feedback comes to, its arm, and its line in the log."""
        entry = self.player.waiting.find(id)
        index, use = self._used_arm(entry, arm), reported_use(self.problem, used, entry.spent)
        outcomes = outcome_vector(self.problem, reward, self._with_what_is_known(entry, index, use))
        line = journal.line_for(entry, id, self.problem, outcomes) if index == entry.arm else None
        return outcomes, index, line

    def _learn(self, id: Id, outcomes: list[float], arm: int, ending: Any) -> None:
        entry = self.player.waiting.find(id)
        self.player.move_to(entry, arm)
        self.player.settle(self.player.waiting.close(id, ending), outcomes)

    def _close(self, id: Id, entry: Pending, outcomes: list[float], ending: Any) -> None:
        if line := journal.line_for(entry, id, self.problem, outcomes):
            self.lines.append(line)
        self._learn(id, outcomes, entry.arm, ending)

    def _cancel(self, id: Id) -> None:
        self.player.waiting.find(id)
        self.player.cancel(self.player.waiting.close(id, CANCELLED))

    # Changes to the problem

    def _restate(self, problem: Problem) -> None:
        with self.training:
            self.player.restate(self.builder.restated(self.player.game, problem))

    def _update(self, limits: Any, prices: Any, horizon: Any) -> None:
        old = self.problem
        horizon = old.horizon if horizon is None else whole("horizon", horizon)
        problem = with_prices(old, prices or {})
        problem = problem.with_limits(changed_limits(old.every_limit, limits), horizon)
        self._restate(problem)
        self.player.keep_old_prices(old)
        if self.calendar and horizon != old.horizon:
            self.calendar.guess = horizon

    def _new_period(self, horizon: Any, limits: Any) -> None:
        old = self.problem
        problem = old.with_limits(
            old.every_limit if limits is None else parse_limits(limits),
            (old.budget_rounds or old.horizon) if horizon is None else horizon,
        )
        with self.training:
            self.player.start_period(self.builder.next_period(self.player.game, problem))

    def _add_arm(self, name: Any, prices: Any, like: Any) -> None:
        if (name := arm_name(name)) in self.retired:
            self._update(None, {resource: {name: p} for resource, p in prices.items()}, None)
            self.retired = [arm for arm in self.retired if arm != name]
            return
        problem = with_arm(self.problem, name, prices, like)
        with self.training:
            self.player.add_arm(self.builder.widened(self.player.game, problem))

    def _remove_arm(self, name: Any) -> None:
        arm = find_arm(name, self.arms, "remove_arm")
        if len(self.arms) == 1:
            raise CbwlcError(f"{arm!r} is the last arm, so it cannot be removed.")
        self.retired = [*self.retired, arm]

    def _snapshot(self, size: int) -> None:
        """It changes nothing here. Its place among the events tells when the next one is due."""

    def to_plain(self) -> dict[str, Any]:
        calendar = self.calendar.to_plain() if self.calendar else None
        own = {
            "calendar": calendar,
            "default": self.default,
            "retired": self.retired,
            "now": self.now,
        }
        return self.player.to_plain() | own

    def take_up(self, plain: Mapping[str, Any]) -> None:
        self.calendar = Calendar.from_plain(plain["calendar"]) if plain.get("calendar") else None
        self.default, self.retired = plain.get("default"), plain.get("retired", [])
        self.now = plain.get("now", -math.inf)
