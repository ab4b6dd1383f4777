"""The last stage of a run on a log: fit the final policy, and judge it."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch

from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.fitting.final import FinalModel
from cbwlc_torch.offline.fitting.folds import FOLDS, Folds
from cbwlc_torch.offline.verdict import judge
from cbwlc_torch.runs.run import Run

FEWEST_ROWS = 2 * FOLDS
STORED_CELLS = 3 * 10**6  # of held-out predictions, by which `decide` corrects its plan
FITTING_SHARE = 0.85  # of the time; judging takes the rest


class FinalFit:
    """Fits the final model for `run`, and estimates its policy's value.

    It can be saved after any step, and goes on from such a `state`.
    """

    def __init__(self, run: Run, state: Mapping[str, Any] | None = None) -> None:
        assert isinstance(run.env, LoggedEnv)
        self.folds = Folds(run.env, run.seed)
        self.model = FinalModel(run.env.problem, run.recipe, run.seed, run.device)
        self.held_out: dict[str, Any] | None = None
        self.verdict: dict[str, Any] | None = None
        if state:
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
        verdict = judge(self.folds, held_out)
        kept = held_out.select(
            slice(max(FEWEST_ROWS, STORED_CELLS // held_out.expected[0].numel()))
        )
        self.held_out, self.verdict = kept.to_plain(), verdict
        yield 1.0

    def state_dict(self) -> dict[str, Any]:
        return {"model": self.model.state_dict(), "panel": self.held_out, "verdict": self.verdict}
