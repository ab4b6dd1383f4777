"""Zero violation: the appendix's rescaled algorithm."""

import math

from cbwlc_torch.budgets.base import Account
from cbwlc_torch.budgets.paced import LARGEST_RESERVE, Paced
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import CbwlcError, positive


class Strict(Paced):
    """Plays against bounds tightened by the share `epsilon`.

    The paper sets B' = B (1 - epsilon) and takes 2 epsilon B/T off a covering resource's use. For
    both kinds of limit that makes the slack (slack - epsilon) / (1 - epsilon), as here. With a
    null arm, at-most limits are also guarded as under the hard stop. `safety` is as for `Paced`.
    """

    def __init__(self, setup: Setup, *, epsilon: float | None = None, safety: float = 2.0) -> None:
        super().__init__(setup, safety=safety)
        for account in self.accounts:
            if account.width == 0:
                raise CbwlcError(
                    f"budget=strict needs room to spare, but {account.limit.resource!r} has equal "
                    "lower and upper bounds. Move them apart, or use budget=paced."
                )
        self.fixed_epsilon = None if epsilon is None else positive("budget.epsilon", epsilon, 0.5)
        if setup.problem.null_arm is not None:
            caps = [a for a in self.accounts if a.limit.hard or self._can_be_guarded(a)]
            self.keep_for_sure(caps, "budget=strict with a null arm")

    def _can_be_guarded(self, account: Account) -> bool:
        """Whether this is a cap that the hard guard can keep.

        The total of a use with both signs is a random walk. Under a cap near zero it would often
        leave no arm sure to fit, so such a cap is only paced.
        """
        resource = self.problem.outcomes[account.column]
        if not account.column or resource.tail:
            return False
        if account.sign < 0 or resource.low is None or resource.low >= 0:
            return account.sign > 0
        return account.allowance(self.horizon) > (resource.high or 0) * math.sqrt(self.horizon)

    def is_hard(self, limit: Limit) -> bool:
        low = self.problem.outcomes[self.problem.column(limit)].low
        is_use = self.problem.column(limit) > 0 and not limit.tail
        has_null_arm = self.problem.null_arm is not None
        return limit.hard or (has_null_arm and is_use and limit.sign > 0 and (low or 0) >= 0)

    def tightening(self, account: Account) -> float:
        """For each round. Unless fixed, it comes to a deviation of the whole run's use."""
        if self.fixed_epsilon is not None:
            largest = self.ledger.largest(account.column)
            return self.fixed_epsilon * self.problem.unit(account.limit, largest)
        noise = self.ledger.spread(account.column) / math.sqrt(self.window(account.limit).horizon)
        return min(noise, LARGEST_RESERVE * min(self.slack_per_round(account), account.width))

    def epsilon(self, account: Account) -> float:
        """The tightening as a share of the bound."""
        largest = self.ledger.largest(account.column)
        return self.tightening(account) / self.problem.unit(account.limit, largest)

    def left(self, account: Account) -> float:
        return super().left(account) - self.tightening(account) * self.window(account.limit).horizon
