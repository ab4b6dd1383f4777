"""The loop: env, oracles, primal, env, then dual and oracles. Lightning calls these same steps."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.envs import Env, Rounds
from cbwlc_torch.envs.base import as_tensor
from cbwlc_torch.errors import warn
from cbwlc_torch.evaluation.regret import Regret
from cbwlc_torch.evaluation.summary import summarise
from cbwlc_torch.evaluation.tally import Tally
from cbwlc_torch.evaluation.yardsticks import Benchmarks, benchmarks
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.delays import Delays
from cbwlc_torch.game.recipe import Recipe


@dataclass(frozen=True)
class Played:
    """A block's rounds, as `decisions.parquet` records them."""

    rows: Tensor
    arm: Tensor
    probability: Tensor
    outcomes: Tensor


class Run:
    """One game on one `env`, built from `recipe` and `seed`, with its models on `device`.

    `known` gives the env's optimum, where it has been worked out already. The learner hears
    each reward `delay` rounds late.

    >>> from cbwlc_torch.envs import Knapsacks
    >>> summary = Run(Knapsacks(horizon=500), Recipe(model="linear")).play()
    >>> summary["rounds"], round(summary["optimum"], 2)
    (500, 0.67)
    """

    def __init__(
        self,
        env: Env,
        recipe: Recipe | None = None,
        seed: int = 0,
        device: str = "cpu",
        known: Benchmarks | None = None,
        delay: int = 0,
    ) -> None:
        self.delays = Delays(delay)
        if delay and getattr(env, "learn_from", None) == "all":
            warn(
                "With env.learn_from=all, env.delay does little: rows passed by are heard at once."
            )
        self.env, self.recipe, self.seed = env, recipe or Recipe(), seed
        self.device = torch.device(device)
        self.game: Game = self.recipe.build(env.problem, seed, whole_run=True).to(self.device)
        for books, names in zip(self.game.groups, env.group_names, strict=True):
            books.number(names)
        self.known = known or benchmarks(env, may_skip=self.game.budget.may_stop)
        self.tally, self.regret = Tally(self.game), Regret(self.game.budget, self.known)
        self.seconds = 0.0  # spent in the loop
        self.exhausted = False

    @property
    def rounds(self) -> int:
        """How many have been played."""
        return self.game.budget.ledger.rounds

    def blocks(self) -> Iterator[Rounds]:
        """Each block is drawn only once the one before has been played."""
        while self.env.position < self.env.length and not self.exhausted:
            expected, sure = self.env.rounds_left()
            self.game.budget.expect(self.rounds + max(1.0, expected), self.rounds + sure)
            if not (wanted := self.game.room()):
                break
            yield self.env.draw(wanted)
        if self.delays.count:
            self.game.learner.hear_out(self.delays)
        # After a hard stop the rounds not played still count, as rounds that used nothing.
        if self.rounds:
            self.game.books.check_limits(self.rounds + self.env.rounds_left()[0])

    def step(self, rounds: Rounds) -> Played | None:
        """Play a block. None if no round of it counted."""
        game, device = self.game, self.device
        context = rounds.shown(game.problem).to(device)
        available = as_tensor(rounds.available, torch.bool)
        available = None if available is None else available.to(device)
        known = as_tensor(rounds.known, torch.float64)
        try:
            decisions = game.choose(context, available, known, rounds.groups)
        except BudgetExhausted:
            self.exhausted = True
            return None
        arm: Any = decisions.arm.cpu()
        feedback = self.env.play(rounds, arm if isinstance(rounds.context, Tensor) else arm.numpy())
        rows = as_tensor(rounds.rows, torch.int64)
        if feedback.kept is not None:
            decisions, rows = decisions.select(feedback.kept), rows[feedback.kept]
        if len(rows):
            self.tally.add(game, decisions, feedback.outcomes, feedback.every_arm)
            game.learn(
                decisions, feedback.outcomes.to(device), self.delays if self.delays.rounds else None
            )
            self.regret.add(decisions.arm.cpu(), feedback.every_arm)
        if feedback.passed_by is not None:
            game.study(*(tensor.to(device) for tensor in feedback.passed_by))
        if not len(rows):
            return None
        return Played(rows, decisions.arm.cpu(), decisions.probability.cpu(), feedback.outcomes)

    def play(self) -> dict[str, Any]:
        """Play to the end, with no files and no Lightning, and return the summary."""
        start = time.perf_counter()
        for rounds in self.blocks():
            self.step(rounds)
        self.seconds += time.perf_counter() - start
        return self.summary()

    def summary(self) -> dict[str, Any]:
        """The result so far, with the keys of `summary.json` that `summarise` gives."""
        found = summarise(self.env, self.game, self.tally, self.known, self.seconds)
        return found | {"expected_regret": self.regret.expected(self._horizon)}

    @property
    def _horizon(self) -> float:
        return max(1.0, self.rounds + self.env.rounds_left()[0])

    def curves(self) -> dict[str, list[float]]:
        """Regret and each limit's violation against the `round`, as in `curves.csv`."""
        return self.regret.curves(self._horizon)

    def state_dict(self) -> dict[str, Any]:
        """What the run holds beyond its game."""
        parts = {"env": self.env.state_dict(), "tally": self.tally.state_dict()}
        parts["regret"] = self.regret.state_dict()
        if self.delays.count:
            parts["delayed"] = {"reports": self.delays.state()}
        return parts | {"seconds": self.seconds, "exhausted": self.exhausted}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.env.load_state_dict(state["env"])
        self.tally.load_state_dict(state["tally"])
        # Before checkpoint format 5 a run kept no curves, nor its arms' mean rewards.
        self.regret.load_state_dict(state.get("regret", {"deserved": None, "points": []}))
        self.delays.restore(state.get("delayed", {}).get("reports", []), self.device)
        self.game.learner.await_rewards(self.delays.awaited())
        self.seconds, self.exhausted = state["seconds"], state["exhausted"]
