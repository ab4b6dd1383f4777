"""The live interface: named arms and raw contexts in, choices out."""

import contextlib
import copy
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.core.forks import limit_threads_if_forked
from cbwlc_torch.core.names import arm_name
from cbwlc_torch.core.plain import plain
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.errors import CbwlcError, number, positive, whole
from cbwlc_torch.game.recipe import Recipe, Spec
from cbwlc_torch.live import contexts as raw
from cbwlc_torch.live import journal, saving
from cbwlc_torch.live.arguments import state_problem
from cbwlc_torch.live.calendar import FIRST_GUESS, Calendar
from cbwlc_torch.live.desk import Desk
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.live.requests import Request
from cbwlc_torch.live.sharing import Sharing
from cbwlc_torch.live.status import status_of
from cbwlc_torch.live.store import Store
from cbwlc_torch.live.waiting import CANCELLED, Id, Waiting, checked_id
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import BUCKETS, GrowingEncoder

MAX_WAITING = saving.MAX_WAITING
Known = Mapping[str, Mapping[Any, float]]


@dataclass(frozen=True, slots=True)
class Choice:
    """The `arm` to play, the `probability` that it had, and the `id` to give with its feedback."""

    id: Id
    arm: str
    probability: float


class Bandit:
    """Chooses among `arms` within `limits`, for a `horizon` or each `period`. See docs/live.md.

    - `arms`: their names. `null_arm` is one that uses nothing. `arm_features` is a frame or file
      with a row for each.
    - `horizon`: the number of rounds. With `period` it is only a first guess of a period's traffic.
    - `limits`: `{resource: {kind: bound}}`. `resources` names further ones to track.
    - `prices`: `{resource: {arm: amount}}`, for use that is the same in every round.
    - `ranges`: `{outcome: (low, high)}` for one round. A hard stop needs it for learned resources,
      and `preset="paper"` for all outcomes.
    - `seed`: for the models and the draws. It does not make a bandit on a store repeatable.
    - `model`, `models`, `primal`, `dual`, `budget`, `preset`: the parts, as in a `Recipe`.
    - `features`: places to set aside for context keys, if later contexts bring many new ones.
    - `max_waiting`: how many choices may await feedback before the oldest expires.
    - `log`: a JSON Lines file that gets a line at each `learn`; or True, to keep them in the store.
    - `store`: a SQLite file or `postgresql://` URL, through which processes share one bandit.
    - `period`: the budget renews each `hour`, `day`, `week` or `month` in `timezone`. `clock` gives
      the time, in Unix seconds.
    - `wait`, `default_reward`: after that many seconds without a reward, a choice gets this one.

    >>> bandit = Bandit(arms=["small", "large"], horizon=1000, limits={"usd": {"at_most": 25}})
    >>> choice = bandit.choose({"topic": "math", "chars": 312})
    >>> choice.probability
    0.5
    >>> bandit.learn(choice.id, reward=0.9, used={"usd": 0.004})
    >>> bandit.status()["used"]
    {'usd': 0.004}
    """

    def __init__(
        self,
        arms: Sequence[Any],
        horizon: int | None = None,
        limits: Limits | None = None,
        seed: int = 0,
        *,
        prices: Mapping[str, Mapping[Any, float]] | None = None,
        resources: Sequence[str] = (),
        ranges: Mapping[str, Sequence[float]] | None = None,
        null_arm: Any = None,
        arm_features: Any = None,
        model: Spec = "mlp",
        models: Mapping[str, Spec] | None = None,
        primal: Spec = "squarecb",
        dual: Spec | None = None,
        budget: Spec = "paced",
        preset: str | Mapping[str, Any] | None = None,
        features: int | None = None,
        max_waiting: int = MAX_WAITING,
        log: str | Path | bool | None = None,
        store: str | Path | None = None,
        period: str | None = None,
        timezone: str = "UTC",
        clock: Callable[[], float] = time.time,
        wait: float | None = None,
        default_reward: float | None = None,
    ) -> None:
        if horizon is None and period is None:
            raise CbwlcError("Give a `horizon` in rounds, or a `period` such as 'month'.")
        if (wait is None) != (default_reward is None):
            raise CbwlcError("`wait` and `default_reward` go together: give both.")
        horizon = None if horizon is None else whole("horizon", horizon)
        problem = state_problem(
            arms,
            horizon or FIRST_GUESS,
            limits,
            prices=prices or {},
            resources=resources,
            ranges=ranges or {},
            null_arm=null_arm,
            arm_features=arm_features,
        )
        recipe = Recipe(model, primal, dual, budget, preset, models or {})
        builder = Builder(recipe, whole("seed", seed, 0), period is not None)
        width = 1 if features is None else whole("features", features) + BUCKETS
        player = Player(builder.build(replace(problem, features=width)), Waiting(max_waiting))
        desk = Desk(builder, player, None if features is None else GrowingEncoder(width))
        desk.calendar = (
            None if period is None else Calendar(plain(period), plain(timezone), horizon)
        )
        if wait is not None:
            desk.default = positive("wait", wait), number("default_reward", default_reward)
        self._open(desk, log, store, clock)

    def _open(self, desk: Desk, log: Any, store: Any, clock: Callable[[], float]) -> None:
        if log is True and store is None:
            raise CbwlcError(
                "log=True keeps the log in the `store`. Without one, give a file's path."
            )
        self._log = log if isinstance(log, bool | None) else journal.checked_path(log)
        self._own_desk, self._clock, self._sharing = desk, clock, None
        desk.keeps_log = keeps_log = bool(log)
        self._start_in_this_process()
        if store is not None:
            recipe = desk.builder.recipe

            def thaw(state: bytes) -> Desk:
                shared = saving.thawed(state, recipe)
                shared.keeps_log, shared.is_shared = keeps_log, True
                return shared

            self._sharing = Sharing(
                Store(store), desk, saving.frozen(saving.content_of(desk)), thaw
            )
            self._do_chores()

    def _start_in_this_process(self) -> None:
        self._process, self._lock = os.getpid(), threading.RLock()
        self._helper: threading.Thread | None = None
        self._wake = threading.Event()

    @property
    def _desk(self) -> Desk:
        return self._sharing.desk if self._sharing else self._own_desk

    @contextlib.contextmanager
    def _turn(self) -> Iterator[Desk]:
        """The desk, up to date with the store and the clock, and for this caller alone."""
        if self._process != os.getpid():
            if not self._sharing:
                raise CbwlcError(
                    "This Bandit was made in another process, and each copy would spend the whole "
                    "budget. Give it a `store`, or make it after the fork."
                )
            limit_threads_if_forked()
            self._start_in_this_process()
            self._sharing.position = None  # the parent may have been in the middle of a change
        with self._lock:
            shared = self._sharing.turn(self._log is True) if self._sharing else None
            with shared or contextlib.nullcontext(self._own_desk) as desk:
                desk.lines.clear()
                if desk.calendar or desk.default:
                    desk.look_at_clock(number("clock()", self._clock()))
                    if desk.lines and isinstance(self._log, Path):
                        journal.append(self._log, "\n".join(desk.lines))
                yield desk

    def _do_chores(self) -> None:
        """Train, and keep the store small. Neither holds up a choice for long."""
        desk = self._desk
        if desk.player.is_training_due:
            is_safe = desk.player.predicts_while_learning
            with contextlib.nullcontext() if is_safe else self._lock, desk.training:
                desk.player.game.learner.train_oracles()
        if self._sharing and self._sharing.wants_snapshot:
            with self._lock, self._desk.training:
                position, content = (
                    self._sharing.position,
                    copy.deepcopy(saving.content_of(self._desk)),
                )
            state = saving.frozen(content)
            with self._lock, contextlib.suppress(StoreUnavailable):  # the feedback itself is in
                if position is not None and self._sharing.wants_snapshot:
                    self._sharing.save_snapshot(position, state)

    def _leave_chores_to_a_thread(self) -> None:
        """For what other workers, or the clock, have brought."""
        if not (self._sharing or self._desk.default):
            return
        if self._desk.player.is_training_due or (self._sharing and self._sharing.wants_snapshot):
            if self._helper is None or not self._helper.is_alive():
                arguments = weakref.WeakMethod(self._do_chores), self._wake
                self._helper = threading.Thread(target=_help_out, args=arguments)
                self._helper.start()
            self._wake.set()

    @property
    def arms(self) -> tuple[str, ...]:
        """The arms' names, less any that were removed."""
        with self._turn() as desk:
            return desk.arms

    def _columns(self) -> list[str] | None:
        return self._desk.encoder.names if isinstance(self._desk.encoder, Encoder) else None

    def _choose(self, requests: Sequence[Request]) -> list[Choice]:
        with self._turn() as desk:
            answers = desk.choose(requests)
            self._leave_chores_to_a_thread()
        return [Choice(id_, desk.problem.arms[arm], chance) for id_, arm, chance in answers]

    def choose(
        self,
        context: Any = None,
        allowed: Iterable[Any] | None = None,
        *,
        id: Id | None = None,
        known: Known | None = None,
    ) -> Choice:
        """Draw an arm for one context, among the `allowed` arms or else all.

        A second call with the same `id` gets the same answer. `known` is this request's use, as
        `{resource: {arm: amount}}`.
        """
        id = None if id is None else checked_id(id)
        return self._choose([Request(raw.one(context, self._columns()), allowed, id, known)])[0]

    def choose_many(self, contexts: Any, allowed: Sequence[Any] | None = None) -> list[Choice]:
        """Draw an arm for each row. `allowed` is one list of arms, or a list for each row.

        Under a hard stop the result ends early if the budget does.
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
        return self._choose(list(map(Request, rows, allowed)))

    def probabilities(
        self,
        context: Any = None,
        allowed: Iterable[Any] | None = None,
        *,
        known: Known | None = None,
    ) -> dict[str, float]:
        """Each arm's chance, if `choose` were called now. It changes nothing."""
        with self._turn() as desk:
            chances = desk.probabilities(
                Request(raw.one(context, self._columns()), allowed, None, known)
            )
            return {arm: chances[desk.problem.arms.index(arm)] for arm in desk.arms}

    def _do(self, action: str, **arguments: Any) -> None:
        with self._turn() as desk:
            desk.do(action, **plain(arguments))

    def spend(self, id: Id, used: Mapping[str, float], *, arm: Any = None) -> None:
        """Report a choice's use as soon as it is known. Its reward may come later, or never.

        `used` is `{resource: amount}`. `id` and `arm` are as for `learn`.
        """
        self._do("spend", id=checked_id(id), used=used, arm=_name(arm))
        self._do_chores()

    def _is_retry(self, desk: Desk, id: Id, ending: Any) -> bool:
        """Only with a store or a caller's own id can a call's answer have been lost."""
        closed = desk.player.waiting.closed.get(id)
        return bool(closed and (desk.is_shared or isinstance(id, str)) and closed[2] == ending)

    def learn(
        self, id: Id, reward: float, used: Mapping[str, float] | None = None, *, arm: Any = None
    ) -> None:
        """Report a choice's outcome, at any time and in any order. An error changes nothing.

        `id` is the choice's, and `used` is `{resource: amount}` for what `spend` has not reported.
        `arm` is the one that was really used, if that was a fallback.
        """
        id = checked_id(id)
        with self._turn() as desk:
            ending = (
                plain([reward, used, _name(arm)]) if desk.is_shared or isinstance(id, str) else None
            )
            if self._is_retry(desk, id, ending):
                return
            outcomes, index, line = desk.line_for(id, reward, used, arm)
            if line and isinstance(self._log, Path):
                journal.append(self._log, line)
            desk.do("learn", id=id, outcomes=outcomes, arm=index, ending=ending)
            desk.lines += [line] if line else []
        self._do_chores()

    def cancel(self, id: Id) -> None:
        """A choice was not carried out. What it held is free again; what it has spent stays."""
        with self._turn() as desk:
            if not self._is_retry(desk, id := checked_id(id), CANCELLED):
                desk.do("cancel", id=id)

    def update(
        self, limits: Limits | None = None, prices: Known | None = None, horizon: int | None = None
    ) -> None:
        """Change some bounds, listed prices or the horizon. The books stay as they are."""
        prices = {
            resource: {arm_name(a): p for a, p in listed.items()}
            if isinstance(listed, Mapping)
            else listed
            for resource, listed in (prices or {}).items()
        }
        self._do("update", limits=limits, prices=prices, horizon=horizon)

    def add_arm(
        self, name: Any, prices: Mapping[str, float] | None = None, like: Any = None
    ) -> None:
        """Add an arm, with its amount in each price list. It is tried until enough is known.

        `prices` is `{resource: amount}`. If arms have features, it takes those of the arm `like`.
        """
        self._do("add_arm", name=arm_name(name), prices=prices or {}, like=_name(like))

    def remove_arm(self, name: Any) -> None:
        """It is not chosen again, but its waiting choices still take feedback."""
        self._do("remove_arm", name=arm_name(name))

    def new_period(self, horizon: int | None = None, limits: Limits | None = None) -> None:
        """Start a new budget and keep what has been learned. What is not given stays as it was."""
        self._do("new_period", horizon=horizon, limits=limits)

    def status(self) -> dict[str, Any]:
        """This period's books. `used` has been reported; `held` is for choices without feedback."""
        with self._turn() as desk:
            return status_of(desk)

    def save(self, path: str | Path) -> None:
        """Write everything, waiting choices included. A failed write leaves the old file whole."""
        with self._turn() as desk, desk.training:
            checkpoints.write_content(Path(path), saving.content_of(desk))

    @classmethod
    def load(
        cls,
        path: str | Path,
        *,
        trust: bool = False,
        log: str | Path | bool | None = None,
        store: str | Path | None = None,
        clock: Callable[[], float] = time.time,
    ) -> "Bandit":
        """Open what `save` wrote, or a training run's folder or checkpoint.

        `trust` allows importing classes of your own that the file names. A new `store` starts
        from the file. `log`, `store` and `clock` are as for a new `Bandit`.
        """
        saved, bandit = checkpoints.read(path, trust), cls.__new__(cls)
        bandit._open(saving.desk_from(saved, saved.recipe), log, store, clock)
        return bandit

    def __getstate__(self) -> tuple[Any, ...]:
        """A copy on a store is the same bandit. Any other has books of its own."""
        with self._turn() as desk, desk.training:
            state = saving.frozen(saving.content_of(desk, with_recipe=False))
        store = self._sharing.store.database.source if self._sharing else None
        return state, desk.builder.recipe, self._log, store, self._clock

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._open(saving.thawed(*state[:2]), *state[2:])


def _name(arm: Any) -> str | None:
    return None if arm is None else arm_name(arm)


def _help_out(chores: Callable[[], Any], wake: threading.Event) -> None:
    """It ends when it has been idle for a moment, so that it keeps no process alive."""
    while wake.wait(0.5) and (do := chores()):
        wake.clear()
        do()
        del do
        time.sleep(0.01)  # lets reports gather, since a batch costs little more than one
