"""What the loggers are given. docs/runs.md explains each figure."""

import time
from typing import Any

from cbwlc_torch.core.parts import Part
from cbwlc_torch.display.tags import MOST_ARMS_SHOWN, limit_tags, tags
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.evaluation.regret import POINTS
from cbwlc_torch.oracles import MLP
from cbwlc_torch.oracles.candidates import members_of
from cbwlc_torch.runs.run import Run


class Figures:
    """Means over the rounds since the last point. It also keeps the loop's time."""

    def __init__(self, run: Run) -> None:
        self.run = run
        problem = run.game.problem
        self.outcome_tags = tags(outcome.name for outcome in problem.outcomes)
        self.arm_tags = tags(problem.arms[:MOST_ARMS_SHOWN])
        self.limit_tags = limit_tags(problem)
        self.mark()

    def _sums(self) -> dict[str, float]:
        tally = self.run.tally
        sums = {"reward/recent": self.run.game.budget.ledger.totals[0]}
        if self.arm_tags:
            sums["exploration/chance_of_another_arm"] = tally.surprise
            errors, counts = (
                tally.squared_errors.tolist(),
                tally.arm_counts[:MOST_ARMS_SHOWN].tolist(),
            )
            outcomes = zip(self.outcome_tags, self.run.game.problem.outcomes, errors, strict=True)
            sums |= {
                f"oracle_error/{tag}": error
                for tag, outcome, error in outcomes
                if not outcome.prices
            }
            sums |= {f"arm_share/{tag}": n for tag, n in zip(self.arm_tags, counts, strict=True)}
        return sums

    def mark(self) -> None:
        self.clock = time.perf_counter()
        self.marked_round, self.marked_sums, self.marked_time = (
            self.run.rounds,
            self._sums(),
            time.perf_counter(),
        )

    def _figures(self) -> dict[str, float]:
        run, game = self.run, self.run.game
        ledger, rounds = game.budget.ledger, run.rounds - self.marked_round
        figures = {
            tag: (total - self.marked_sums[tag]) / rounds for tag, total in self._sums().items()
        }
        figures["reward/mean"] = ledger.mean(0)
        figures["speed/rounds_per_second"] = rounds / (time.perf_counter() - self.marked_time)
        if (best := run.known.earned_by(run.rounds)) is not None:
            figures["reward/optimum"] = best / run.rounds
            figures["regret/total"] = best - ledger.totals[0]
        if (expected := run.regret.expected(run.rounds)) is not None:
            figures["regret/expected"] = expected
        networks = [m for m in members_of(game.oracle) if isinstance(m, MLP)]
        if losses := [loss for model in networks if (loss := model.training_loss()) is not None]:
            figures["loss/training"] = sum(losses) / len(losses)
        if hasattr(game.primal, "gamma"):
            figures["exploration/gamma"] = game.primal.gamma  # type: ignore[assignment]
        for column, tag in enumerate(self.outcome_tags[1:], 1):
            figures[f"use/{tag}/total"] = ledger.totals[column]
        for account, tag, price in zip(
            game.budget.accounts, self.limit_tags, game.payoff.prices, strict=True
        ):
            figures[f"use/{tag}_pace"] = account.sign * account.pace * run.rounds
            figures[f"violation/{tag}"] = game.budget.load(account) - account.pace * run.rounds
            figures[f"price/{tag}"] = price
        return figures | self._of_parts()

    def _of_parts(self) -> dict[str, float]:
        game, figures = self.run.game, dict[str, float]()
        models = [game.direct.inner] if game.direct else list(members_of(game.oracle))
        parts: dict[str, Part] = {"primal": game.primal, "dual": game.dual, "budget": game.budget}
        for model in models:  # several are told apart by the first outcome that each predicts
            parts["model" + f"/{tags([model.targets[0].name])[0]}" * (len(models) > 1)] = model
        for group, part in parts.items():
            own = part.figures()
            try:
                values = [float(value) for value in own.values()]
            except (AttributeError, TypeError, ValueError, RuntimeError) as error:
                raise CbwlcError(
                    f"{type(part).__name__}.figures must give a dict of single numbers: {error}"
                ) from error
            figures |= {f"{group}/{t}": v for t, v in zip(tags(map(str, own)), values, strict=True)}
        return figures

    def layout(self) -> dict[str, Any]:
        """For TensorBoard's Custom Scalars."""
        charts = {tag: ["Multiline", [f"^use/{tag}/"]] for tag in self.outcome_tags[1:]}
        overview = {
            "reward": ["Multiline", ["^reward/"]],
            "regret": ["Multiline", ["^regret/"]],
        }
        arms = {"arm shares": ["Multiline", ["^arm_share/"]]}
        return {"Overview": overview, "Use against pace": charts, "Arms": arms}

    def tick(self) -> None:
        before, self.clock = self.clock, time.perf_counter()
        self.run.seconds += self.clock - before

    @property
    def are_due(self) -> bool:
        """Never at the very end, so that the last epoch is the one that finds no more rounds."""
        run, horizon = self.run, self.run.game.problem.horizon
        is_past = POINTS * run.rounds // horizon > POINTS * self.marked_round // horizon
        return is_past and run.env.position < run.env.length

    def take(self) -> dict[str, float]:
        """The figures since the last call, if any round has been played."""
        self.tick()
        figures = self._figures() if self.run.rounds > self.marked_round else {}
        self.mark()
        return figures
