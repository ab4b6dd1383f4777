"""Bandits with knapsacks: never exceed a bound."""

from cbwlc_torch.budgets.paced import Paced
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import CbwlcError


class HardStop(Paced):
    """Bars an arm once its largest possible use would not fit, and stops when none is left.

    `safety` is the reserve, as for `Paced`.
    """

    may_stop = True

    def __init__(self, setup: Setup, *, safety: float = 0.0) -> None:
        super().__init__(setup, safety=safety)
        for limit in setup.problem.every_limit:
            if limit.sign < 0 or limit.least_bound < 0:
                raise CbwlcError(
                    f"budget=hard_stop cannot keep '{limit}': that limit is unmet at the start, "
                    "so stopping would break it. Use budget=strict or budget=paced."
                )
        self.guarded = False
        self.keep_for_sure(self.accounts, "budget=hard_stop")

    def is_hard(self, limit: Limit) -> bool:
        return True

    def price_discount(self, prices: list[float]) -> float:
        """With no null arm, stopping early is the null arm, and it earns 0.

        So prices go no higher than where the played rounds are just worth what they use. Beyond
        that they would pick the cheapest arm rather than the best value.
        """
        if self.problem.null_arm is not None:
            return 1.0
        usual = self.ledger.measures.centre.tolist()
        cost = sum(p * usual[a.column] for p, a in zip(prices, self.accounts, strict=True))
        reward: float = usual[0]
        return reward / cost if 0 < reward < cost else 1.0
