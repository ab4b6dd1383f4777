"""Limits that hold for each group, such as a region, a customer or a campaign.

A group may have only a few rounds, too few for a dual of its own to find a price. So the price is
read off a demand curve: what the recent contexts would have used at each price, by the model.

Groups come as [n, 1], one for each request, or as [n, K], one for each of its candidates.
"""

import functools
import hashlib
import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.balance import Window
from cbwlc_torch.budgets.base import Budget
from cbwlc_torch.budgets.demand import PRICES, demands, neighbours
from cbwlc_torch.budgets.guard import HardGuard, bar, with_known
from cbwlc_torch.budgets.states import ROUNDING
from cbwlc_torch.core.limits import MOST_GROUPS, GroupLimit, group_name
from cbwlc_torch.core.names import fold
from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.errors import CbwlcError

SHARED_ROUNDS = 10  # until a group has had this many rounds, its curve is mostly that of all
SHARED_CURVES = 256  # for requests' groups in a live bandit, which may meet any number
MOST_CAMPAIGNS = 30_000  # with a curve of their own, in a live bandit
WILDEST = 10  # units of use that one campaign's round can add to what the others go by
RIVALS_FADING = 4  # a round counts by this power of its number, where groups compete
SURE_DEVIATIONS = 3  # of a group's rounds to come
RISK_DEVIATIONS = 2  # of an arm's learned use, that must fit beside the expected use


class Counted(NamedTuple):
    """A live request's groups under one limit, with their counters; and how many there are."""

    names: Sequence[str]
    rounds: Sequence[int]
    use: Sequence[float]
    groups: int


@functools.lru_cache(2**14)
def _digest(name: str) -> str:
    return hashlib.blake2b(name.encode(errors="replace"), digest_size=8).hexdigest()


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

    ARRAYS = ("rounds", "loads", "curves", "weights", "arrivals")

    def __init__(self, setup: Setup, limit: GroupLimit, is_hard: bool) -> None:
        super().__init__(setup)
        self.limit, self.is_hard = limit, is_hard
        self.column, self.by_candidate = (
            setup.problem.column(limit),
            setup.problem.is_by_candidate(limit),
        )
        self.resource = setup.problem.outcomes[self.column]
        self.guard = HardGuard(setup.problem, [self.column], "A hard stop") if is_hard else None
        self.numbers: dict[str, int] = {}
        self.rounds, self.loads = np.zeros(0), np.zeros(0)  # the load is the signed use
        self.bounds = np.zeros(0)
        # Summed signed use at each price, in which later rounds weigh more, as the model is better.
        self.curves, self.weights = np.zeros((0, len(PRICES))), np.zeros(0)
        self.pooled = np.zeros(len(PRICES) + 1)  # all groups' curves, and last their weights
        # The weight of all rounds so far, and what that was when each group first came.
        self.elapsed, self.arrivals = 0.0, np.zeros(0)
        self.is_live = False  # then it keeps no group's name
        self._asking: Counted | None = None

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

    def _weight(self, window: Window) -> float:
        """Of the present round. Campaigns' prices all depend on each other, so old demand soon
        says little."""
        return (window.rounds + 1.0) ** (RIVALS_FADING if self.by_candidate else 1)

    def _clear(self, size: int) -> None:
        self.numbers = {}
        for key in (*self.ARRAYS, "bounds"):
            setattr(self, key, np.zeros((size, *getattr(self, key).shape[1:])))

    def go_live(self) -> None:
        """A run's groups stand by name, and a live bandit may keep none."""
        if not self.is_live and (self.numbers or len(self.rounds) != SHARED_CURVES):
            self._clear(SHARED_CURVES)
        self.is_live = True

    def _live_number(self, name: str) -> int:
        """Requests' groups share a few demand curves by their hash. A campaign has its own."""
        if not self.by_candidate:
            return zlib.crc32(name.encode(errors="replace")) % SHARED_CURVES
        return self.numbers.setdefault(_digest(name), len(self.numbers))

    def _forget_the_rarest(self) -> None:
        """Half of the campaigns: those that have lately been on offer least."""
        names = list(self.numbers)
        kept = np.argsort(-self.weights[: len(names)])[: MOST_CAMPAIGNS // 2]
        self.numbers = {names[old]: new for new, old in enumerate(kept)}
        for key in (*self.ARRAYS, "bounds"):
            setattr(self, key, getattr(self, key)[kept])

    def go_by(self, counted: Counted) -> list[int]:
        """Read a request's counters from a live bandit's books. Returns its groups' numbers."""
        if len(self.numbers) > MOST_CAMPAIGNS:
            self._forget_the_rarest()
        numbers, self._asking = list(map(self._live_number, counted.names)), counted
        if len(self.numbers) > len(self.rounds):
            self._grow(2 * len(self.numbers))
        self.rounds[numbers] = counted.rounds
        self.loads[numbers] = self.limit.sign * np.array(counted.use)
        self.bounds[numbers] = list(map(self.limit.bound_for, counted.names))
        return numbers

    def own_part(self, groups: np.ndarray) -> np.ndarray:
        """[n, 1] or [n, K], from this limit's place in `Request.groups`."""
        groups = groups.reshape(len(groups), -1)
        return groups if self.by_candidate else groups[:, :1]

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
        """The rounds in which it is on offer, from this one on: as expected, and at the least."""
        if not self.by_candidate:
            groups = self._asking.groups if self._asking else int(np.count_nonzero(self.rounds))
            return rounds_to_come(self.rounds[group], groups, window)
        # Its share of the rounds since it came. The first of those counts as any group's would.
        weight, seen = self._weight(window), self.weights[group]
        usual = (self.pooled[-1] + weight) / (self.elapsed + weight) / max(len(self.numbers), 1)
        since = np.where(seen > 0, self.elapsed - self.arrivals[group], 0)
        share = np.minimum(1, np.maximum(seen, weight) / (since + weight / usual))
        later = share * (window.rounds_left - 1)
        return 1 + later, 1 + np.maximum(later - SURE_DEVIATIONS * np.sqrt(later), 0)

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
        elif self.by_candidate:  # it can always be passed over, and a floor is kept by its price
            room = self._left(group, 1, window.horizon).clip(0 if self.limit.sign > 0 else np.inf)
        else:  # what a frugal finish would leave, however many rounds the group has to come
            growth = self.allowance(group, 1, 1) if self.limit.is_mean else 0.0
            frugal = np.where(offered, expected, np.inf).min(1).mean()
            rooms = (
                self._left(group, n, window.horizon) - frugal * (n - 1)
                for n in self._to_come(group, window)
            )
            room = np.minimum(*rooms)
        room = room + ROUNDING * abs(self.bounds[group])
        if len(group) > 1 and not self.by_candidate:  # a game takes those one round at a time
            most = np.maximum(0.0, use.numpy()[offered].max() - growth)
            room -= _earlier_in_block(group[:, 0])[:, None] * most

        def lacking(row: int) -> str:
            if self.by_candidate:
                return f"what its group has left of '{self.limit}'"
            name = self._asking.names[0] if self._asking else list(self.numbers)[group[row, 0]]
            return f"what {group_name(name)} has left of '{self.limit}'"

        overshoot = use - torch.from_numpy(room.clip(0 if self.is_hard else -np.inf))
        return bar(overshoot.relu_(), available, lacking if self.is_hard else None)

    def _unit(self, use: np.ndarray, budget: Budget) -> float:
        """How far the use of two arms differs. Outside a campaign, all use nothing of its bound."""
        ledger = budget.ledger
        level = ledger.measures.centre[self.column] * self.by_candidate
        return math.hypot(ledger.spread(self.column), level) or float(np.ptp(use)) or 1.0

    def note(
        self,
        scores: np.ndarray,
        rivals: np.ndarray,
        use: np.ndarray,
        group: np.ndarray,
        budget: Budget,
    ) -> None:
        """Add these rounds to the demand curves. The arguments are as for `demands`."""
        unit, weight = self._unit(use, budget), self._weight(budget.window(self.limit))
        groups, found = demands(scores, use / unit, np.broadcast_to(group, use.shape), rivals)
        self.arrivals[groups[self.weights[groups] == 0]] = self.elapsed
        self.elapsed += weight * len(use)
        if len(use) == 1:  # no group comes twice, and this is several times as fast
            self.curves[groups] += weight * unit * found
        else:
            np.add.at(self.curves, groups, weight * unit * found)
        np.add.at(self.weights, groups, weight)
        found = found.clip(-WILDEST, WILDEST) if self.by_candidate else found
        self.pooled += weight * np.append(unit * found.sum(0), len(groups))

    def charges(self, use: np.ndarray, group: np.ndarray, budget: Budget) -> np.ndarray:
        """What to take off the scores [n, K], so that each group is expected to meet its target."""
        window = budget.window(self.limit)
        shared = SHARED_ROUNDS * self._weight(window)
        curve = self.curves[group] + shared * self.pooled[:-1] / max(self.pooled[-1], 1)
        curve /= (self.weights[group] + shared)[..., None]
        to_come = self._to_come(group, window)[self.by_candidate]
        target = (self._left(group, to_come, window.horizon) / to_come).clip(-1e30, 1e30)
        low, high, weight = neighbours(curve, target)
        if self.by_candidate:
            return (high + weight * (low - high)) / self._unit(use, budget) * use  # type: ignore[no-any-return]
        # Drawing one of the two prices meets the target on average, even where all of a group's
        # requests would switch arms at the same price.
        coin = torch.rand(len(group), 1, generator=self.generator, dtype=torch.float32).numpy()
        price = np.where(coin < weight, low, high) / self._unit(use, budget)
        return price * (use - target.clip(use.min(1, keepdims=True), use.max(1, keepdims=True)))  # type: ignore[no-any-return]

    def standing(self, horizon: float) -> dict[str, Any]:
        """In the bound's own terms: the group that is worst off, and how many break the limit."""
        limit = self.limit
        is_owed = self.by_candidate and limit.sign < 0  # also to a group that was never chosen
        active = np.flatnonzero(((self.rounds > 0) | is_owed) & np.isfinite(self.bounds))
        bounds = limit.sign * self.allowance(active, 1, max(horizon, 1))
        used = limit.sign * self.loads[active] / (self.rounds[active] if limit.is_mean else 1)
        misses = limit.sign * (used - bounds)
        sizes = np.where(bounds == 0, math.sqrt(ROUNDING), abs(bounds))
        worst = int((misses / sizes).argmax()) if len(active) else None
        return {
            "bound": limit.least_bound if worst is None else float(bounds[worst]),
            "used": 0.0 if worst is None else float(used[worst]) + 0.0,  # never -0
            "group": None if worst is None else list(self.numbers)[active[worst]],
            "groups": len(active) if is_owed else int(np.count_nonzero(self.rounds)),
            "groups_broken": int((misses > ROUNDING * sizes).sum()),
        }

    def get_extra_state(self) -> dict[str, Any]:
        arrays = {key: torch.tensor(getattr(self, key)) for key in (*self.ARRAYS, "pooled")}
        own = {"names": list(self.numbers), "elapsed": self.elapsed, "is_live": self.is_live}
        return super().get_extra_state() | arrays | own

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        state = {"arrivals": 0 * state["weights"], "elapsed": 0.0, "is_live": False} | state
        self.elapsed, self.is_live = state["elapsed"], state["is_live"]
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
        if self.is_live:
            self.numbers = {name: number for number, name in enumerate(names)}
        else:
            self.number(names)
