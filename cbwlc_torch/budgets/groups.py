"""Limits that hold for each group, such as a region or a customer.

A group may have only a few rounds, too few for a dual of its own to find a price. So the price is
read off a demand curve: what the recent contexts would have used at each price, by the model.
"""

import math
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.balance import Window
from cbwlc_torch.budgets.base import Budget
from cbwlc_torch.budgets.guard import HardGuard, bar, with_known
from cbwlc_torch.budgets.states import ROUNDING
from cbwlc_torch.core.limits import MOST_GROUPS, GroupLimit, group_name
from cbwlc_torch.core.names import fold
from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.errors import CbwlcError

# The prices on the demand curve, in standard deviations of reward for one deviation of use.
PRICES = np.append(0, np.geomspace(2.0**-7, 2.0**7, 29))
SHARED_ROUNDS = 10  # until a group has had this many rounds, its curve is mostly that of all
SHARED_CURVES = 256  # in a live bandit, which may meet any number of groups
SURE_DEVIATIONS = 3  # of a group's rounds to come
RISK_DEVIATIONS = 2  # of an arm's learned use, that must fit beside the expected use


def _earlier_in_block(group: np.ndarray) -> np.ndarray:
    """For each row, how many rows before it are in its group."""
    order = group.argsort(kind="stable")
    places = np.empty(len(group))
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places


def rounds_to_come(own: Any, groups: int, window: Window) -> tuple[Any, Any]:
    """A group's rounds from this one on, as expected and at the least, after its `own` so far.

    The group's share of the traffic so far overstates its future, since new groups keep coming. So
    its count is discounted as in Kneser-Ney smoothing: by 1 while no group has come twice, and by
    next to nothing once a few groups have had many rounds.

    >>> rounds_to_come(0, 99, Window(99, 1000, 1000, [], [], []))[0]  # each user came once
    np.float64(1.0)
    """
    rounds, groups = window.rounds + 1, groups + (own == 0)
    evidence = own + 1 - groups / np.maximum(2 * rounds - groups, groups)
    rest = (window.rounds_left - 1) / rounds
    later = evidence * rest
    least = np.maximum(later - SURE_DEVIATIONS * np.sqrt(later * (1 + rest)), 0)
    return 1 + later, 1 + least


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
        self.bounds = np.zeros(0)
        # Summed signed use at each price, in which later rounds weigh more, as the model is better.
        self.curves, self.weights = np.zeros((0, len(PRICES))), np.zeros(0)
        self.pooled = np.zeros(len(PRICES) + 1)  # all groups' curves, and last their weights
        self._asking: tuple[str, int] | None = None  # a group's name, and how many there are

    def _grow(self, size: int) -> None:
        for key in (*self.ARRAYS, "bounds") if size > len(self.rounds) else ():
            array = getattr(self, key)
            more = np.zeros((size - len(array), *array.shape[1:]))
            setattr(self, key, np.concatenate([array, more]))

    def number(self, names: Iterable[str]) -> list[int]:
        """Each name's number. A new name opens a group."""
        numbers = []
        for name in (names := list(names)):
            if name not in self.numbers and len(self.numbers) >= MOST_GROUPS:
                raise CbwlcError(f"'{self.limit}' has reached its {MOST_GROUPS:,} groups.")
            numbers.append(self.numbers.setdefault(name, len(self.numbers)))
        self._grow(len(self.numbers))
        self.bounds[numbers] = list(map(self.limit.bound_for, names))
        return numbers

    def go_by(self, name: str, rounds: int, use: float, groups: int) -> int:
        """Read one group's counter, among so many `groups`, from a live bandit's books.

        Returns the number by which it goes for this request. No name is kept, so groups
        share a few demand curves by their hash.
        """
        if self.numbers or len(self.rounds) != SHARED_CURVES:
            self.numbers = {}
            for key in (*self.ARRAYS, "bounds"):
                setattr(self, key, np.zeros((SHARED_CURVES, *getattr(self, key).shape[1:])))
        number = zlib.crc32(name.encode(errors="replace")) % SHARED_CURVES
        self.rounds[number], self.loads[number] = rounds, self.limit.sign * use
        self.bounds[number], self._asking = self.limit.bound_for(name), (name, groups)
        return number

    def enter(self, group: Any, use: Any, rounds: int = 1) -> None:
        """Add `use` and `rounds` to each entry of `group`."""
        np.add.at(self.rounds, group, rounds)
        np.add.at(self.loads, group, self.limit.sign * use)

    def allowance(self, group: Any, rounds: Any, horizon: float) -> Any:
        """For a `group` that has this many `rounds`, when all groups together have `horizon`."""
        limit, whole = self.limit, self.problem.budget_rounds
        scale = rounds if limit.is_mean else horizon / (whole or horizon)
        return limit.sign * self.bounds[group] * scale

    def _to_come(self, group: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
        groups = self._asking[1] if self._asking else int(np.count_nonzero(self.rounds))
        return rounds_to_come(self.rounds[group], groups, window)

    def _left(self, group: np.ndarray, to_come: Any, horizon: float) -> np.ndarray:
        return self.allowance(group, self.rounds[group] + to_come, horizon) - self.loads[group]  # type: ignore[no-any-return]

    def expected_use(self, predicted: Tensor, known: Tensor | None) -> np.ndarray:
        """Signed use [n, K]: as predicted, listed or `known`."""
        use = predicted[..., self.column].double().cpu()
        if self.resource.prices:
            use = use.new_tensor(self.resource.prices).expand_as(use)
        return (self.limit.sign * with_known(use, known, self.column)).numpy()

    def _risky_use(self, expected: np.ndarray, budget: Budget) -> np.ndarray:
        """The signed use to allow for: the worst case, or some deviations above the expected."""
        if self.guard:
            return np.broadcast_to(self.guard.worst(budget.balance), expected.shape).copy()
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
        window, growth = budget.window(self.limit), 0.0
        if self.is_hard:
            room = self._left(group, 1, max(window.sure, 1))
        else:  # what a frugal finish would leave, however many rounds the group has to come
            growth = self.allowance(group, 1, 1) if self.limit.is_mean else 0.0
            frugal = np.where(offered, expected, np.inf).min(1).mean()
            rooms = (
                self._left(group, n, window.horizon) - frugal * (n - 1)
                for n in self._to_come(group, window)
            )
            room = np.minimum(*rooms)
        room = room + ROUNDING * abs(self.bounds[group])
        room -= _earlier_in_block(group) * np.maximum(0.0, use.numpy()[offered].max() - growth)

        def lacking(row: int) -> str:
            name = self._asking[0] if self._asking else list(self.numbers)[group[row]]
            return f"what {group_name(name)} has left of '{self.limit}'"

        overshoot = use - torch.from_numpy(room.clip(0 if self.is_hard else -np.inf))[:, None]
        return bar(overshoot.relu_(), available, lacking if self.is_hard else None)

    def charges(self, scores: Tensor, use: np.ndarray, group: np.ndarray, budget: Budget) -> Tensor:
        """What to take off `scores` [n, K], so that each group is expected to meet its target."""
        spread = budget.ledger.spread(self.column) or float(np.ptp(use)) or 1.0
        values = scores.double().cpu().numpy()
        picks = np.stack([(values - price / spread * use).argmax(1) for price in PRICES], 1)
        window = budget.window(self.limit)
        weight, demand = window.rounds + 1.0, np.take_along_axis(use, picks, 1)
        np.add.at(self.curves, group, weight * demand)
        np.add.at(self.weights, group, weight)
        self.pooled += weight * np.append(demand.sum(0), len(group))
        shared = SHARED_ROUNDS * weight
        curve = self.curves[group] + shared * self.pooled[:-1] / self.pooled[-1]
        curve /= (self.weights[group] + shared)[:, None]

        to_come = self._to_come(group, window)[0]
        target = (self._left(group, to_come, window.horizon) / to_come).clip(None, 1e30)
        # The target lies between the use at two neighbouring prices. Drawing one of them at random
        # meets it on average, even where all rows would switch arms at the same price.
        high = (curve > target[:, None]).sum(1).clip(0, len(PRICES) - 1)
        low, rows = (high - 1).clip(0), np.arange(len(group))
        chance = (target - curve[rows, high]) / (curve[rows, low] - curve[rows, high] + 1e-200)
        coin = torch.rand(len(group), generator=self.generator, dtype=torch.float32).numpy()
        price = PRICES[np.where(coin < chance, low, high)] / spread
        centre = target.clip(use.min(1), use.max(1))
        return scores.new_tensor(price[:, None] * (use - centre[:, None]))

    def standing(self, horizon: float) -> dict[str, Any]:
        """In the bound's own terms: the group that is worst off, and how many break the limit."""
        limit, active = self.limit, np.flatnonzero((self.rounds > 0) & np.isfinite(self.bounds))
        bounds = limit.sign * self.allowance(active, 1, max(horizon, 1))
        used = limit.sign * self.loads[active] / (self.rounds[active] if limit.is_mean else 1)
        misses = limit.sign * (used - bounds)
        sizes = np.where(bounds == 0, math.sqrt(ROUNDING), abs(bounds))
        worst = int((misses / sizes).argmax()) if len(active) else None
        return {
            "bound": limit.least_bound if worst is None else float(bounds[worst]),
            "used": 0.0 if worst is None else float(used[worst]),
            "group": None if worst is None else list(self.numbers)[active[worst]],
            "groups": int(np.count_nonzero(self.rounds)),
            "groups_broken": int((misses > ROUNDING * sizes).sum()),
        }

    def get_extra_state(self) -> dict[str, Any]:
        arrays = {key: torch.tensor(getattr(self, key)) for key in (*self.ARRAYS, "pooled")}
        return super().get_extra_state() | arrays | {"names": list(self.numbers)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        stored = {key: state[key].cpu().numpy().copy() for key in self.ARRAYS}
        names = state["names"]
        if "pooled" in state:
            self.pooled = state["pooled"].cpu().numpy().copy()
        else:  # before format 5, which took the spellings of a name for one group
            self.pooled = np.append(stored["curves"].sum(0), stored["weights"].sum())
            rows = {name: row for row, name in enumerate(names)}
            names = list(self.numbers) or names
            taken = [rows.get(fold(name), rows.get("", 0)) for name in names]
            stored = {key: array[taken] for key, array in stored.items()}
        for key, array in stored.items():
            setattr(self, key, array)
        self.numbers, self.bounds = {}, np.zeros(len(self.rounds))
        self.number(names)
