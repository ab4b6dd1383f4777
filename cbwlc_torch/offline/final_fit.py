"""The last stage of a run on a log: fit the final policy, and judge it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch

from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.errors import warn
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.fitting.candidates import final_model
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.offline.verdict import judge, judge_latest
from cbwlc_torch.runs.run import Run

FEWEST_ROWS = 2 * FOLDS
STORED_CELLS = 3 * 10**6  # of held-out predictions, by which `decide` corrects its plan
FITTING_SHARE = 0.85  # of the time; judging takes the rest
LATEST_SHARE = 0.25  # of the rows, under `env.time`


class Task(NamedTuple):
    """What the fit needs of a run, where there is no replay."""

    env: LoggedEnv
    recipe: Recipe
    seed: int
    device: torch.device | None = None


class FinalFit:
    """Fits the final model for `run`, and estimates its policy's value.

    It can be saved after any step, and goes on from such a `state`.
    """

    def __init__(self, run: Run | Task, state: Mapping[str, Any] | None = None) -> None:
        assert isinstance(run.env, LoggedEnv)
        self.run, self.folds = run, Folds(run.env, run.seed)
        self.model = final_model(run.env.problem, run.recipe, run.seed, run.device)
        self.held_out: dict[str, Any] | None = None
        self.verdict: dict[str, Any] | None = None
        self.rules: list[dict[str, Any]] | None = None
        if state:
            self.rules = state.get("rules")
            self.model.load_state_dict(state["model"])
            self.held_out, self.verdict = state["panel"], state["verdict"]

    @staticmethod
    def suits(run: Run) -> bool:
        """Whether `run` is on a log with enough rows. Under drift, old rows would mislead a fit."""
        is_log = isinstance(run.env, LoggedEnv) and len(run.env.usable_rows) >= FEWEST_ROWS
        return is_log and run.game.setup.memory is None

    @torch.no_grad()
    def steps(self) -> Iterator[float]:
        """Yields the share done."""
        if self.verdict is not None:
            return
        fits = 1 + (self.folds.log.times is not None)
        for share in self.model.fitting(self.folds):
            yield FITTING_SHARE * share / fits
        held_out = OutOfFold.held_out(self.model, self.folds)
        verdict, rules = judge(self.folds, held_out, self.model)
        if parts := self._earlier_and_later():
            model = final_model(
                self.run.env.problem, self.run.recipe, self.run.seed, self.run.device
            )
            for share in model.fitting(parts[0]):
                yield FITTING_SHARE * (1 + share) / fits
            verdict["latest"] = judge_latest(parts[1], model, verdict)
        kept = held_out.select(
            slice(max(FEWEST_ROWS, STORED_CELLS // held_out.expected[0].numel()))
        )
        self.held_out, self.verdict, self.rules = kept.to_plain(), verdict, rules
        yield 1.0

    def _earlier_and_later(self) -> list[Folds]:
        """Rows of one time stay together. So do clusters, unless most of them span both parts."""
        log, rows = self.folds.log, self.folds.log.usable_rows
        if log.times is None:
            return []
        times, cluster = log.times[rows], log.design.select(rows).cluster
        cut = times.kthvalue(1 + int((1 - LATEST_SHARE) * len(rows))).values
        is_late = times >= cut if cut > times.min() else times > cut
        is_early = ~is_late if cluster is None else ~torch.isin(cluster, cluster[is_late])
        if cluster is not None and is_early.sum() < (~is_late).sum() / 2:
            is_early = ~is_late  # the same people come again, as they will in the future
        units = torch.arange(len(rows)) if cluster is None else cluster
        if min(len(units[part].unique()) for part in (is_early, is_late)) < FEWEST_ROWS:
            warn("env.time leaves too few earlier or later rows to judge the latest ones apart.")
            return []
        return [Folds(log, self.run.seed, rows[part]) for part in (is_early, is_late)]

    def state_dict(self) -> dict[str, Any]:
        found = {"panel": self.held_out, "verdict": self.verdict, "rules": self.rules}
        return {"model": self.model.state_dict()} | found
