"""The default budget: spread what is left over the rounds that are left."""

import math

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.base import Account, Budget, once_for_the_measures
from cbwlc_torch.budgets.guard import HardGuard, bar, with_known
from cbwlc_torch.budgets.states import ROUNDING
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.errors import number, quoted

LARGEST_RESERVE = 0.25  # of the room that a limit leaves, so that noise cannot claim it all
LAST_SURPRISES = 4  # deviations kept in hand at the very end, for a learned resource
# The share of rounds that may go to an arm that has reported no use yet. Even if it costs fifty
# times the pace, that only doubles the spending.
BLIND_SHARE = 1 / 50


class Paced(Budget):
    """Aims each round at (bound - used - reserve) / (rounds left).

    The reserve is `safety` deviations of the use that is not yet known, so it melts away at the
    end. A guard bars an arm once playing it could leave too little for even the most frugal
    finish; it never bars the arm that is expected to use least.
    `hard` limits, and those that a subclass passes to `keep_for_sure`, are first guarded by their
    worst case.
    """

    def __init__(self, setup: Setup, *, safety: float = 0.3) -> None:
        super().__init__(setup)
        self.safety = number("budget.safety", safety, 0)
        self.guarded = setup.problem.space is None
        self.hard: list[Account] = []
        if caps := [account for account in self.accounts if account.limit.hard]:
            self.keep_for_sure(caps, "A hard limit")
        self.may_stop = self.may_stop or any(limit.hard for limit in setup.problem.every_limit)

    def is_hard(self, limit: Limit) -> bool:
        return limit.hard

    def keep_for_sure(self, caps: list[Account], needed_by: str) -> None:
        """Make these at-most limits hard. `needed_by` names the setting that asks for it."""
        self.hard = caps
        self.guard = HardGuard(self.problem, [cap.column for cap in caps], needed_by)

    def _surely_left(self) -> np.ndarray:
        """Of each hard cap; never below 0, since an arm that uses nothing always fits."""
        left = []
        for cap in self.hard:
            window = self.window(cap.limit)
            left.append(cap.allowance(max(window.sure, window.rounds + 1)) - self.load(cap))
            if self.live:  # its commit checks again, in exact decimals
                left[-1] += ROUNDING * abs(cap.allowance(window.rounds + 1))
        return np.array(left).clip(0)

    def target(self, account: Account) -> float:
        window, ledger = self.window(account.limit), self.ledger
        deviations = math.sqrt(rounds := window.rounds_left)
        if not account.prices:
            # Waiting choices add their own noise, and the error of the mean that they are held at.
            reports = window.reports[account.column]
            waiting = max(0, window.rounds - reports)
            deviations = math.sqrt(rounds + waiting * (1 + waiting / (reports + 1)))
            deviations += LAST_SURPRISES
        reserve = self.safety * ledger.spread(account.column) * deviations
        if not (account.column or account.prices):  # unjudged rounds will never correct their guess
            reserve = max(reserve, ledger.spread(0) * waiting / math.sqrt(reports + 1))
        if self.live and account in self.hard and not account.prices:
            # The last request is refused unless its worst case fits too.
            reserve += max(self.live.needed.get(account.limit.resource, 0.0), 0.0)
        most = LARGEST_RESERVE * min(self.unit(account) * window.horizon, account.width * rounds)
        return (self.left(account) - min(reserve, most)) / rounds

    @once_for_the_measures
    def _least_and_width(self, account: Account) -> tuple[float, float]:
        """The signed use of a frugal round, and how far apart two rounds' use can be."""
        low, high = self.ledger.usual_range(account.column)
        width = max(high, account.sign * account.pace) - min(low, account.sign * account.pace)
        if account.prices:
            return min(account.sign * price for price in account.prices), width
        return max(min(account.sign * low, account.sign * high), self.safe_use(account)), width

    def _tight(self, rounds: float) -> list[tuple[Account, float]]:
        """The limits whose headroom `rounds` rounds could use up, with that headroom: what is
        left beyond the needs of the most frugal finish."""
        tight = []
        for account in self.accounts if self.guarded else ():
            least, width = self._least_and_width(account)
            rest = self.window(account.limit).rounds_left
            # No use seen so far keeps the pace. Presume that an untried arm or context will, or
            # the guard would bar the exploration that could find it.
            if least >= account.pace and not account.prices:
                least = account.pace - self.slack_per_round(account)
            if (headroom := max(0.0, self.left(account) - least * rest)) < rounds * width:
                tight.append((account, headroom + ROUNDING * self.slack_per_round(account)))
        return tight

    def room(self, wanted: int) -> int:
        if self.guard:
            wanted = self.guard.room(self.balance, self._surely_left(), wanted)
        for account, headroom in self._tight(wanted) if wanted > 1 else ():
            most = self.use_by_arm(account)[1]
            risk = most - most.min()
            if self.problem.outcomes[account.column].known:  # any arm may fit in some round
                wanted = 1
            elif (largest := risk[risk <= headroom].max()) > 0:
                wanted = min(wanted, int(headroom / largest))
        return wanted

    def allowed(self, predicted: Tensor, available: Tensor | None) -> Tensor | None:
        return self._guarded(predicted, available, None)

    def screen(
        self, predicted: Tensor, available: Tensor | None, known: Tensor | None
    ) -> Tensor | None:
        if type(self).allowed is not Paced.allowed:  # a subclass guards in its own way
            return self.allowed(predicted, available)
        return self._guarded(predicted, available, known)

    def bars_nothing(self) -> bool:
        """Whether `screen` would leave every arm, whatever is predicted, if no use is known."""
        kind = type(self)
        if kind.allowed is not Paced.allowed or kind.screen is not Paced.screen:
            return False
        if self.guard and self.guard.overshoot(self.balance, self._surely_left(), None) is not None:
            return False
        return not (self._tight(1) or self.blind_arms())

    def _guarded(
        self, predicted: Tensor, available: Tensor | None, known: Tensor | None
    ) -> Tensor | None:
        over = (
            self.guard.overshoot(self.balance, self._surely_left(), known) if self.guard else None
        )
        if over is not None:
            room = f"what is left of {quoted(cap.limit for cap in self.hard)}"
            available = bar(
                over.to(predicted.device).expand(len(predicted), -1), available, lambda _: room
            )
        tight = self._tight(1)
        # Where limits pull apart, those with price lists come first: they can be kept exactly.
        for is_listed in (True, False) if tight else ():
            if some := [pair for pair in tight if bool(pair[0].prices) == is_listed]:
                each = [self._overshoot(*pair, predicted, available, known) for pair in some]
                available = bar(sum(each[1:], each[0]), None)
        return self._with_few_blind(predicted, available, known) if self.guarded else available

    def barred_by(
        self, predicted: Tensor, available: Tensor, known: Tensor | None
    ) -> dict[Limit, Tensor]:
        found = {}
        worst = self.guard.worst(self.balance) if self.guard else ()
        for cap, most, left in zip(self.hard, worst, self._surely_left(), strict=False):
            found[cap.limit] = with_known(torch.from_numpy(most)[None], known, cap.column)[0] > left
        for account, headroom in self._tight(1):
            over = self._overshoot(account, headroom, predicted, available, known)[0]
            found[account.limit] = found.get(account.limit, False) | (over > over.min())
        return found

    def _overshoot(
        self,
        account: Account,
        headroom: float,
        predicted: Tensor,
        available: Tensor | None,
        known: Tensor | None,
    ) -> Tensor:
        """How far each arm could pass the headroom, beyond what the most frugal one uses."""
        use = self.expected_use(account, predicted, known)
        if available is not None:
            use = use.masked_fill(~available, math.inf)
        least, frugal = use.min(1, keepdim=True)
        most = use.new_tensor(self.use_by_arm(account)[1])
        most = with_known(most, known, account.column, account.sign).expand_as(use)
        risk = (use - least).maximum(most - most.gather(1, frugal))
        return (risk - headroom).clamp_(min=0) / self.unit(account)

    def _with_few_blind(
        self, predicted: Tensor, available: Tensor | None, known: Tensor | None
    ) -> Tensor | None:
        """An arm that has reported no use may cost anything, so few of its choices may wait.

        That holds only beside an arm that is known to keep the pace. Without one, the untried arm
        may be the only way to keep the limit.
        """
        books, blind = self.balance, self.blind_arms()
        overdrawn = [
            arm
            for arm in blind
            if books.unreported[arm] > BLIND_SHARE * (books.rounds - books.debuts[arm])
        ]
        if not overdrawn:
            return available
        before = torch.ones_like(predicted[..., 0], dtype=torch.bool)
        before = before if available is None else available
        keeps_pace = before.clone()
        keeps_pace[:, blind] = False
        for account in self.accounts:
            use = self.expected_use(account, predicted, known).mean(0)
            keeps_pace &= use <= min(account.pace, self.target(account))
        after = before.clone()
        after[:, overdrawn] = False
        return after.where(keeps_pace.any(1, keepdim=True), before)
