"""LagrangeCBwLC, the paper's Algorithm 1, with its Algorithm 2 as the primal, in five steps.

`act` takes steps 2 to 4, at the prices of step 1. The caller plays the arm. `Learner.learn` is
step 5, and ends with the next round's step 1.

A run goes through these four calls, for a block of n rounds at a time. A live bandit makes the
first, and enters and settles its choices in `live/books`.

    choice = act(learner.snapshot(), request, books)
    books.enter(...)      the rounds, and what they hold until their use is known
    books.settle(...)     their outcomes
    learner.learn(...)    live, its three stages each come when they are due

| Here | Paper | Shape |
| --- | --- | --- |
| `context` | x_t | [n, F] |
| `predicted` | the oracles' f_t(x_t, a) | [n, K, M], M outcomes: the reward, then the resources |
| `weights` | lambda_t | [d] limits, without the time resource |
| `slack` | sigma_i (1 - (T/B) c_i) | [d] |
| `scores` | the estimated Lagrangian | [n, K] |
"""

import itertools
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.duals import Dual
from cbwlc_torch.game.books import Books
from cbwlc_torch.game.delays import Delays
from cbwlc_torch.game.payoff import Payoff
from cbwlc_torch.game.rounds import Appraisal, Decisions, Report, Request
from cbwlc_torch.game.snapshot import Snapshot
from cbwlc_torch.oracles import Oracle
from cbwlc_torch.oracles.base import played
from cbwlc_torch.oracles.direct import DirectLagrangian
from cbwlc_torch.primals import Primal


def appraise(policy: Snapshot, request: Request, books: Books) -> Appraisal:
    """Score every arm for each round of `request`. One that the `books` bar gets -inf."""
    # 1. The dual's weights are in `policy.payoff`, as `Learner.reprice` last left them.
    # 2. The oracles predict the reward and each use, for every arm.
    predicted, errors = policy.predict(request)
    # 3. Each arm gets its Lagrangian: the reward, plus each limit's slack at its price.
    scores = policy.lagrangian(request, predicted)
    bonus = None if request.groups is None else policy.bonus(request, scores, errors)
    return Appraisal(predicted, errors, *books.screen(request, predicted, scores, bonus))


def act(policy: Snapshot, request: Request, books: Books) -> Decisions:
    """Draw an arm for each round of `request`, among those that the `books` allow."""
    predicted, errors, scores, allowed = appraise(policy, request, books)
    # 4. The primal draws an arm. Beyond the paper, it may also heed the scores' standard errors.
    scored = policy.for_primal(request, scores, errors)
    arm, probability = policy.primal.choose_in(
        request.context, predicted, policy.payoff.prices, *scored
    )
    groups = request.groups
    if groups is not None and groups.dim() == 3:
        groups = played(groups.mT, arm.cpu())
    return Decisions(
        request.context, request.available, predicted, arm, probability, allowed, groups
    )


@dataclass
class Learner:
    """All that learns: the oracles, the primal and the dual, whose prices are in `payoff`.

    `direct` is the one oracle of the Lagrangian, if the game regresses on that.
    """

    oracle: Oracle | None
    direct: DirectLagrangian | None
    primal: Primal
    dual: Dual
    payoff: Payoff

    def __post_init__(self) -> None:
        self.problem = self.primal.problem
        self.backlog: deque[Report] = deque()  # observed, and not yet learned by the oracles
        self.plays: list[int] = []  # observed, and not yet counted by the primal
        self.awaited: dict[int, int] = {}  # for each arm, its choices whose reward has not come

    def learn(
        self, choice: Decisions, outcomes: Tensor, books: Books, delays: Delays | None = None
    ) -> None:
        """Step 5, from the played arms' `outcomes` [n, M], once the `books` have settled them.

        With `delays`, the rewards wait there, and earlier ones that are due take their place.
        """
        report = Report(choice.context, choice.arm, outcomes, choice.probability, choice.allowed)
        if delays is None:
            self.observe(report)
        else:
            for heard in delays.exchange(report):
                self.observe(heard)
            self.await_rewards(delays.awaited())
        self.train_oracles()
        self.move_prices(books, choice.predicted, choice.available, choice.arm)
        books.check_limits()

    def hear_out(self, delays: Delays) -> None:
        """Learn every reward that still waits, once no more rounds will come."""
        for heard in delays.release():
            self.observe(heard)
        self.await_rewards({})
        self.train_oracles()
        self.count_plays()

    def await_rewards(self, awaited: dict[int, int]) -> None:
        """Note, for each arm, the choices whose reward is still to come."""
        self.awaited = awaited

    def observe(self, report: Report) -> None:
        """Queue outcomes for the oracles, and show the primal its payoff."""
        self.backlog.append(report)
        if report.new is not None and not report.new[0]:
            return  # a use, whose reward is still to come
        if self.primal.only_counts or report.probability is None:
            self.plays += report.arm.tolist()
            return
        with torch.inference_mode(False):  # a live caller may be serving under it
            payoff = self.payoff.on_unit_scale(report.outcomes)
            self.primal.learn_among(report.arm, report.probability, payoff, report.allowed)

    def train_oracles(self) -> None:
        """On the reports that are queued now. Another thread may add more meanwhile."""
        taken = [self.backlog.popleft() for _ in range(len(self.backlog))]
        with torch.inference_mode(False), torch.no_grad():
            for new, reports in itertools.groupby(taken, lambda report: report.new):
                context, arm, outcomes = map(torch.cat, zip(*(r[:3] for r in reports), strict=True))
                learned = self.problem.learned_part(outcomes)
                if self.oracle and new:
                    self.oracle.learn_part(context, arm, learned, torch.tensor(new))
                elif self.oracle:
                    self.oracle.learn_with_autograd(context, arm, learned)
                if self.direct and not outcomes.isnan().any():
                    self.direct.learn(
                        context, arm, outcomes, self.payoff.coefficients(context.device)
                    )
            for member in getattr(self.oracle, "members", ()):
                while member.reward_changes:
                    self.primal.note_change(*member.reward_changes.popitem())

    def move_prices(
        self,
        books: Books,
        predicted: Tensor | None = None,
        available: Tensor | None = None,
        arm: Tensor | None = None,
    ) -> None:
        """Show the dual every limit's slack since it last moved, and price the Lagrangian anew.

        The budget may review the latest `predicted` outcomes. With the `arm` played in each of
        those rounds, the dual may see the predicted slack too.
        """
        self.count_plays()
        rounds, used = books.take_use()
        slack = torch.from_numpy(np.array(self.payoff.slack(used, rounds)))
        slack = slack if predicted is None else slack.to(predicted.device)
        if self.dual.uses_predictions and self.oracle and predicted is not None and arm is not None:
            totals = played(predicted, arm).double().sum(0).tolist()
            foreseen = [account.sign * totals[account.column] for account in books.budget.accounts]
            self.dual.learn_beside(
                slack, slack.new_tensor(self.payoff.slack(foreseen, len(arm))), rounds
            )
        else:
            self.dual.learn(slack, rounds)
        if predicted is not None:
            books.budget.review(predicted, available)
        self.reprice(books)

    def reprice(self, books: Books) -> None:
        """Step 1: the Lagrangian at the dual's present weights."""
        self.payoff = self.payoff.of(self.dual.setup, self.dual, books.budget)
        self.primal.note_stakes(books.budget.stakes())

    def count_plays(self) -> None:
        """Tell the primal of the plays that the oracles learn from, so that it explores less."""
        if self.plays:
            with torch.inference_mode(False):
                self.primal.study(torch.from_numpy(np.array(self.plays)))
            self.plays = []

    def snapshot(self) -> Snapshot:
        """What `act` needs. It holds until the learner next trains or moves its prices."""
        return Snapshot(self.oracle, self.direct, self.primal, self.payoff, self.awaited)

    def take_over(self, backlog: Iterable[Report], plays: list[int]) -> None:
        """Go on with what an earlier learner had observed, and not yet learned."""
        self.backlog, self.plays = deque(backlog), list(plays)

    def take_prices(self, payoff: Payoff) -> None:
        """Go by the prices of a learner that runs elsewhere."""
        self.payoff = payoff
