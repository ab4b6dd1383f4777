"""Contextual bandits that keep to budgets.

Names load on first use, so that the command line's help and a sweep's parent start without PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cbwlc_torch.core import forks as _forks  # noqa: F401, so that it sees any later fork
from cbwlc_torch.errors import CbwlcError, CbwlcWarning

if TYPE_CHECKING:
    from cbwlc_torch.budgets import BudgetExhausted
    from cbwlc_torch.core.database import StoreUnavailable
    from cbwlc_torch.core.limits import Limit
    from cbwlc_torch.core.parts import Setup
    from cbwlc_torch.core.problem import Outcome, Problem
    from cbwlc_torch.game.recipe import Recipe
    from cbwlc_torch.live.bandit import Bandit, Choice
    from cbwlc_torch.offline.policy import Policy
    from cbwlc_torch.runs.run import Run

__version__ = "0.1.0"
__all__ = [
    "Bandit",
    "BudgetExhausted",
    "CbwlcError",
    "CbwlcWarning",
    "Choice",
    "Limit",
    "Outcome",
    "Policy",
    "Problem",
    "Recipe",
    "Run",
    "Setup",
    "StoreUnavailable",
]
_HOMES = {
    "Bandit": "live.bandit",
    "Choice": "live.bandit",
    "BudgetExhausted": "budgets",
    "StoreUnavailable": "core.database",
    "Run": "runs.run",
    "Setup": "core.parts",
    "Policy": "offline.policy",
    "Limit": "core.limits",
    "Outcome": "core.problem",
    "Problem": "core.problem",
    "Recipe": "game.recipe",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
