"""Regret and violation against the rounds. Nothing here reaches the learner."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from cbwlc_torch.budgets import Budget
from cbwlc_torch.display.tags import limit_tags
from cbwlc_torch.evaluation.yardsticks import Benchmarks

POINTS = 100


class Regret:
    """The realised regret counts the rewards that came. The expected one counts their means."""

    def __init__(self, budget: Budget, known: Benchmarks) -> None:
        self.budget, self.known = budget, known
        # A full table holds outcomes as they fell, and so does not tell their means.
        is_known = known.optimum is not None and known.optimum_kind != "clairvoyant"
        self.deserved: float | None = 0.0 if is_known else None  # the played arms' mean rewards
        self.points: list[list[float | None]] = []  # the rounds, `deserved`, and each total

    def add(self, arm: Tensor, every_arm: Tensor | None) -> None:
        """Call once the block is on the books."""
        if every_arm is None or self.deserved is None:
            self.deserved = None
        else:
            self.deserved += float(every_arm.numpy()[np.arange(len(arm)), arm.numpy(), 0].sum())
        rounds, horizon = self.budget.ledger.rounds, self.budget.problem.horizon
        if POINTS * rounds // horizon > POINTS * (rounds - len(arm)) // horizon:
            self.points.append(self._point(rounds))

    def _point(self, rounds: float) -> list[float | None]:
        return [rounds, self.deserved, *self.budget.ledger.totals]

    def expected(self, rounds: float) -> float | None:
        """So far, against an optimum that has played so many `rounds`."""
        best = self.known.earned_by(rounds)
        return None if best is None or self.deserved is None else best - self.deserved

    def curves(self, horizon: float) -> dict[str, list[float]]:
        """By TensorBoard's tags, at a hundred rounds and at the `horizon`. A violation is the total
        use beyond the limit's pace."""
        points = [*(p for p in self.points if (p[0] or 0) < horizon), self._point(horizon)]
        rounds, deserved, *totals = np.array(points, float).T
        found = {"round": rounds}
        if self.known.optimum is not None:
            best = np.array(list(map(self.known.earned_by, rounds)))
            found["regret/total"] = best - totals[0]
            found |= {} if self.deserved is None else {"regret/expected": best - deserved}
        for account, tag in zip(self.budget.accounts, limit_tags(self.budget.problem), strict=True):
            found[f"violation/{tag}"] = (
                account.sign * totals[account.column] - account.pace * rounds
            )
        return {tag: values.tolist() for tag, values in found.items()}

    def state_dict(self) -> dict[str, Any]:
        return {"deserved": self.deserved, "points": list(self.points)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.deserved, self.points = state["deserved"], list(state["points"])
