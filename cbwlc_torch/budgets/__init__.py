"""Budgets: how the limits are paced and guarded."""

from cbwlc_torch.budgets.base import Budget
from cbwlc_torch.budgets.even import Even
from cbwlc_torch.budgets.guard import BudgetExhausted
from cbwlc_torch.budgets.hard_stop import HardStop
from cbwlc_torch.budgets.paced import Paced
from cbwlc_torch.budgets.strict import Strict

__all__ = ["Budget", "BudgetExhausted", "Even", "HardStop", "Paced", "Strict"]
