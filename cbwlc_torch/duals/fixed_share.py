"""Fixed-Share (Herbster and Warmuth): Hedge that can follow a switching environment."""

from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.duals.hedge import Hedge
from cbwlc_torch.errors import number


class FixedShare(Hedge):
    """After each round of Hedge, spreads the part `share` of the weight evenly.

    The default is S / T for S switches, or 1 / T if S is not known. With the adaptive rate it is
    divided by eta, as prices are then a small part of the whole weight.
    `rate` and `step` are Hedge's.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        rate: float | None = None,
        step: float = 0.24,
        share: float | None = None,
    ) -> None:
        super().__init__(setup, rate=rate, step=step)
        usual = min(1.0, (setup.switches or 1) / setup.problem.horizon)
        usual /= 1 if self.rate else max(1.0, setup.eta)
        self.share = usual if share is None else number("dual.share", share, 0, 1)

    def learn(self, slack: Tensor, rounds: int) -> None:
        super().learn(slack, rounds)
        kept = (1 - self.share) ** rounds
        mixed = (kept * self.weights() + (1 - kept) / (len(slack) + 1)).clamp(min=1e-300).log()
        self.log_odds.copy_(mixed[:-1] - mixed[-1])
