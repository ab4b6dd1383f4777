"""A user's own parts, written against the manual of checkpoint format 1. Do not update them."""

import torch

from cbwlc_torch import Limit, Outcome, Problem
from cbwlc_torch.budgets import Budget
from cbwlc_torch.duals import Dual
from cbwlc_torch.envs import Env, Feedback, Rounds
from cbwlc_torch.oracles import Oracle
from cbwlc_torch.primals import Primal


class SignMeans(Oracle):
    """Each arm's mean on either side of the first feature."""

    saved = ("blocks",)

    def __init__(self, setup, *, prior=0.5):
        super().__init__(setup)
        self.blocks = 0
        self.register_buffer("counts", torch.ones(2, self.arms, 1))
        self.register_buffer("totals", torch.full((2, self.arms, len(self.targets)), prior))

    def predict(self, context):
        return (self.totals / self.counts)[(context[:, 0] > 0).long()]

    def learn(self, context, arm, outcomes):
        where = (context[:, 0] > 0).long(), arm
        self.counts.index_put_(where, torch.ones(len(arm), 1), accumulate=True)
        self.totals.index_put_(where, outcomes.float(), accumulate=True)
        self.blocks += 1


class Softmax(Primal):
    def probabilities(self, scores):
        return (5 * scores).softmax(1)


class Thermostat(Dual):
    def __init__(self, setup):
        super().__init__(setup)
        self.register_buffer("debt", torch.ones(len(setup.problem.limits), dtype=torch.float64))

    def weights(self):
        weights = (self.debt / 2000).clamp(max=1 / (len(self.debt) + 1))
        return torch.cat([weights, 1 - weights.sum(0, keepdim=True)])

    def learn(self, slack, rounds):
        self.debt.sub_(slack).clamp_(min=0)


class Even(Budget):
    """An even pace, and the arm that uses least once a limit is used up."""

    def target(self, account):
        return account.pace

    def room(self, wanted):
        return min(wanted, 4)

    def allowed(self, predicted, available):
        for account in self.accounts:
            if self.left(account) < self.ledger.largest_by_arm[:, account.column].max():
                use = predicted @ torch.eye(predicted.shape[2])[account.column]
                return use == use.amin(1, keepdim=True)
        return available


class Doors(Env):
    """The paid door pays where the feature is positive."""

    def __init__(self, limits=None, horizon=None, seed=0):
        super().__init__(seed)
        self.length = horizon or 600
        self.problem = Problem(
            arms=("free", "paid"),
            horizon=self.length,
            features=1,
            reward=Outcome("reward", 0, 1),
            resources=(Outcome("usd", 0, 1),),
            limits=(Limit("usd", "mean_at_most", 0.4),),
        )

    def draw(self, wanted):
        count = min(wanted, self.length - self.position)
        context = torch.randn(count, 1, generator=self.generator)
        return Rounds(context, None, torch.arange(count) + self.position, wanted)

    def play(self, rounds, arm):
        self.position += len(arm)
        reward = torch.where(arm == 1, (rounds.context[:, 0] > 0).double(), 0.3)
        return Feedback(torch.stack([reward, arm.double()], 1))
