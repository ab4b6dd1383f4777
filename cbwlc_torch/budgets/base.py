"""A budget keeps the books, sets each limit's target for a round, and may bar arms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import ClassVar, TypeVar

import numpy as np
from torch import Tensor

from cbwlc_torch.budgets.balance import Balance, Window
from cbwlc_torch.budgets.guard import HardGuard, with_known
from cbwlc_torch.budgets.ledger import Ledger
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.moments import LARGEST_SURPRISE, Found
from cbwlc_torch.core.parts import Part, Setup

AnyBudget = TypeVar("AnyBudget", bound="Budget")


@dataclass(frozen=True)
class Account:
    """A limit with its sign folded in, so that every limit reads: sign * use <= allowance."""

    limit: Limit
    column: int
    sign: int
    pace: float  # the allowance for one round
    width: float  # from this limit to the one on the resource's other side, per round
    unit: float | None  # the paper's B/T, unless the bound is zero
    grows: bool  # whether the allowance grows with the number of rounds
    prices: tuple[float, ...] | None = None  # each arm's use, if it is known

    def allowance(self, rounds: float) -> float:
        return self.pace * rounds if self.grows else self.sign * self.limit.bound


def once_for_the_measures(
    work_out: Callable[[AnyBudget, Account], Found],
) -> Callable[[AnyBudget, Account], Found]:
    """Cache a method's result for each account, until the ledger's measures next change."""

    @wraps(work_out)
    def remembered(budget: AnyBudget, account: Account) -> Found:
        key = work_out.__name__, account.column, account.sign, account.pace, account.prices
        return budget.ledger.measures.remembered(key, work_out, budget, account)

    return remembered


class Budget(Part, ABC):
    """The base of all budgets. A subclass writes `target`, and may guard with `allowed`.

    `setup` holds the problem. Each of its limits over all rounds has an entry in `accounts`.
    """

    saved: ClassVar[tuple[str, ...]] = ("horizon", "sure_horizon")
    may_stop = False  # whether it ends a run early rather than break a limit
    guard: HardGuard | None = None  # where caps are kept with certainty

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        problem = setup.problem
        self.ledger = Ledger(setup)
        # A replayed log's length is random, so the expected and the sure number of rounds differ.
        self.horizon = self.sure_horizon = float(problem.horizon)
        self.live: Balance | None = None  # a live bandit keeps its counters elsewhere
        self.accounts = []
        for limit in problem.limits:
            pace = problem.pace(limit)
            widths = [abs(pace - problem.pace(other)) for other in problem.opposites(limit)]
            self.accounts.append(
                Account(
                    limit,
                    problem.column(limit),
                    limit.sign,
                    limit.sign * pace,
                    min(widths, default=math.inf),
                    unit=abs(pace) or None,
                    grows=limit.is_mean or problem.budget_rounds is not None,
                    prices=problem.outcomes[problem.column(limit)].prices,
                )
            )

    def expect(self, horizon: float, sure: float) -> None:
        """Pace for `horizon` rounds in all, of which only `sure` are certain to come."""
        self.horizon, self.sure_horizon = horizon, sure

    def go_by(self, balance: Balance) -> None:
        """Read a live bandit's counters in place of the ledger's sums."""
        self.live, self.horizon, self.sure_horizon = balance, balance.own.horizon, balance.own.sure

    @property
    def balance(self) -> Ledger | Balance:
        return self.live or self.ledger

    def window(self, limit: Limit | None = None) -> Window:
        """The rounds over which `limit` is kept. It is the horizon's, unless it has a period."""
        if live := self.live:
            window = live.windows[limit.period] if limit else live.own
            if limit and limit.resource == "reward" and limit.is_mean:
                # The mean of unjudged rounds is a guess, whose error must not be chased at any
                # price as the end nears. So a lead or a lag is spread over as many more rounds.
                return window._replace(horizon=window.horizon + window.rounds - window.reports[0])
            return window
        books = self.ledger
        sums = books.totals, books.held, books.reports
        return Window(books.rounds, self.horizon, self.sure_horizon, *sums)

    @property
    def rounds_left(self) -> float:
        """The rounds over which to spread what is left; at least 1, even past the horizon."""
        return self.window().rounds_left

    def load(self, account: Account) -> float:
        """The signed use so far, with what is held for choices that await feedback."""
        sums = self.live.windows[account.limit.period] if self.live else self.ledger
        return account.sign * (sums.totals[account.column] + sums.held[account.column])

    def expected_load(self, account: Account) -> float:
        """The same, with waiting choices at their predicted use even where more is held.

        A worst case that comes and goes with each choice would drown what the dual must see,
        and a revision of many holds would pass for one round's use. Pacing counts both.
        """
        spare = self.live.windows[account.limit.period].spare if self.live else {}
        return self.load(account) - account.sign * spare.get(account.column, 0.0)

    def left(self, account: Account) -> float:
        """The signed use that the limit still allows."""
        window = self.window(account.limit)
        return account.allowance(window.rounds + window.rounds_left) - self.load(account)

    def slack_per_round(self, account: Account) -> float:
        """From the most sparing use up to the pace: the paper's B/T, for a use that starts at 0.

        It stays the same if use and bound are shifted or negated together. Where it is near 0,
        dividing by it would blow up the slack, so the use's range serves instead.
        """
        low, high = self.ledger.usual_range(account.column)
        room = account.pace - min(account.sign * low, account.sign * high)
        if room * self.window(account.limit).horizon > high - low:
            return room
        return max(high - low, -room) or abs(account.pace) or 1.0

    def unit(self, account: Account) -> float:
        """What the limit's slack is divided by."""
        return self.slack_per_round(account)

    @once_for_the_measures
    def use_by_arm(self, account: Account) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most signed use to expect of each arm, by its own reports alone.

        An arm that has made none is presumed to use just the pace. A price counts as listed, or
        as reported where that is worse.
        """
        seen, column = self.ledger.measures, account.column
        ends = account.sign * seen.low[:, column], account.sign * seen.high[:, column]
        least, most = ends[:: account.sign]
        if account.prices:
            listed = account.sign * np.array(account.prices)
            return listed + self.use_correction(account), np.maximum(most, listed)
        presumed = np.full(len(most), account.pace)
        if self.problem.null_index is not None:
            presumed[self.problem.null_index] = 0
        return np.where(least <= most, least, presumed), np.where(least <= most, most, presumed)

    @once_for_the_measures
    def use_correction(self, account: Account) -> np.ndarray:
        """What to add to each arm's predicted signed use when arms are compared.

        A listed price is raised to the mean reported use, once two reports have exceeded it: one
        alone may be an outlier.
        """
        seen, column = self.ledger.measures, account.column
        count = seen.count[:, column]
        if self.problem.outcomes[column].known or not account.prices:
            return np.zeros_like(count)
        listed = account.sign * np.array(account.prices)
        second_worst = self.ledger.moments.runners_up()[int(account.sign > 0), :, column]
        is_confirmed = (second_worst > listed) & (count > 1)
        return (account.sign * seen.mean[:, column] - listed).clip(0) * is_confirmed  # type: ignore[no-any-return]

    @once_for_the_measures
    def safe_use(self, account: Account) -> float:
        """A signed use that one arm can be relied on for: its mean plus a standard error.

        That is the most frugal arm. If it does not clearly keep the pace, the result is -inf (no
        estimate), since choosing by context may use less than any single arm does.
        """
        seen, column = self.ledger.measures, account.column
        means = np.where(seen.count[:, column] > 0, account.sign * seen.mean[:, column], math.inf)
        if self.problem.null_index is not None:
            means[self.problem.null_index] = 0
        arm = means.argmin()
        error = math.sqrt(seen.scatter[arm, column]) / max(seen.count[arm, column], 1)
        is_safe = means[arm] + LARGEST_SURPRISE * error < account.pace
        return float(means[arm]) + error if is_safe else -math.inf

    def stakes(self) -> float:
        """What a better arm could win: the reward's distance from its highest, in deviations,
        squared and at most 1. It is 1 while no arm is known to keep some limit."""
        learned = (a for a in self.accounts if self.problem.outcomes[a.column].is_learned)
        if any(self.safe_use(account) == -math.inf for account in learned):
            return 1.0
        seen, spread = self.ledger.measures, self.ledger.spread(0)
        return min(1.0, float(seen.highest[0] - seen.centre[0]) / spread) ** 2 if spread else 1.0

    def expected_use(
        self, account: Account, predicted: Tensor, known: Tensor | None = None
    ) -> Tensor:
        """Signed use [n, K]: the model's, but within what each arm has been seen to use."""
        use = account.sign * predicted[..., account.column].double()
        use.clamp_(*map(use.new_tensor, self.use_by_arm(account)))
        return with_known(use, known, account.column, account.sign)

    def is_hard(self, limit: Limit) -> bool:
        """Whether `limit` must hold with certainty."""
        return False

    def blind_arms(self) -> list[int]:
        """The arms that have waiting choices, and no report of some limited use."""
        unheard = self.ledger.measures.remembered("unheard", self._unheard_arms)
        if not unheard or self.problem.takes_any_arms:
            return []
        return [
            arm for arm, waiting in self.balance.unreported.items() if waiting and arm in unheard
        ]

    def _unheard_arms(self) -> set[int]:
        problem = self.problem
        columns = [a.column for a in self.accounts if problem.outcomes[a.column].is_learned]
        return {
            arm
            for arm in range(len(problem.arms))
            if arm != problem.null_index
            and not all(self.ledger.has_reported(arm, column) for column in columns)
        }

    @abstractmethod
    def target(self, account: Account) -> float:
        """The signed use that the next rounds should each keep to."""

    def room(self, wanted: int) -> int:
        """How many of `wanted` rounds may be chosen on one answer of `allowed`. 0 means stop."""
        return wanted

    def allowed(self, predicted: Tensor, available: Tensor | None) -> Tensor | None:
        """The arms that may be played, [n, K], or None for all, given predictions [n, K, M]."""
        return available

    def screen(
        self, predicted: Tensor, available: Tensor | None, known: Tensor | None
    ) -> Tensor | None:
        """`allowed`, for a guard that goes by the use `known` for these rounds, as in `Rounds`."""
        return self.allowed(predicted, available)

    def barred_by(
        self, predicted: Tensor, available: Tensor, known: Tensor | None
    ) -> dict[Limit, Tensor]:
        """For an explanation of one round: the arms [K] that each limit would bar by itself."""
        return {}

    def review(self, predicted: Tensor, available: Tensor | None) -> None:
        """Take note of recent predictions, each time that prices change."""

    def amount_to_hold(self, arm: int, predicted: list[float]) -> list[float]:
        """What a choice counts as until its outcome comes."""
        use = list(predicted)
        for account in self.accounts:
            least, most = self.use_by_arm(account)
            signed = account.sign * predicted[account.column]
            use[account.column] = account.sign * min(max(signed, least.item(arm)), most.item(arm))
        return use

    def price_discount(self, prices: list[float]) -> float:
        """A factor for `prices`, which are in reward for one unit of each limit's resource."""
        return 1.0
