"""The live interface: named arms and raw contexts in, choices out."""

import hashlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.database import Database
from cbwlc_torch.core.forks import limit_threads_if_forked
from cbwlc_torch.core.names import arm_name
from cbwlc_torch.core.plain import plain
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.errors import CbwlcError, number, quoted, warn, whole
from cbwlc_torch.game.recipe import UNSET, Recipe, Spec
from cbwlc_torch.live import (
    arguments,
    erasure,
    feedback,
    log_file,
    monitoring,
    pages,
    rollout,
    saving,
)
from cbwlc_torch.live import contexts as raw
from cbwlc_torch.live.books import rows, statements
from cbwlc_torch.live.books.clock import checked as checked_time
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.records import Id
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.calendar import FIRST_GUESS
from cbwlc_torch.live.candidates import parsed
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.live.requests import Known, Request, checked_id
from cbwlc_torch.live.restating import restate, vetted
from cbwlc_torch.live.store.definition import facts_of
from cbwlc_torch.live.store.opening import open_store
from cbwlc_torch.live.store.sharing import SharedTeacher
from cbwlc_torch.live.store.tables import Tables
from cbwlc_torch.live.teaching import Teacher
from cbwlc_torch.live.turns import Options, Turns
from cbwlc_torch.live.worker import Worker
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.encoders.columns import given_encoders, names_of
from cbwlc_torch.tables.encoding.growing import BUCKETS, GrowingEncoder

OnAlert = Callable[[dict[str, Any]], object]
_reopening: dict[int, threading.Lock] = {}  # by process, since a fork may inherit a held lock


@dataclass(frozen=True, slots=True)
class Choice:
    """The `arm` to play, the `probability` that it had, and the `id` to give with its feedback.

    Under a holdout, `is_control` says that the round was given to the control, and `suggested` is
    the arm that the bandit drew all the same.
    """

    id: Id
    arm: str
    probability: float
    is_control: bool = False
    suggested: str | None = None


class Bandit:
    """Chooses among `arms` within `limits`, for a `horizon` or each `period`. See docs/live.md.

    - `arms`: their names; or None, if each round brings its own `candidates`. `null_arm` is one
      that uses nothing. `arm_features` is a frame or file with a row for each.
    - `horizon`: the number of rounds. With `period` it is only a first guess of a period's traffic.
    - `limits`: `{resource: {kind: bound}}`, or a list of those for a resource. `resources`
      names further ones to track.
    - `objective`: what to maximise in place of the reward, such as `-usd` or `reward - 20 * usd`.
    - `prices`: `{resource: {arm: amount}}`, for use that is the same in every round.
    - `ranges`: `{outcome: (low, high)}` for one round, or `{outcome: {arm: (low, high)}}`. A hard
      cap needs it unless requests give `known` or `most`, and `preset="paper"` for all outcomes.
    - `seed`: for the models and the draws. It does not make a bandit on a store repeatable.
    - `model`, `models`, `primal`, `dual`, `budget`, `preset`: the parts, as in a `Recipe`.
    - `features`: places to set aside for context keys, so that the model need not grow later.
    - `encoders`: `{key: encoder}`, each turning raw values into vectors. See docs/python.md.
    - `max_waiting`: how many choices may await feedback before the oldest expires.
    - `log`: a JSON Lines file with a line for each outcome; or True, to keep them in the store.
    - `store`: a SQLite file or `postgresql://` URL, through which processes share one bandit.
      Several bandits share a store, each under its `name`.
    - `period`: the budget renews each `hour`, `day`, `week` or `month` in `timezone`, or by a
      billing date, as in `{"months": 1, "start": "2027-01-15"}`. `clock` gives
      the time, in Unix seconds.
    - `wait`, `default_reward`: after that many seconds without a reward, a choice gets this one,
      or else is closed unjudged.
    - `hold_for`: after that many seconds without a report, a choice's hold is set free.
    - `on_alert`: gets a dict for each warning about a limit, and at a cap's shares `alert_at`.
    - `retain`: the days for which a closed choice keeps its context and its line in the log.
    - `holdout`: the share of rounds that go to `choose`'s `control`. 1 is a shadow.
    - `tensorboard`: a folder for its curves.

    >>> bandit = Bandit(arms=["small", "large"], horizon=1000, limits={"usd": {"at_most": 25}})
    >>> choice = bandit.choose({"topic": "math", "chars": 312})
    >>> choice.probability
    0.5
    >>> bandit.learn(choice.id, reward=0.9, used={"usd": 0.004})
    >>> bandit.status()["used"]
    {'usd': 0.004}
    """

    _may_differ: tuple[str, ...] = ()  # of what a store's bandit is compared by

    def __init__(
        self,
        arms: Sequence[Any] | None,
        horizon: int | None = None,
        limits: Limits | None = None,
        seed: int = 0,
        *,
        objective: str | None = None,
        prices: Mapping[str, Mapping[Any, float]] | None = None,
        resources: Sequence[str] = (),
        ranges: Mapping[str, Any] | None = None,
        null_arm: Any = None,
        arm_features: Any = None,
        model: Spec = UNSET,
        models: Mapping[str, Spec] | None = None,
        primal: Spec = UNSET,
        dual: Spec | None = None,
        budget: Spec = UNSET,
        preset: str | Mapping[str, Any] | None = None,
        features: int | None = None,
        encoders: Mapping[str, Any] | None = None,
        max_waiting: int | None = None,
        log: str | Path | bool | None = None,
        store: str | Path | None = None,
        period: str | Mapping[str, Any] | None = None,
        timezone: str = "UTC",
        clock: Callable[[], float] = time.time,
        wait: float | None = None,
        default_reward: float | None = None,
        name: str = "default",
        hold_for: float | None = None,
        on_alert: OnAlert | None = None,
        alert_at: Sequence[float] | None = None,
        retain: float | None = None,
        holdout: float | None = None,
        tensorboard: str | Path | None = None,
    ) -> None:
        options = _options(name, clock, log, on_alert, store, tensorboard)
        settings = arguments.settings(features, max_waiting, hold_for, retain, alert_at, holdout)
        horizon = None if horizon is None else whole("horizon", horizon)
        problem = arguments.state_problem(
            arms,
            horizon or FIRST_GUESS,
            limits,
            prices=prices or {},
            resources=resources,
            ranges=ranges or {},
            null_arm=null_arm,
            arm_features=arm_features,
            objective=objective,
        )
        terms = arguments.calendar_terms(problem, horizon, period, timezone, wait, default_reward)
        recipe = Recipe(model, primal, dual, budget, preset, models or {})
        builder, width = (
            Builder(recipe, whole("seed", seed, 0)),
            settings.get("features", 0) + BUCKETS,
        )
        places = 1 if features is None else width
        own = places * problem.candidate_features
        game = builder.build(replace(problem, features=places, candidate_features=own))
        for message in recipe.config_warnings(game).values():
            warn(message)
        player = Player(builder, game, None if features is None else GrowingEncoder(width))
        for own in (frozen := given_encoders(encoders)).values():
            own.load()  # so that its name has its weights' digest
        player.encoder_names = names_of(frozen)
        options.encoders.put(frozen, player.encoder_names)
        books = Memory(vetted(terms, game))
        books.definition = rows.dumps(facts_of(terms))
        self._open(books, player, options, store, settings)

    def _open(
        self,
        books: Memory,
        player: Player,
        options: Options,
        store: Any,
        settings: Mapping[str, Any],
        origin: str | None = None,
    ) -> None:
        if settings:
            books.put_terms(books.terms.changed(**settings))
            books.head.due = -math.inf
        self._own_worker = Worker(
            Teacher(Turns(books, options), player)
            if store is None
            else open_store(store, books, player, options, settings, origin, self._may_differ)
        )

    @property
    def _worker(self) -> Worker:
        worker = self._own_worker
        if worker.process == (process := os.getpid()):
            return worker
        if not isinstance(teacher := worker.teacher, SharedTeacher):
            raise CbwlcError(
                "This Bandit was made in another process, and each copy would spend the whole "
                "budget. Give it a `store`, or make it after the fork."
            )
        limit_threads_if_forked()
        with _reopening.setdefault(process, threading.Lock()):
            if self._own_worker is worker:
                self._own_worker = _rejoined(
                    teacher.records.database.source, teacher.recipe, worker.options
                )
        return self._own_worker

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms' names, less any that were removed."""
        terms = self._worker.turns.read(lambda books: books.terms)
        return () if terms.problem.takes_any_arms else terms.arms

    def _columns(self) -> list[str] | None:
        encoder = self._worker.player.fixed_columns
        return encoder.names if encoder else None

    def _vectors(self, rows: Sequence[Mapping[Any, Any]]) -> object:
        """Encodes in batches, outside the player's lock. The caller keeps it while choosing."""
        worker = self._worker
        return worker.options.encoders.applied(rows, worker.player.encoder_names)

    @staticmethod
    def _after_choices(worker: Worker) -> None:
        if (folder := worker.options.tensorboard) and worker.chooser.has_passed(
            monitoring.POINT_EVERY
        ):
            try:  # the choices are on the books, so the caller must get them
                worker.curves = worker.curves or monitoring.Curves(folder)
                worker.curves.write(monitoring.overview(worker, is_brief=True))
            except (OSError, CbwlcError) as error:
                warn(f"The curves in {folder} cannot be written: {error}")
        worker.sweeper.step()

    def choose(
        self,
        context: Any = None,
        allowed: Iterable[Any] | None = None,
        *,
        id: Id | None = None,
        known: Known | None = None,
        most: Known | None = None,
        control: Any = None,
        candidates: Any = None,
        session: Id | None = None,
    ) -> Choice:
        """Draw an arm for one context, among the `allowed` arms or else all.

        A second call with the same `id` gets the same answer. `known` is this request's use, as
        `{resource: {arm: amount}}`, and `most` in the same form the most that it can use, which a
        hard cap holds in place of the range. `control` is the arm that today's system would play.
        `candidates` are this round's own arms, as `{id: features}`. The choices of one `session`
        keep one arm while it is allowed.
        """
        request = self._request(context, allowed, id, known, most, control, candidates, session)
        _kept = self._vectors([request.context])
        answer = (worker := self._worker).chooser.choose(request)
        self._after_choices(worker)
        return Choice(*answer)

    def _request(
        self,
        context: Any = None,
        allowed: Iterable[Any] | None = None,
        id: Id | None = None,
        known: Known | None = None,
        most: Known | None = None,
        control: Any = None,
        candidates: Any = None,
        session: Id | None = None,
    ) -> Request:
        id, row = None if id is None else checked_id(id), raw.one(context, self._columns())
        name = None if session is None else str(checked_id(session, "session"))
        return Request(row, _listed(allowed), id, known, control, parsed(candidates), most, name)

    def rank(
        self,
        context: Any,
        slots: int,
        allowed: Iterable[Any] | None = None,
        *,
        candidates: Any = None,
        known: Known | None = None,
        most: Known | None = None,
        distinct: str | None = None,
        id: Id | None = None,
        control: Sequence[Any] | None = None,
    ) -> list[Choice]:
        """Fill a page: a choice for each of so many `slots`, from the top. Each is a round.

        No two have the same arm, or the same value of the candidates' feature `distinct`. The list
        is shorter if nothing more fits. `control` is the page that today's system would show. The
        other arguments are as for `choose`, and the slots' ids are the page's with `/1` and so on.
        """
        if not isinstance(distinct, str | None):
            raise CbwlcError(f"`distinct` must name a feature of the candidates, not {distinct!r}.")
        request = self._request(context, allowed, id, known, most, _listed(control), candidates)
        page = pages.Page(request, whole("slots", slots, 1, pages.MOST_SLOTS), distinct)
        _kept, worker = self._vectors([request.context]), self._worker
        try:
            answers = pages.rank(worker.chooser, page)
        finally:
            worker.turns.deliver()
        self._after_choices(worker)
        return [Choice(*answer) for answer in answers]

    def choose_many(
        self,
        contexts: Any,
        allowed: Sequence[Any] | None = None,
        *,
        control: Any = None,
        candidates: Sequence[Any] | None = None,
    ) -> list[Choice | None]:
        """Draw an arm for each row. `allowed` is one list of arms, or a list for each row.

        `control` is one arm, or one for each row. `candidates` has each row's.
        A row whose group has no room under a hard cap gets None. The result ends early if a hard
        cap over all rounds is exhausted.
        """
        rows = raw.many(contexts, self._columns())
        if (
            allowed is None
            or not len(allowed)
            or not isinstance(allowed[0], list | tuple | set | None)
        ):
            allowed = [allowed] * len(rows)
        if len(allowed) != len(rows):
            raise CbwlcError(f"`allowed` has {len(allowed)} lists for {len(rows)} contexts.")
        controls = [control] * len(rows) if np.ndim(control) == 0 else list(control)
        if len(controls) != len(rows):
            raise CbwlcError(f"`control` has {len(controls)} arms for {len(rows)} contexts.")
        offers = [None] * len(rows) if candidates is None else list(candidates)
        if isinstance(candidates, Mapping) or len(offers) != len(rows):
            raise CbwlcError(f"`candidates` must be a list with those of each of {len(rows)} rows.")
        each = zip(rows, allowed, controls, map(parsed, offers), strict=True)
        asked = [Request(row, some, None, None, control, own) for row, some, control, own in each]
        _kept = self._vectors(rows)
        answers = (worker := self._worker).chooser.choose_many(asked)
        self._after_choices(worker)
        return [answer and Choice(*answer) for answer in answers]

    def probabilities(
        self,
        context: Any = None,
        allowed: Iterable[Any] | None = None,
        *,
        known: Known | None = None,
        most: Known | None = None,
        candidates: Any = None,
    ) -> dict[str, float]:
        """Each arm's chance, if the bandit chose now. It changes nothing."""
        found = self.explain(context, allowed, known=known, most=most, candidates=candidates)
        if all(arm["barred_by"] for arm in found.values()):
            limits = dict.fromkeys(arm["barred_by"] for arm in found.values())
            limits.pop("allowed", None)
            raise BudgetExhausted(f"No allowed arm is sure to fit in {quoted(limits)}.")
        return {name: arm["probability"] for name, arm in found.items()}

    def explain(
        self,
        context: Any = None,
        allowed: Iterable[Any] | None = None,
        *,
        known: Known | None = None,
        most: Known | None = None,
        candidates: Any = None,
    ) -> dict[str, dict[str, Any]]:
        """For each arm, if the bandit chose now. It changes nothing.

        `predicted` and `uncertainty` are by outcome. `score` is the reward, less each use beyond
        its pace at that resource's price. `probability` follows from it. `barred_by` is None, a
        limit, `allowed`, `an outage` or `the budget`.
        """
        row = raw.one(context, self._columns())
        request = Request(row, _listed(allowed), None, known, None, parsed(candidates), most)
        _kept = self._vectors([row])
        return self._worker.chooser.explain(request)

    def _report(self, method: str, id: Id, **given: Any) -> None:
        worker = self._worker
        worker.report(feedback.action(method, worker.records.is_shared, id, **given))
        worker.sweeper.step()

    def spend(
        self,
        id: Id,
        used: Mapping[str, float],
        *,
        arm: Any = None,
        key: Id | None = None,
        last: bool = False,
    ) -> None:
        """Report a choice's use whenever it is known. It goes to the choice's own period.

        `used` is `{resource: amount}`. A new `key` makes a further charge, such as a second
        attempt's, and the same key again is a retry. Under a hard cap the rest of the hold then
        stays, until the reward, a charge with no key, or one that is the `last`. `id` and `arm`
        are as for `learn`.
        """
        self._report("spend", id, used=used, key=key, arm=arm, last=bool(last))

    def learn(
        self,
        id: Id,
        reward: float,
        used: Mapping[str, float] | None = None,
        *,
        arm: Any = None,
        key: Id | None = None,
    ) -> None:
        """Report a choice's reward, at any time and in any order. An error changes nothing.

        `id` is the choice's. `used` is `{resource: amount}`, unless that comes through `spend`.
        `arm` is the one that was really used, if that was a fallback. Under a new `key`, such as
        "purchase", the reward and the use add to the earlier ones.
        """
        self._report("learn", id, reward=reward, used=used, arm=arm, key=key)

    def correct(self, id: Id, used: Mapping[str, float]) -> None:
        """Put `used` in the place of all that the choice was charged for those resources."""
        self._report("correct", id, used=used)

    def fail(self, id: Id, used: Mapping[str, float] | None = None) -> None:
        """The arm did not work. The choice's hold is free again, and what it `used` is booked.

        An arm that keeps failing is rested, and probed until it is well.
        """
        self._report("fail", id, used=used)

    def cancel(self, id: Id) -> None:
        """A choice was not carried out. What it held is free again; what it has spent stays."""
        self._report("cancel", id)

    def update(
        self,
        limits: Limits | None = None,
        prices: Known | None = None,
        horizon: int | None = None,
        *,
        holdout: float | None = None,
        hold_for: float | None = None,
        resources: Sequence[str] = (),
        ranges: Mapping[str, Any] | None = None,
    ) -> None:
        """Change some bounds, some listed prices, or the other arguments. The books stay.

        A name that is new in `limits` or `resources` adds that resource.
        """
        given = arguments.settings(hold_for=hold_for, holdout=holdout)
        given.pop("stated_holdout", None)
        stated = plain(limits), plain(prices), horizon, given, plain(resources), plain(ranges)
        restate(self._worker.teacher, lambda terms: arguments.updated(terms, *stated))

    def deploy(
        self, run: str | Path, *, trust: bool = False, encoders: Mapping[str, Any] | None = None
    ) -> None:
        """Go on, in all workers, from all that a training run has learned.

        The books and the waiting choices stay. `trust` and `encoders` are as for `load`.
        """
        self._worker.options.encoders.open(saved := checkpoints.read(run, trust), encoders, trust)
        rollout.deploy(self._worker.teacher, saved)

    def rollback(self) -> None:
        """Go back to the model as it was at the latest `deploy`. The books stay."""
        rollout.rollback(self._worker.teacher)

    def add_arm(
        self, name: Any, prices: Mapping[str, float] | None = None, like: Any = None
    ) -> None:
        """Add an arm, with its amount in each price list. It is tried until enough is known.

        `prices` is `{resource: amount}`. If arms have features, it takes those of the arm `like`.
        """
        name, prices, worker = arm_name(plain(name)), plain(prices), self._worker

        def added(terms: Terms) -> Terms:
            listed = {r: terms.outcomes[r].prices for r in terms.resources}
            is_retry = (
                worker.records.is_shared
                and name in terms.arms
                and (prices or {}) == {r: p[terms.places[name]] for r, p in listed.items() if p}
            )
            return terms if is_retry else arguments.with_new_arm(terms, name, prices, like)

        restate(worker.teacher, added)

    def remove_arm(self, name: Any) -> None:
        """It is not chosen again, but its waiting choices still take feedback."""
        name, worker = arm_name(plain(name)), self._worker
        restate(
            worker.teacher,
            lambda terms: (
                terms
                if worker.records.is_shared and name in terms.retired
                else arguments.without_arm(terms, name)
            ),
        )

    def new_period(self, horizon: int | None = None, limits: Limits | None = None) -> None:
        """Judge the budget, and start a new one. What is learned, or not given, stays as it was.

        A limit that names its own period goes on in it.
        """
        limits = plain(limits)
        restate(
            self._worker.teacher,
            lambda terms: arguments.for_new_period(terms, horizon, limits),
            True,
        )

    def status(self) -> dict[str, Any]:
        """This period's books. `used` has been reported; `held` is for choices without feedback."""
        found = monitoring.status(worker := self._worker)
        worker.sweeper.step()
        return found

    def overview(self) -> dict[str, Any]:
        """`status`, and for a dashboard: each limit's `pace` and `price`, each arm's figures under
        `arms`, the `model_age` in seconds, and the latest `alerts` of all workers."""
        return monitoring.overview(worker := self._worker) | {
            "alerts": worker.records.recent_alerts()
        }

    def history(self) -> list[dict[str, Any]]:
        """Each limit's closed periods, oldest first, with all that was booked to them since."""
        return statements.history(self._worker.turns.read)

    def waiting(self, older_than: float = 0) -> list[Id]:
        """The ids of the choices whose use is unreported after so many seconds, oldest first."""
        return statements.waiting(self._worker.turns.read, number("older_than", older_than, 0))

    def decision(self, id: Id) -> dict[str, Any]:
        """All that the books have on one choice."""
        id = checked_id(id)
        return self._worker.turn(lambda books: statements.decision(books, id), False, True)

    def forget(self, /, **match: Any) -> int:
        """Erase the contexts and log lines whose keys have these values. Returns how many.

        Totals stay, a group's under a hash of its name. docs/live.md says what the model carries.
        """
        self._worker.options.encoders.clear()
        self._worker.player.forget_strings()
        return erasure.forget(self._worker.turns, match)

    def _content(self, write: Callable[[dict[str, Any]], Any], with_recipe: bool) -> Any:
        with (teacher := self._worker.teacher).learning:
            player, dump = teacher.whole()
            with player.lock, player.training:
                content = saving.with_books(saving.content_of(player, with_recipe), dump)
                if previous := teacher.earlier_model():
                    content["live"]["previous"] = saving.as_tensor(previous)
                return write(content)

    def save(self, path: str | Path) -> None:
        """Write everything, waiting choices included. A failed write leaves the old file whole."""
        self._content(lambda content: checkpoints.write_content(Path(path), content), True)

    def close(self) -> None:
        """Let another worker be the learner, and close the connection. A later call reopens it."""
        if self._own_worker.process == os.getpid():
            self._own_worker.close()

    @classmethod
    def load(
        cls,
        path: str | Path,
        *,
        trust: bool = False,
        encoders: Mapping[str, Any] | None = None,
        log: str | Path | bool | None = None,
        store: str | Path | None = None,
        clock: Callable[[], float] = time.time,
        name: str = "default",
        hold_for: float | None = None,
        on_alert: OnAlert | None = None,
        alert_at: Sequence[float] | None = None,
        retain: float | None = None,
        holdout: float | None = None,
        tensorboard: str | Path | None = None,
        limits: Limits | None = None,
        horizon: int | None = None,
        period: str | Mapping[str, Any] | None = None,
        timezone: str = "UTC",
        wait: float | None = None,
        default_reward: float | None = None,
    ) -> "Bandit":
        """Open what `save` wrote, or a training run's folder or checkpoint.

        `trust` allows importing classes of your own that the file names. A new `store` starts
        from the file. The other arguments are as for a new `Bandit`. Those from `limits` on are
        for a run, and give it a new budget; after a run on a log, it has one in any case.
        `encoders` gives again those that the file cannot name.
        """
        options = _options(name, clock, log, on_alert, store, tensorboard)
        settings = arguments.settings(None, None, hold_for, retain, alert_at, holdout)
        saved, bandit = checkpoints.read(path, trust), cls.__new__(cls)
        options.encoders.open(saved, encoders, trust)
        origin = None if store is None else hashlib.sha256(saved.path.read_bytes()).hexdigest()
        calendar = period, timezone, wait, default_reward
        is_restated = (limits, horizon, *calendar) != (None, None, None, "UTC", None, None)
        if is_restated and "live" in saved.content:
            raise CbwlcError(
                f"{saved.path} is a saved Bandit, which has its own budget and calendar. Load it "
                "as it is, and then use update or new_period."
            )
        has_candidates = (
            saved.content["problem"].get("candidate_features") and "run" in saved.content
        )
        if is_restated or has_candidates or saved.content.get("service"):
            books, player = rollout.opened_afresh(
                saved, lambda p: arguments.terms_for_a_run(p, horizon, plain(limits), calendar)
            )
        else:
            books, player = saving.opened(saved, None, checked_time(clock()))
        bandit._open(books, player, options, store, settings, origin)
        bandit._own_worker.teacher.previous = saving.previous_in(saved)
        return bandit

    def __getstate__(self) -> tuple[Any, ...]:
        """A copy on a store is the same bandit. Any other has books of its own."""
        worker = self._worker
        if isinstance(teacher := worker.teacher, SharedTeacher):
            return None, teacher.recipe, worker.options, teacher.records.database.source
        return (
            self._content(saving.frozen, False),
            worker.player.builder.recipe,
            worker.options,
            None,
        )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        if len(state) == 5:  # from before checkpoint format 5
            state = *state[:2], Options(clock=state[4], log=state[2]), state[3]
        frozen, recipe, options, store = state
        if frozen is None:
            self._own_worker = _rejoined(store, recipe, options)
        else:
            saved = saving.thawed(frozen)
            self._open(
                *saving.opened(saved, recipe, checked_time(options.clock())), options, store, {}
            )
            self._own_worker.teacher.previous = saving.previous_in(saved)


def _listed(allowed: Any) -> Any:
    """A choice may be drawn again, so an iterator must not be used up."""
    return list(allowed) if isinstance(allowed, Iterator) else allowed


def _rejoined(source: str, recipe: Recipe, options: Options) -> Worker:
    tables = Tables(Database.shared(source, creates=False), options.name)
    return Worker(SharedTeacher(tables, recipe, options))


def _options(name: Any, clock: Any, log: Any, on_alert: Any, store: Any, curves: Any) -> Options:
    if not isinstance(curves, str | os.PathLike | None):
        raise CbwlcError(f"tensorboard must be a folder's path, not {curves!r}.")
    if not (isinstance(name, str) and 0 < len(name) <= 200 and name.isprintable()):
        raise CbwlcError(
            f"name must be a string of 1 to 200 printable characters, not {name!r:.80}."
        )
    if not callable(clock) or not (on_alert is None or callable(on_alert)):
        raise CbwlcError(f"{'on_alert' if callable(clock) else 'clock'} must be a function.")
    if log is True and store is None:
        raise CbwlcError("log=True keeps the log in the `store`. Without one, give a file's path.")
    return Options(
        plain(name),
        clock,
        log if isinstance(log, bool | None) else log_file.checked_path(log),
        on_alert,
        None if curves is None else Path(curves).absolute(),
    )
