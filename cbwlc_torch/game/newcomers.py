"""Arms of a live bandit whose reward is not yet known, and how far they are favoured."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from cbwlc_torch.primals import Primal

TRIAL_CHOICES = 20  # enough for a new arm's mean to be known to a quarter of a deviation


@dataclass
class Newcomers:
    """Only the reward's side of a score is touched, so a newcomer still pays for what it uses."""

    trials: dict[int, int] = field(default_factory=dict)  # added arms: the choices they are owed
    unheard: dict[int, int] = field(default_factory=dict)  # arms with no reward yet: their choices

    def __bool__(self) -> bool:
        return bool(self.trials or self.unheard)

    def note_choice(self, arm: int, has_reward: bool) -> None:
        if arm in self.trials:
            self.trials[arm] -= 1
            self.trials = {arm: owed for arm, owed in self.trials.items() if owed}
        if not has_reward:
            self.unheard[arm] = self.unheard.get(arm, 0) + 1

    def adjust(self, scores: Tensor, rewards: Tensor, primal: Primal) -> None:
        """Change `scores` [n, K], given the predicted `rewards` in deviations from the usual.

        An arm on trial is taken to earn as much as the best. The hope placed in an unheard arm
        fades as if its waiting choices were plays, or it would take all rounds until it reports.
        """
        for arm in self.trials:
            scores[:, arm] += rewards.amax(1) - rewards[:, arm]
        for arm in self.unheard.keys() - self.trials.keys():
            faded = 1 - 1 / math.sqrt(self.unheard[arm] + 1)
            scores[:, arm] -= faded * (rewards[:, arm] + primal.hope(arm))
