"""Bandits with knapsacks: never exceed a bound."""

from torch import Tensor

from cbwlc_torch.budgets.guard import HardGuard
from cbwlc_torch.budgets.paced import Paced
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import CbwlcError


class HardStop(Paced):
    """Bars an arm once its largest possible use would not fit, and stops when none is left."""

    may_stop = True

    def __init__(self, setup: Setup, *, safety: float = 0.0) -> None:
        super().__init__(setup, safety=safety)
        for limit in setup.problem.every_limit:
            if limit.sign < 0 or limit.bound < 0:
                raise CbwlcError(
                    f"budget=hard_stop cannot keep '{limit}': that limit is unmet at the start, "
                    "so stopping would break it. Use budget=strict or budget=paced."
                )
        self.guarded = False
        self.guard: HardGuard = HardGuard(self, self.accounts, "budget=hard_stop")

    def is_hard(self, limit: Limit) -> bool:
        return True

    def theorem_eta(self) -> float:
        return 1.0

    def room(self, wanted: int) -> int:
        return self.guard.room(wanted)

    def allowed(self, predicted: Tensor, available: Tensor | None) -> Tensor | None:
        return self.guard.allowed(predicted, available)

    def amount_to_hold(self, arm: int, predicted: list[float]) -> list[float]:
        return self.guard.amount_to_hold(arm, predicted)

    def price_discount(self, prices: list[float]) -> float:
        """With no null arm, stopping early is the null arm, and it earns 0.

        So prices go no higher than where the played rounds are just worth what they use. Beyond
        that they would pick the cheapest arm rather than the best value.
        """
        if self.setup.theory or self.problem.null_arm is not None:
            return 1.0
        usual = self.ledger.measures.centre.tolist()
        cost = sum(p * usual[a.column] for p, a in zip(prices, self.accounts, strict=True))
        reward: float = usual[0]
        return reward / cost if 0 < reward < cost else 1.0
