"""A user's oracle learns with autograd or without, however its code is laid out."""

import copy

import pytest
import torch
from torch import nn

from cbwlc_torch import Bandit, checks
from cbwlc_torch.oracles import Oracle


class Table(Oracle):
    saved = ("rounds",)

    def __init__(self, setup):
        super().__init__(setup)
        self.table = nn.Parameter(torch.zeros(self.arms, len(self.targets)))
        self.register_buffer("errors", torch.zeros(self.arms, len(self.targets)))
        self.rounds = 0

    def predict(self, context):
        return self.table.expand(len(context), -1, -1)


def descend(loss, weight):
    loss.backward()
    weight.data -= 0.3 * weight.grad
    weight.grad = None


class InAHelper(Table):
    def learn(self, context, arm, outcomes):
        self.rounds += len(arm)
        if self.rounds > 5:  # so that no first call could show what it needs
            descend((self.table[arm] - outcomes).square().mean(), self.table)


class InPlace(Table):
    def learn(self, context, arm, outcomes):
        self.rounds += len(arm)
        for row, outcome in zip(arm, outcomes, strict=True):
            error = outcome - self.table[row]
            self.table[row] += 0.3 * error
            self.errors[row] = 0.9 * self.errors[row] + error
        assert self.table.numpy().shape == self.errors.shape


class TurnsItOn(Table):
    def learn(self, context, arm, outcomes):
        self.rounds += len(arm)
        with torch.enable_grad():
            (slope,) = torch.autograd.grad((self.table[arm] - outcomes).square().mean(), self.table)
        self.table -= 0.3 * slope


@pytest.mark.parametrize("kind", [InAHelper, InPlace, TurnsItOn])
def test_it_learns_each_round_once_and_keeps_no_graph(kind):
    checks.check_oracle(kind)
    bandit = Bandit(["a", "b"], 100, model=kind)
    with torch.inference_mode():
        for _ in range(20):
            bandit.learn(bandit.choose().id, 1)
    oracle = copy.deepcopy(bandit._worker.player.game.oracle.members[0])
    assert (oracle.rounds, oracle.errors.requires_grad) == (20, False)
    assert oracle.table.max() > 0.9
