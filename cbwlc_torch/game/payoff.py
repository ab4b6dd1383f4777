"""The Lagrangian at fixed prices: the paper's equation `eq:Lag-t`.

    L = reward / reward_unit + eta sum_i lambda_i (target_i - sign_i use_i) / unit_i

With target_i = sign_i B_i/T and unit_i = B_i/T, that is the paper's form. It is linear in the
outcomes, so it is kept multiplied out, as `slopes` and a `constant`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets import Budget
from cbwlc_torch.budgets.ledger import Ledger
from cbwlc_torch.core.moments import ROUNDS_TO_JUDGE
from cbwlc_torch.core.parts import Setup, tensor_like
from cbwlc_torch.duals import Dual


@dataclass(frozen=True)
class Payoff:
    """L = outcomes @ slopes + constant. The lists run over limits, except `slopes`."""

    weights: list[float]  # lambda
    targets: list[float]
    units: list[float]
    prices: list[float]  # in reward, for one unit of the limit's resource
    slopes: list[float]  # for each outcome
    constant: float
    lowest: float  # the range of L
    highest: float
    usual: float  # the reward's centre, in its unit
    by_arm: list[float]  # added to each arm's estimate, for `Budget.use_correction`; or empty

    is_robust: ClassVar[bool] = True  # whether outliers and luck in use are kept from the prices

    @classmethod
    def of(cls, setup: Setup, dual: Dual, budget: Budget) -> "Payoff":
        """At the `dual`'s present weights, and the targets that the `budget` now sets."""
        accounts, unit = budget.accounts, cls.objective_unit(budget.ledger)
        weights = dual.weights().tolist()[:-1]  # the last is time, whose slack is always 0
        targets, units = list(map(budget.target, accounts)), list(map(budget.unit, accounts))
        prices = [unit * setup.eta * w / u for w, u in zip(weights, units, strict=True)]
        discount = budget.price_discount(prices)
        prices = [discount * price for price in prices]
        slopes, constant = [weight / unit for weight in setup.problem.weights], 0.0
        by_arm = np.zeros(len(setup.problem.arms) * cls.is_robust)
        for account, price, target in zip(accounts, prices, targets, strict=True):
            slopes[account.column] -= account.sign * price / unit
            constant += price / unit * target
            if len(by_arm):
                by_arm -= price / unit * budget.use_correction(account)
        ledger = budget.ledger
        centre = ledger.measures.centre[0] if ledger.observed else sum(ledger.range(0)) / 2
        if setup.problem.objective:
            centre = ledger.measures.centre @ np.array(setup.problem.weights)
        levels = *cls.extent(setup.eta, budget, slopes, constant), float(centre) / unit
        return cls(weights, targets, units, prices, slopes, constant, *levels, by_arm.tolist())

    @classmethod
    def objective_unit(cls, ledger: Ledger) -> float:
        """The deviation of what is maximised, as if its outcomes were independent."""
        if not ledger.problem.objective:
            return cls.reward_unit(ledger)
        spreads = [cls.reward_unit(ledger), *ledger.measures.spread[1:].tolist()]
        return math.hypot(*np.multiply(spreads, ledger.problem.weights)) or 1.0

    @staticmethod
    def reward_unit(ledger: Ledger) -> float:
        """The reward's deviation. Its range would make rare rewards look like no reward at all."""
        seen, spread, span = ledger.measures, ledger.spread(0), ledger.problem.reward.span
        usual, tried = seen.count[:, 0].argmax(), seen.count[:, 0] > 0
        if spread and not seen.scatter[usual, 0]:
            # Rounds of an arm that never varies would shrink the unit, until one unlucky round of
            # another arm looked like proof against it.
            spread = max(spread, float(seen.mean[tried, 0].std()) * 2**0.5)
            if seen.count[:, 0].sum() - seen.count[usual, 0] < ROUNDS_TO_JUDGE:
                spread = max(spread, (span or 0) / 2)
        return spread or span or 1.0

    @staticmethod
    def extent(
        eta: float, budget: Budget, slopes: list[float], constant: float
    ) -> tuple[float, float]:
        """The lowest and highest L at these prices, over the outcomes' usual ranges."""
        ends = [
            [slope * end for end in budget.ledger.usual_range(m)] for m, slope in enumerate(slopes)
        ]
        return constant + sum(map(min, ends)), constant + sum(map(max, ends))

    @cached_property
    def _coefficients(self) -> Tensor:
        return torch.from_numpy(np.array(self.slopes, np.float32))

    def coefficients(self, device: torch.device) -> Tensor:
        """`slopes` as a tensor."""
        return self._coefficients.to(device)

    def by_arm_from(self, origin: float, arms: int) -> list[float]:
        """What turns `outcomes @ slopes` into each arm's score, measured from `origin`."""
        by_arm = self.by_arm + [0.0] * (arms - len(self.by_arm))  # an arm may be new
        return [self.constant - origin + own for own in by_arm]

    def offsets(self, origin: float, like: Tensor) -> Tensor:
        """The same as a tensor, for the scores `like`."""
        key = origin, like.shape[1], like.device
        if key not in self._offsets:
            self._offsets[key] = tensor_like(like, self.by_arm_from(origin, like.shape[1]))
        return self._offsets[key]

    @cached_property
    def _offsets(self) -> dict[object, Tensor]:
        return {}

    def __call__(self, outcomes: Tensor) -> Tensor:
        """The realised L of `outcomes` [n, M]."""
        return outcomes @ outcomes.new_tensor(self.slopes) + self.constant

    def on_unit_scale(self, outcomes: Tensor) -> Tensor:
        """L of `outcomes` [n, M], scaled to [0, 1] as adversarial bandit algorithms need it."""
        return ((self(outcomes) - self.lowest) / ((self.highest - self.lowest) or 1.0)).clamp_(0, 1)

    def slack(self, used: list[float], rounds: int) -> list[float]:
        """Each limit's slack, summed over `rounds` rounds whose signed use came to `used`."""
        parts = zip(self.targets, used, self.units, strict=True)
        return [(rounds * target - use) / unit for target, use, unit in parts]
