"""The parts that `preset=paper` chooses: each built-in one with its theorem's constants.

An option that the user sets still comes first. The formulas are in `core/theory.py`.
"""

from typing import Any

from cbwlc_torch import budgets, duals, oracles, primals
from cbwlc_torch.budgets.base import Account
from cbwlc_torch.budgets.ledger import Ledger
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.theory import Theory
from cbwlc_torch.game import payoff
from cbwlc_torch.oracles.residual import Residual


def _theory(setup: Setup) -> Theory:
    assert setup.theory
    return setup.theory


class Payoff(payoff.Payoff):
    """Equation `eq:Lag-t` as it stands, with the reward scaled by its declared range."""

    is_robust = False

    @staticmethod
    def reward_unit(ledger: Ledger) -> float:
        ledger.problem.reward.known_range("preset=paper")
        return ledger.problem.reward.span or 1.0

    @staticmethod
    def extent(
        eta: float, budget: budgets.Budget, slopes: list[float], constant: float
    ) -> tuple[float, float]:
        """One range for all prices, as the theorems' primals assume."""
        slacks = [0.0] + [
            (budget.target(account) - account.sign * use) / budget.unit(account)
            for account in budget.accounts
            for use in budget.ledger.range(account.column)
        ]
        low, high = (end * slopes[0] for end in budget.ledger.range(0))
        return low + eta * min(slacks), high + eta * max(slacks)


class SquareCB(primals.SquareCB):
    """Algorithm 2, with the gamma of Theorem `thm:CB-main`."""

    def __init__(
        self, setup: Setup, *, gamma: Any = None, normalisation: Any = None, **rest: Any
    ) -> None:
        gamma = _theory(setup).gamma(setup.eta) if gamma is None else gamma
        super().__init__(setup, gamma=gamma, normalisation=normalisation or "exact", **rest)


class Hedge(duals.Hedge):
    """At a fixed rate, from equal weights."""

    def __init__(self, setup: Setup, *, rate: float | None = None, **rest: Any) -> None:
        switches = (setup.switches or 1) * isinstance(self, duals.FixedShare)
        super().__init__(
            setup, rate=_theory(setup).hedge_rate(switches) if rate is None else rate, **rest
        )


class Gradient(duals.Gradient):
    """At a fixed rate."""

    def __init__(self, setup: Setup, *, rate: float | None = None, **rest: Any) -> None:
        super().__init__(
            setup, rate=_theory(setup).gradient_rate() if rate is None else rate, **rest
        )


class Uncentred(Residual):
    """A linear oracle that measures the reward from the foot of its range, and use from 0."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.origins = [(t is self.problem.reward and t.low) or 0.0 for t in self.targets]


class MLP(oracles.MLP):
    """A plain regression oracle, which needs no standard errors."""

    def __init__(self, setup: Setup, *, track_errors: bool | None = None, **rest: Any) -> None:
        super().__init__(setup, track_errors=bool(track_errors), **rest)


class Budget(budgets.Budget):
    """A slack is divided by B/T."""

    def unit(self, account: Account) -> float:
        return self.problem.unit(account.limit, self.ledger.largest(account.column))


class Paced(budgets.Paced, Budget):
    """Every round aims at B/T, and only a hard limit bars arms."""

    def __init__(self, setup: Setup, **options: Any) -> None:
        super().__init__(setup, **options)
        self.guarded = False

    def target(self, account: Account) -> float:
        return account.pace


class HardStop(budgets.HardStop, Paced):
    """Theorem `thm:main-BwK`."""

    def price_discount(self, prices: list[float]) -> float:
        return 1.0


class Strict(budgets.Strict, Paced):
    """Appendix `app:zero`, with the epsilon of Theorem `thm:zero`."""

    def __init__(self, setup: Setup, *, epsilon: float | None = None, **rest: Any) -> None:
        super().__init__(
            setup, epsilon=_theory(setup).epsilon() if epsilon is None else epsilon, **rest
        )

    def unit(self, account: Account) -> float:
        return super().unit(account) - self.tightening(account)

    def target(self, account: Account) -> float:
        return account.pace - self.tightening(account)


# Derived from one of the above. They stand here so that they can be pickled by name.
class FastCB(primals.FastCB, SquareCB):
    """With the same gamma."""


class FixedShare(duals.FixedShare, Hedge):
    """At the rate for S switches."""


class Linear(oracles.Linear, Uncentred):
    """Vovk-Azoury-Warmuth on the outcomes as they come."""


class OnlineGradientDescent(oracles.OnlineGradientDescent, Uncentred):
    """Gradient descent on the outcomes as they come."""


VERSIONS = {
    kind.__bases__[0]: kind
    for kinds in (
        (SquareCB, FastCB, Hedge, FixedShare, Gradient, MLP, Linear, OnlineGradientDescent),
        (Budget, Paced, HardStop, Strict),
    )
    for kind in kinds
}


def version_of(part: Any) -> Any:
    """What stands in for the class `part`. A user's subclass gets the textbook base beneath it."""
    for base in getattr(part, "__mro__", ()):
        if base in VERSIONS:
            return (
                VERSIONS[base] if base is part else type(part.__name__, (part, VERSIONS[base]), {})
            )
    return part


def eta(theory: Theory, budget: budgets.Budget) -> float:
    """Theorem `thm:main-BwK` under a hard stop, `thm:zero` for zero violation, else `thm:main`."""
    if isinstance(budget, budgets.Strict):
        return 4 / theory.known_margin()
    return 1.0 if isinstance(budget, budgets.HardStop) else theory.eta
