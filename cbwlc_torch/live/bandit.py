"""The live interface: named arms and raw contexts in, choices out."""

import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets import BudgetExhausted, HardStop
from cbwlc_torch.budgets.groups import GroupBooks
from cbwlc_torch.core.limits import Limit, parse_limits
from cbwlc_torch.core.names import find_arm
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.errors import CbwlcError, warn, whole
from cbwlc_torch.evaluation.yardsticks import check_known_prices
from cbwlc_torch.game.lagrange import Game
from cbwlc_torch.game.recipe import Recipe, Spec
from cbwlc_torch.live import contexts as raw
from cbwlc_torch.live import journal
from cbwlc_torch.live.arguments import outcome_vector, reported_use, state_problem, with_arm
from cbwlc_torch.live.groups import group_names
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.waiting import Waiting
from cbwlc_torch.runs import checkpoints, warm_starts
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import BUCKETS, GrowingEncoder

MAX_WAITING = 20_000


@dataclass(frozen=True, slots=True)
class Choice:
    id: int
    arm: str
    probability: float


class Bandit:
    """Chooses among `arms` for about `horizon` rounds, within `limits`. See docs/live.md.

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
        horizon: int,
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
        log: str | Path | None = None,
    ) -> None:
        problem = state_problem(
            arms,
            horizon,
            limits,
            prices=prices or {},
            resources=resources,
            ranges=ranges or {},
            null_arm=null_arm,
            arm_features=arm_features,
        )
        self._recipe = Recipe(model, primal, dual, budget, preset, models or {})
        self._seed = whole("seed", seed, 0)
        self._remarked: set[str] = set()
        width = 1 if features is None else whole("features", features) + BUCKETS
        game = self._new_game(replace(problem, features=width), self._seed)
        player = Player(game, Waiting(max_waiting))
        self._open(player, None if features is None else GrowingEncoder(width), log)

    def _open(
        self, player: Player, encoder: Encoder | GrowingEncoder | None, log: str | Path | None
    ) -> None:
        self._player, self._encoder = player, encoder  # no encoder until the first context sizes it
        self._log = None if log is None else Path(log)
        self._lock = threading.RLock()

    def _new_game(self, problem: Problem, seed: int) -> Game:
        with torch.inference_mode(False):
            game = self._recipe.build(problem, seed, quiet=True)
        for topic, message in self._recipe.remarks(game).items():
            if topic not in self._remarked:
                self._remarked.add(topic)
                warn(message)
        if not isinstance(game.budget, HardStop):
            check_known_prices(problem)
        return game

    @property
    def _problem(self) -> Problem:
        return self._player.game.problem

    @property
    def arms(self) -> tuple[str, ...]:
        return self._problem.arms

    def choose(self, context: Any = None, allowed: Iterable[Any] | None = None) -> Choice:
        """Draw an arm for one context, among the `allowed` arms or else all."""
        with self._lock:
            return self._choose([raw.one(context, self._columns())], [allowed])[0]

    def choose_many(self, contexts: Any, allowed: Sequence[Any] | None = None) -> list[Choice]:
        """Draw an arm for each row. `allowed` is one list of arms, or a list for each row.

        Under a hard stop the result ends early if the budget does.
        """
        with self._lock:
            rows = raw.many(contexts, self._columns())
            if (
                allowed is None
                or not len(allowed)
                or not isinstance(allowed[0], list | tuple | set | None)
            ):
                return self._choose(rows, [allowed] * len(rows))
            if len(allowed) != len(rows):
                raise CbwlcError(f"`allowed` has {len(allowed)} lists for {len(rows)} contexts.")
            return self._choose(rows, allowed)

    def _columns(self) -> list[str] | None:
        return self._encoder.names if isinstance(self._encoder, Encoder) else None

    def _offer(self, allowed: Iterable[Any] | None) -> list[str] | None:
        if allowed is None:
            return None
        names = [allowed] if isinstance(allowed, str) else allowed
        if not (offer := [find_arm(name, self.arms, "allowed") for name in names]):
            raise CbwlcError("No arm is allowed, so none can be chosen.")
        return offer

    def _mask(self, offers: Sequence[list[str] | None]) -> Tensor | None:
        if not any(offers):
            return None
        sets = [set(offer or self.arms) for offer in offers]
        return torch.tensor([[arm in offer for arm in self.arms] for offer in sets])

    def _encode(self, rows: Sequence[Mapping[Any, Any]]) -> np.ndarray:
        if self._encoder is None:
            encoder = GrowingEncoder.sized_for(rows[0])
            self._player.game = self._new_game(
                replace(self._problem, features=encoder.width), self._seed
            )
            self._encoder = encoder
        encoded = np.zeros((len(rows), self._encoder.width), np.float32)
        for context, row in zip(rows, encoded, strict=True):
            self._encoder.encode_row(context, row)
        return encoded

    def _choose(self, rows: Sequence[Mapping[Any, Any]], allowed: Sequence[Any]) -> list[Choice]:
        if not rows:
            return []
        offers = list(map(self._offer, allowed))
        records: list[str | None] = [None] * len(rows)
        if self._log:
            names = [resource.name for resource in self._problem.resources]
            records = [
                journal.describe(row, offer, names) for row, offer in zip(rows, offers, strict=True)
            ]
        groups = [group_names(row, self._problem.group_limits) for row in rows]
        encoded, player, arms = self._encode(rows), self._player, self.arms
        choices: list[Choice] = []
        while len(choices) < len(rows):
            block = slice(len(choices), len(choices) + (player.room() if len(rows) > 1 else 1))
            try:
                chosen = player.choose(
                    encoded[block], self._mask(offers[block]), records[block], None, groups[block]
                )
            except BudgetExhausted as stop:
                if not choices:
                    raise
                warn(f"Only the first {len(choices):,} of {len(rows):,} rows got an arm. {stop}")
                break
            choices += [Choice(id_, arms[arm], probability) for id_, arm, probability in chosen]
        return choices

    def spend(self, id: int, used: Mapping[str, float]) -> None:
        """Report a choice's use as soon as it is known. Its reward may come later, or never."""
        with self._lock:
            entry = self._player.waiting.find(id)
            use = reported_use(self._problem, used, entry.spent)
            self._player.spend(int(id), use)
            self._compare_with_declared(entry.arm, use)

    def learn(self, id: int, reward: float, used: Mapping[str, float] | None = None) -> None:
        """Report a choice's outcome, at any time and in any order. An error changes nothing."""
        with self._lock:
            problem, entry = self._problem, self._player.waiting.find(id)
            use = reported_use(problem, used, entry.spent)
            outcomes = outcome_vector(problem, entry.arm, reward, use)
            if self._log and entry.record is not None:
                journal.append(self._log, journal.line_for(entry, int(id), problem, outcomes))
            self._player.learn(int(id), outcomes)
            self._compare_with_declared(entry.arm, use)

    def _compare_with_declared(self, arm: int, use: list[float]) -> None:
        game = self._player.game
        for resource, amount in zip(game.problem.resources, use[1:], strict=True):
            if math.isnan(amount):
                continue
            if resource.prices and not math.isclose(amount, resource.prices[arm], rel_tol=1e-6):
                game.alarm.say(
                    f"price of {resource.name} for {arm}",
                    f"{self.arms[arm]!r} used {amount:g} of {resource.name!r}, but its price is "
                    f"listed as {resource.prices[arm]:g}. Use is booked as reported, and the "
                    "limit is guarded by the higher figure.",
                )
            elif not resource.prices and getattr(game.budget, "guard", None):
                most = 0.0 if arm == game.problem.null_index else resource.high
                if most is not None and amount > most:
                    game.alarm.say(
                        f"range of {resource.name}",
                        f"A use of {resource.name!r} is above its range, so the limit is not "
                        "sure. It is guarded by the higher figure from now on.",
                    )

    def add_arm(
        self, name: Any, prices: Mapping[str, float] | None = None, like: Any = None
    ) -> None:
        """Add an arm, with its amount in each price list. It gets a trial before it is judged."""
        with self._lock:
            game = self._new_game(with_arm(self._problem, name, prices or {}, like), self._seed)
            try:
                warm_starts.carry_over(game, self._player.game.state_dict(), ("",))
            except (RuntimeError, KeyError) as error:
                raise CbwlcError(f"This model cannot take another arm: {error}") from error
            self._player.add_arm(game)

    def new_period(self, horizon: int | None = None, limits: Limits | None = None) -> None:
        """Start a new budget and keep what has been learned. What is not given stays as it was."""
        with self._lock:
            old = self._player.game
            problem = old.problem.with_limits(
                old.problem.every_limit if limits is None else parse_limits(limits),
                (old.problem.budget_rounds or old.problem.horizon) if horizon is None else horizon,
            )
            game = self._new_game(problem, self._seed)
            warm_starts.carry_over(
                game, old.state_dict(), (*warm_starts.ORACLES, "primal.", "budget.ledger.moments.")
            )
            self._player.start_period(game)

    def status(self) -> dict[str, Any]:
        """This period's books. `used` has been reported; `held` is for choices without feedback."""
        with self._lock:
            game, waiting = self._player.game, self._player.waiting
            ledger, names = (
                game.budget.ledger,
                [resource.name for resource in game.problem.resources],
            )
            return {
                "rounds": ledger.rounds,
                "horizon": round(game.budget.horizon),
                "waiting": len(waiting.entries),
                "expired": waiting.expired,
                "mean_reward": ledger.mean(0),
                "used": dict(zip(names, ledger.totals[1:], strict=True)),
                "held": dict(zip(names, ledger.held[1:], strict=True)),
                "prices": {
                    c.name: p for c, p in zip(game.problem.limits, game.payoff.prices, strict=True)
                },
                "limits": [self._standing(limit) for limit in game.problem.limits]
                + [self._group_standing(books) for books in game.groups],
            }

    def _standing(self, limit: Limit) -> dict[str, Any]:
        """In the bound's own terms, and with waiting choices counted."""
        ledger = self._player.game.budget.ledger
        used = ledger.committed(self._problem.column(limit))
        used /= max(1, ledger.rounds) if limit.is_mean else 1
        bound = limit.bound
        if not limit.is_mean and self._problem.budget_rounds:  # a log's, scaled to its kept rows
            bound = self._problem.pace(limit) * self._player.game.budget.horizon
        return asdict(limit) | {"bound": bound, "used": used, "left": bound - used}

    def _group_standing(self, books: GroupBooks) -> dict[str, Any]:
        found = books.standing(self._player.game.budget.horizon)
        return asdict(books.limit) | found | {"left": found["bound"] - found["used"]}

    def save(self, path: str | Path) -> None:
        """Write everything, waiting choices included. A failed write leaves the old file whole."""
        with self._lock:
            encoder = None if self._encoder is None else self._encoder.to_plain()
            player = self._player
            checkpoints.write(
                Path(path),
                player.game,
                self._recipe,
                self._seed,
                encoder=encoder,
                live=player.to_plain(),
            )

    @classmethod
    def load(
        cls, path: str | Path, *, trust: bool = False, log: str | Path | None = None
    ) -> "Bandit":
        """Open what `save` wrote, or a training run's folder or `last.ckpt`.

        `trust` allows importing classes of your own that the file names.
        """
        saved = checkpoints.read(path, trust)
        with torch.inference_mode(False):
            game = saved.game()
        bandit = cls.__new__(cls)
        bandit._recipe, bandit._seed = saved.recipe, saved.content["seed"]
        bandit._remarked = set(saved.recipe.remarks(game))
        if live := saved.content.get("live"):
            encoder = None if saved.content["encoder"] is None else saved.encoder()
            bandit._open(Player.from_plain(game, live), encoder, log)
        else:
            bandit._open(Player(game, Waiting(MAX_WAITING)), saved.encoder(), log)
        return bandit
