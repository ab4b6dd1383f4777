"""The last stage of a run on a log: fit the final policy, and judge it."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch

from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.envs.design import FOLDS
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.offline.allocation.campaigns import Labels, labels_of
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.seen_rows import SeenRows
from cbwlc_torch.offline.fitting.candidates import final_model
from cbwlc_torch.offline.fitting.final import Overrides
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.offline.verdict import judge
from cbwlc_torch.runs.run import Run

FEWEST_ROWS = 2 * FOLDS
STORED_CELLS = 3 * 10**6  # of held-out predictions, by which `decide` corrects its plan
FITTING_SHARE = 0.85  # of the time; judging takes the rest


class Task(NamedTuple):
    """What the fit needs of a run, where there is no replay."""

    env: LoggedEnv
    recipe: Recipe
    seed: int
    device: torch.device | None = None
    regressors: Mapping[str, Any] | None = None  # the user's own, by outcome


class FinalFit:
    """Fits the final model for `run`, and estimates its policy's value.

    It can be saved after any step, and goes on from such a `state`.
    """

    def __init__(self, run: Run | Task, state: Mapping[str, Any] | None = None) -> None:
        assert isinstance(run.env, LoggedEnv)
        self.run, self.folds = run, Folds(run.env, run.seed)
        doses = run.env.doses.levels.tolist() if run.env.doses else None
        overrides = Overrides(getattr(run, "regressors", None) or {}, doses)
        self.model = final_model(run.env.problem, run.recipe, run.seed, overrides, run.device)
        self.seen: dict[str, Any] | None = None
        self.held_out: dict[str, Any] | None = None
        self.verdict: dict[str, Any] | None = None
        self.rules: list[dict[str, Any]] | None = None
        self.labels: Labels = {}
        if state:
            self.labels = state.get("campaigns", {})
            self.rules, self.seen = state.get("rules"), state.get("seen")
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
        for share in self.model.fitting(self.folds):
            yield FITTING_SHARE * share
        held_out = OutOfFold.held_out(self.model, self.folds)
        verdict, rules = judge(self.folds, held_out, self.model)
        kept = held_out.select(
            slice(max(FEWEST_ROWS, STORED_CELLS // held_out.expected[0].numel()))
        )
        self.held_out, self.verdict, self.rules = kept.to_plain(), verdict, rules
        self.seen = dict(vars(SeenRows.of(self.folds)))
        self.labels = labels_of(self.folds.log, kept)
        yield 1.0

    def state_dict(self) -> dict[str, Any]:
        log = self.folds.log
        return {
            "model": self.model.state_dict(),
            "panel": self.held_out,
            "verdict": self.verdict,
            "rules": self.rules,
            "seen": self.seen,
            "campaigns": self.labels,
            "overlap": log.overlap and dict(vars(log.overlap)),
            "rows": log.table.rows,
        }
