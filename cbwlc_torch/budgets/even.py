"""The paper's target with no guard, which leaves the limits to the dual alone."""

from cbwlc_torch.budgets.base import Account, Budget


class Even(Budget):
    """Aims every round at B/T, whatever has been used, and bars no arm.

    Pacing and a guard keep the limits even for a dual that never moves. Without them, a run's
    violation is its dual's.
    """

    def target(self, account: Account) -> float:
        return account.pace

    def unit(self, account: Account) -> float:
        return self.problem.unit(account.limit, self.ledger.largest(account.column))
