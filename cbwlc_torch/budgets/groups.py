"""Limits that hold for each group, such as a region or a customer.

A group may have only a few rounds, too few for a dual of its own to find a price. So the price is
read off a demand curve: what the recent contexts would have used at each price, by the model.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.base import ROUNDING, Budget
from cbwlc_torch.budgets.guard import HardGuard, bar, with_known
from cbwlc_torch.core.limits import MOST_GROUPS, GroupLimit, group_name
from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.errors import CbwlcError

# The prices on the demand curve, in standard deviations of reward for one deviation of use.
PRICES = np.append(0, np.geomspace(2.0**-7, 2.0**7, 29))
SHARED_ROUNDS = 10  # until a group has had this many rounds, its curve is mostly that of all
SURE_DEVIATIONS = 3  # of a group's rounds to come
RISK_DEVIATIONS = 2  # of an arm's learned use, that must fit beside the expected use


def _earlier_in_block(group: np.ndarray) -> np.ndarray:
    """For each row, how many rows before it are in its group."""
    order = group.argsort(kind="stable")
    places = np.empty(len(group))
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places


class GroupBooks(Part):
    """The books and prices of one `limit` with `per`, which must hold for sure if `is_hard`.

    Groups are numbered as they are first named.
    """

    ARRAYS = ("rounds", "loads", "curves", "weights")

    def __init__(self, setup: Setup, limit: GroupLimit, is_hard: bool) -> None:
        super().__init__(setup)
        self.limit, self.is_hard = limit, is_hard
        self.column = setup.problem.column(limit)
        self.resource = setup.problem.outcomes[self.column]
        self.guard = HardGuard(setup.problem, [self.column], "A hard stop") if is_hard else None
        self.numbers: dict[str, int] = {}
        self.rounds, self.loads = np.zeros(0), np.zeros(0)  # the load is the signed use
        # Summed signed use at each price, in which later rounds weigh more, as the model is better.
        self.curves, self.weights = np.zeros((0, len(PRICES))), np.zeros(0)

    def number(self, names: Iterable[str]) -> list[int]:
        """Each name's number. A new name opens a group."""
        numbers = []
        for name in names:
            if name not in self.numbers and len(self.numbers) >= MOST_GROUPS:
                raise CbwlcError(f"'{self.limit}' has reached its {MOST_GROUPS:,} groups.")
            numbers.append(self.numbers.setdefault(name, len(self.numbers)))
        if more := len(self.numbers) - len(self.rounds):
            for key in self.ARRAYS:
                array = getattr(self, key)
                setattr(self, key, np.concatenate([array, np.zeros((more, *array.shape[1:]))]))
        return numbers

    def enter(self, group: Any, use: Any, rounds: int = 1) -> None:
        """Add `use` and `rounds` to each entry of `group`."""
        np.add.at(self.rounds, group, rounds)
        np.add.at(self.loads, group, self.limit.sign * use)

    def allowance(self, rounds: Any, horizon: float) -> Any:
        """For a group that has this many `rounds`, when all groups together have `horizon`."""
        limit, whole = self.limit, self.problem.budget_rounds
        return (
            limit.sign * limit.bound * (rounds if limit.is_mean else horizon / (whole or horizon))
        )

    def _to_come(self, group: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """A group's rounds from this one on: as expected, and at the least."""
        evidence = self.rounds[group] + 2  # with this round, and one that all groups start with
        later = evidence / (budget.ledger.rounds + 1 + len(self.rounds)) * (budget.rounds_left - 1)
        deviation = np.sqrt(later * (1 + later / evidence))
        return 1 + later, 1 + (later - SURE_DEVIATIONS * deviation).clip(0)

    def _left(self, group: np.ndarray, to_come: Any, horizon: float) -> np.ndarray:
        return self.allowance(self.rounds[group] + to_come, horizon) - self.loads[group]  # type: ignore[no-any-return]

    def expected_use(self, predicted: Tensor, known: Tensor | None) -> np.ndarray:
        """Signed use [n, K]: as predicted, listed or `known`."""
        use = predicted[..., self.column].double().cpu()
        if self.resource.prices:
            use = use.new_tensor(self.resource.prices).expand_as(use)
        return (self.limit.sign * with_known(use, known, self.column)).numpy()

    def _risky_use(self, expected: np.ndarray, budget: Budget) -> np.ndarray:
        """The signed use to allow for: the worst case, or some deviations above the expected."""
        if self.guard:
            return np.tile(self.guard.worst(budget.ledger), (len(expected), 1))
        if self.resource.prices:
            return expected
        seen, column = budget.ledger.measures, self.column
        most = seen.high[:, column] if self.limit.sign > 0 else -seen.low[:, column]
        deviation = np.sqrt(seen.scatter[:, column] / np.maximum(seen.count[:, column], 1))
        return np.maximum(expected, np.minimum(expected + RISK_DEVIATIONS * deviation, most))  # type: ignore[no-any-return]

    def screen(
        self,
        expected: np.ndarray,
        available: Tensor,
        known: Tensor | None,
        group: np.ndarray,
        budget: Budget,
    ) -> Tensor:
        """The arms that leave each row's group able to keep its limit, or else come nearest."""
        risky = torch.from_numpy(self._risky_use(expected, budget))
        use, offered = (
            with_known(risky, known, self.column, self.limit.sign),
            available.cpu().numpy(),
        )
        if self.is_hard:
            room, growth = self._left(group, 1, max(budget.sure_horizon, 1)), 0.0
        else:  # what a frugal finish would leave, however many rounds the group has to come
            growth = self.allowance(1, 1) * self.limit.is_mean
            frugal = np.where(offered, expected, np.inf).min(1).mean()
            rooms = (
                self._left(group, n, budget.horizon) - frugal * (n - 1)
                for n in self._to_come(group, budget)
            )
            room = np.minimum(*rooms)
        room = room + ROUNDING * abs(self.limit.bound)
        room -= _earlier_in_block(group) * max(0.0, use.numpy()[offered].max() - growth)

        def lacking(row: int) -> str:
            return f"what {group_name(list(self.numbers)[group[row]])} has left of '{self.limit}'"

        overshoot = use - torch.from_numpy(room.clip(0 if self.is_hard else -np.inf))[:, None]
        return bar(overshoot.relu_(), available, lacking if self.is_hard else None)

    def charges(self, scores: Tensor, use: np.ndarray, group: np.ndarray, budget: Budget) -> Tensor:
        """What to take off `scores` [n, K], so that each group is expected to meet its target."""
        spread = budget.ledger.spread(self.column) or float(np.ptp(use)) or 1.0
        values = scores.double().cpu().numpy()
        picks = np.stack([(values - price / spread * use).argmax(1) for price in PRICES], 1)
        weight = budget.ledger.rounds + 1.0
        np.add.at(self.curves, group, weight * np.take_along_axis(use, picks, 1))
        np.add.at(self.weights, group, weight)
        shared = SHARED_ROUNDS * weight
        curve = self.curves[group] + shared * self.curves.sum(0) / self.weights.sum()
        curve /= (self.weights[group] + shared)[:, None]

        to_come = self._to_come(group, budget)[0]
        target = self._left(group, to_come, budget.horizon) / to_come
        # The target lies between the use at two neighbouring prices. Drawing one of them at random
        # meets it on average, even where all rows would switch arms at the same price.
        high = (curve > target[:, None]).sum(1).clip(0, len(PRICES) - 1)
        low, rows = (high - 1).clip(0), np.arange(len(group))
        chance = (target - curve[rows, high]) / (curve[rows, low] - curve[rows, high] + 1e-300)
        coin = torch.rand(len(group), generator=self.generator, dtype=torch.float32).numpy()
        price = PRICES[np.where(coin < chance, low, high)] / spread
        centre = target.clip(use.min(1), use.max(1))
        return scores.new_tensor(price[:, None] * (use - centre[:, None]))

    def standing(self, horizon: float) -> dict[str, Any]:
        """In the bound's own terms: the group that is worst off, and how many break the limit."""
        limit, active = self.limit, np.flatnonzero(self.rounds > 0)
        bound = limit.sign * self.allowance(1, max(horizon, 1))
        used = limit.sign * self.loads[active] / (self.rounds[active] if limit.is_mean else 1)
        misses = limit.sign * (used - bound)
        worst = int(misses.argmax()) if len(active) else None
        return {
            "bound": bound,
            "used": 0.0 if worst is None else float(used[worst]),
            "group": None if worst is None else list(self.numbers)[active[worst]],
            "groups": len(active),
            "groups_broken": int((misses > ROUNDING * (abs(bound) or math.sqrt(ROUNDING))).sum()),
        }

    def get_extra_state(self) -> dict[str, Any]:
        arrays = {key: torch.tensor(getattr(self, key)) for key in self.ARRAYS}
        return super().get_extra_state() | arrays | {"names": list(self.numbers)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.numbers = {name: number for number, name in enumerate(state["names"])}
        for key in self.ARRAYS:
            setattr(self, key, state[key].cpu().numpy().copy())
