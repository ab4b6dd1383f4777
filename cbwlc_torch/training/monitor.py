"""What TensorBoard shows. docs/runs.md explains each figure."""

import re
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import lightning.pytorch as lightning
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary

from cbwlc_torch.runs.run import Run

POINTS = 100
MOST_ARMS_SHOWN = 30


def tags(names: Iterable[str]) -> list[str]:
    """Names as parts of tags: distinct, and free of slashes, markup and pattern characters."""
    safe: list[str] = []
    for name in names:
        tag = re.sub(r"[^\w-]", "_", name)[:80] or "_"
        while tag in safe:
            tag += "_"
        safe.append(tag)
    return safe


class RoundLogger(TensorBoardLogger):
    """Writes a round's figures as one event, which costs a tenth of one event for each."""

    def __init__(self, folder: Path, first_round: int) -> None:
        # After a crash, the purge hides what was logged beyond the checkpoint.
        purge = first_round + 1 if first_round else None
        super().__init__(
            folder,
            name="",
            version="",
            default_hp_metric=False,
            purge_step=purge,
            flush_secs=5,
            max_queue=1000,
        )

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in metrics.items()]
        self.experiment._get_file_writer().add_summary(Summary(value=values), step)

    def save(self) -> None:
        """No hparams.yaml: the run's config.yaml says it all."""


class Monitor(lightning.Callback):
    """Logs means over the rounds since the last point, with the round on the x-axis."""

    def __init__(self, run: Run, logger: RoundLogger) -> None:
        self.run, self.logger = run, logger
        problem = run.game.problem
        self.outcome_tags = tags(outcome.name for outcome in problem.outcomes)
        self.arm_tags = tags(problem.arms[:MOST_ARMS_SHOWN])
        self.limit_tags = [
            f"{self.outcome_tags[problem.column(c)]}/{c.kind}" for c in problem.limits
        ]
        self._mark()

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

    def _mark(self) -> None:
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
        return figures

    def on_train_start(self, *_: Any) -> None:
        charts = {tag: ["Multiline", [f"^use/{tag}/"]] for tag in self.outcome_tags[1:]}
        overview = {
            "reward": ["Multiline", ["^reward/"]],
            "arm shares": ["Multiline", ["^arm_share/"]],
        }
        self.logger.experiment.add_custom_scalars(
            {"Overview": overview, "Use against pace": charts}
        )
        self._mark()

    def on_train_batch_end(self, *_: Any) -> None:
        horizon = self.run.game.problem.horizon
        if POINTS * self.run.rounds // horizon > POINTS * self.marked_round // horizon:
            self.on_train_end()

    def on_train_end(self, *_: Any) -> None:
        if self.run.rounds > self.marked_round:
            self.logger.log_metrics(self._figures(), self.run.rounds)
            self._mark()

    def log_result(self, settings: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
        """For the HPARAMS tab. Every run of a sweep has these same keys."""
        worst = max((limit["relative_violation"] for limit in summary["limits"]), default=0.0)
        metrics = {
            f"final/{key}": summary[key]
            for key in ("mean_reward", "objective", "rounds_per_second")
        }
        self.logger.log_hyperparams(
            dict(settings), metrics | {"final/worst_violation": worst}, summary["rounds"]
        )
        self.logger.finalize("success")
