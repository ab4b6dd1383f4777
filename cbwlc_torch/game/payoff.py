"""The Lagrangian at fixed prices: the paper's equation `eq:Lag-t`.

    L = reward / reward_unit + eta sum_i lambda_i (target_i - sign_i use_i) / unit_i

With target_i = sign_i B_i/T and unit_i = B_i/T, that is the paper's form.
"""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets import Budget
from cbwlc_torch.core.parts import Setup, tensor_like
from cbwlc_torch.duals import Dual
from cbwlc_torch.oracles.means import ROUNDS_TO_JUDGE


def reward_unit(setup: Setup, budget: Budget) -> float:
    """The paper's rewards span [0, 1]. Rare rewards need their own typical size instead."""
    if setup.theory:
        setup.problem.reward.known_range("preset=paper")
        return setup.problem.reward.span or 1.0
    seen, spread = budget.ledger.measures, budget.ledger.spread(0)
    usual, tried = seen.count[:, 0].argmax(), seen.count[:, 0] > 0
    if spread and not seen.scatter[usual, 0]:
        # Rounds of an arm that never varies would shrink the unit, until one unlucky round of
        # another arm looked like proof against it.
        spread = max(spread, float(seen.mean[tried, 0].std()) * 2**0.5)
        if seen.count[:, 0].sum() - seen.count[usual, 0] < ROUNDS_TO_JUDGE:
            spread = max(spread, (setup.problem.reward.span or 0) / 2)
    return spread or setup.problem.reward.span or 1.0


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

    @classmethod
    def of(cls, setup: Setup, dual: Dual, budget: Budget) -> "Payoff":
        accounts, unit = budget.accounts, reward_unit(setup, budget)
        weights = dual.weights().tolist()[:-1]
        targets, units = list(map(budget.target, accounts)), list(map(budget.unit, accounts))
        prices = [unit * setup.eta * w / u for w, u in zip(weights, units, strict=True)]
        discount = budget.price_discount(prices)
        prices = [discount * price for price in prices]
        slopes, constant = [1 / unit] + [0.0] * len(setup.problem.resources), 0.0
        for account, price, target in zip(accounts, prices, targets, strict=True):
            slopes[account.column] -= account.sign * price / unit
            constant += price / unit * target

        range_of = budget.ledger.range if setup.theory else budget.ledger.usual_range
        ranges = list(map(range_of, range(len(slopes))))
        if setup.theory:  # one range for all prices, as the theorems' primals assume
            slacks = [0.0] + [
                (target - account.sign * use) / limit_unit
                for account, target, limit_unit in zip(accounts, targets, units, strict=True)
                for use in ranges[account.column]
            ]
            lowest = ranges[0][0] / unit + setup.eta * min(slacks)
            highest = ranges[0][1] / unit + setup.eta * max(slacks)
        else:
            ends = [(s * low, s * high) for s, (low, high) in zip(slopes, ranges, strict=True)]
            lowest, highest = constant + sum(map(min, ends)), constant + sum(map(max, ends))
        centre = budget.ledger.measures.centre[0] if budget.ledger.observed else sum(ranges[0]) / 2
        usual = float(centre) / unit
        by_arm = np.zeros(0 if setup.theory else len(setup.problem.arms))
        for account, price in zip(accounts, prices, strict=True) if len(by_arm) else ():
            by_arm -= price / unit * budget.use_correction(account)
        ends_and_centre = lowest, highest, usual
        return cls(
            weights, targets, units, prices, slopes, constant, *ends_and_centre, by_arm.tolist()
        )

    @cached_property
    def _coefficients(self) -> Tensor:
        return torch.from_numpy(np.array(self.slopes, np.float32))

    def coefficients(self, device: torch.device) -> Tensor:
        return self._coefficients.to(device)

    def offsets(self, origin: float, like: Tensor) -> Tensor:
        """What turns `outcomes @ slopes` into each arm's score, measured from `origin`."""
        key = origin, like.shape[1], like.device
        if key not in self._offsets:
            by_arm = self.by_arm + [0.0] * (like.shape[1] - len(self.by_arm))  # an arm may be new
            offsets = [self.constant - origin + a for a in by_arm]
            self._offsets[key] = tensor_like(like, offsets)
        return self._offsets[key]

    @cached_property
    def _offsets(self) -> dict[object, Tensor]:
        return {}

    def __call__(self, outcomes: Tensor) -> Tensor:
        return outcomes @ outcomes.new_tensor(self.slopes) + self.constant

    def on_unit_scale(self, outcomes: Tensor) -> Tensor:
        return ((self(outcomes) - self.lowest) / ((self.highest - self.lowest) or 1.0)).clamp_(0, 1)

    def slack(self, used: list[float], rounds: int) -> list[float]:
        """Each limit's slack, summed over `rounds` rounds whose signed use came to `used`."""
        parts = zip(self.targets, used, self.units, strict=True)
        return [(rounds * target - use) / unit for target, use, unit in parts]

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)
