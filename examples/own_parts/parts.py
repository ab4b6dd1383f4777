"""An env, a primal and a dual of your own. From this folder:

    cbwlc train -m --config-dir conf env=clinic primal=squarecb,cooling dual=hedge,integral \\
        seed=0,1,2 hydra.sweep.dir=sweep
    cbwlc report sweep
"""

from typing import Any

import torch
from torch import Tensor

from cbwlc_torch import Limit, Outcome, Problem, Setup
from cbwlc_torch.checks import check_dual, check_env, check_primal
from cbwlc_torch.duals import Dual
from cbwlc_torch.envs import Env, Feedback, Population, Rounds
from cbwlc_torch.primals import Primal


class Clinic(Env):
    """The sicker a patient, the more a bed helps. There are beds for three in ten.

    `cbwlc train` passes `horizon` and `seed`, since it has arguments of those names. It has none
    for `limits`, so any in `budget.limits` replace the problem's own.
    """

    def __init__(self, horizon: int | None = None, seed: int = 0) -> None:
        super().__init__(seed)
        self.length = horizon or 2000
        self.severity = torch.linspace(0, 1, 101)[:, None]
        # [patients, arms, outcomes]: the chance of recovery, and the beds that are used.
        self.means = torch.zeros(101, 2, 2, dtype=torch.float64)
        self.means[:, :, 0] = 0.9 - self.severity * torch.tensor([0.8, 0.2])
        self.means[:, 1, 1] = 1
        self.problem = Problem(
            arms=("home", "bed"),
            horizon=self.length,
            features=1,
            reward=Outcome("reward", 0, 1),
            resources=(Outcome("beds", prices=(0, 1)),),
            limits=(Limit("beds", "mean_at_most", 0.3),),
        )

    def draw(self, wanted: int) -> Rounds:
        count = min(wanted, self.length - self.position)
        rows = torch.randint(len(self.severity), (count,), generator=self.generator)
        return Rounds(self.severity[rows], None, rows, wanted)

    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        self.position += len(arm)
        outcomes = self.means[rounds.rows, arm]
        outcomes[:, 0] = torch.rand(len(arm), generator=self.luck) < outcomes[:, 0]
        return Feedback(outcomes, every_arm=self.means[rounds.rows])  # for the expected regret

    def stretches(self) -> list[tuple[int, Population]]:
        """The optimum, and so the regret, is worked out from these."""
        return [(self.length, Population(self.means))]


class Cooling(Primal):
    """A softmax whose temperature is the mean standard error, so that it cools by itself."""

    uses_uncertainty = True

    def probabilities(self, scores: Tensor, uncertainty: Any = None) -> Tensor:
        temperature = uncertainty.mean(1, keepdim=True).clamp(min=1e-6)
        return ((scores - scores.amax(1, keepdim=True)) / temperature).softmax(1)


class Integral(Dual):
    """A price is `gain` times the overspending so far: a controller with an integral term alone."""

    def __init__(self, setup: Setup, gain: float = 0.02) -> None:
        super().__init__(setup)
        self.gain = gain
        self.register_buffer("excess", torch.zeros(len(setup.problem.limits), dtype=torch.float64))

    def weights(self) -> Tensor:
        weights = self.gain * self.excess / self.setup.eta  # a price is eta times a weight
        weights = weights / weights.sum().clamp(min=1)
        return torch.cat([weights, (1 - weights.sum(0, keepdim=True)).clamp(min=0)])

    def learn(self, slack: Tensor, rounds: int) -> None:
        self.excess.sub_(slack).clamp_(min=0)


if __name__ == "__main__":
    check_env(Clinic)
    check_primal(Cooling)
    check_dual(Integral)
