import copy
import math
import pickle

import pytest
import torch

from cbwlc_torch import CbwlcError
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.oracles import MLP
from cbwlc_torch.oracles.neural import gradients, kernel
from cbwlc_torch.oracles.neural.adam import FlatAdam
from cbwlc_torch.oracles.neural.batches import Batches
from cbwlc_torch.oracles.neural.networks import ArmHead, Perceptron

pytestmark = pytest.mark.skipif(kernel.LIBRARY is None, reason="the kernel is not built")
DESCRIBED = torch.tensor([[1.0, 0], [0, 2], [3, 1]])
# Widths on both sides of the kernel's blocks of 64 columns and 256 inputs.
SHAPES = [(2, []), (2, [5]), (3, [5, 3]), (300, [128]), (7, [70, 130])]


def rounds(count, features):
    generator = torch.Generator().manual_seed(0)
    context = torch.randn(count, features, generator=generator)
    context *= torch.rand(count, features, generator=generator) < 0.6
    return context, torch.arange(count) % 3, torch.rand(count, 2, generator=generator)


def trained(features=2, hidden=(5,), described=None, **options):
    uses = (Outcome("cost"),)
    problem = Problem(("a", "b", "c"), 100, features, resources=uses, arm_features=described)
    oracle = MLP(Setup(problem), hidden=hidden, **options)
    context, arm, outcomes = rounds(40, features)
    outcomes[::7, 1] = math.nan
    with torch.no_grad():
        for block in torch.arange(40).split(20):
            oracle.learn(context[block], arm[block], outcomes[block].double())
    return oracle


@pytest.mark.parametrize(("features", "hidden"), SHAPES)
@pytest.mark.parametrize("described", [None, DESCRIBED])
@pytest.mark.parametrize("has_linear", [True, False])
def test_its_steps_are_those_of_autograd(features, hidden, described, has_linear):
    context, arm, target = rounds(203, features)
    weight = (target > 0.2) / 70
    terms = target.flip(0) - 0.5, target.flip(1) + 0.5, weight, target
    batches, found = Batches(context, torch.arange(203).flip(0), arm, terms, 3), []
    for is_compiled in (True, False):
        torch.manual_seed(0)
        linear = ArmHead(features, 3, 2, described) if has_linear else None
        network = Perceptron(features, 3, 2, hidden, described)
        weights = [*(linear.parameters() if linear else ()), *network.parameters()]
        for part in weights:
            part.data += 0.05 * torch.randn_like(part)
        descent = FlatAdam([(part, part.detach().clone()) for part in weights])
        descent.prepare([0.02, 0.01])
        if is_compiled:
            kernel.Kernel.of(linear, network, descent).descend(descent, batches, 0.001)
        else:
            gradients.descend(linear, network, descent, batches, 0.001)
        found.append((descent.steps, descent.first, descent.second.sqrt(), descent.flat))
    torch.testing.assert_close(*found, atol=2e-5, rtol=1e-3)


@pytest.mark.parametrize(("features", "hidden"), SHAPES)
@pytest.mark.parametrize("described", [None, DESCRIBED])
@pytest.mark.parametrize("count", [75, 555])  # from 512 rows on, the heads are folded
def test_its_outputs_are_those_of_the_modules(features, hidden, described, count):
    oracle, (context, arm, _) = trained(features, hidden, described), rounds(count, features)
    compiled, plain = oracle._read_out().learned, oracle._plain_readout()
    assert type(compiled) is not type(plain)
    assert plain(context).std(0).max() > 0.003
    torch.testing.assert_close(compiled(context), plain(context))
    torch.testing.assert_close(*(r.played_parts(context, arm) for r in (compiled, plain)))


def test_without_it_the_oracle_learns_the_same(monkeypatch):
    compiled, context = trained(), rounds(9, 2)[0]
    monkeypatch.setattr(kernel, "LIBRARY", None)
    plain = trained()
    monkeypatch.undo()
    assert compiled._kernel and not plain._kernel and plain.steps > 30
    torch.testing.assert_close(compiled.predict(context), plain.predict(context), atol=1e-3, rtol=0)


def test_contexts_of_any_layout_are_read_as_they_stand():
    oracle, context = trained(neighbours=0), rounds(9, 2)[0]
    wanted = oracle.predict(context)
    for same in (context.double(), context.T.contiguous().T, context.repeat(1, 3)[:, 2:4]):
        assert torch.equal(oracle.predict(same), wanted)
    assert torch.equal(oracle.predict(context[:1].expand(4, -1)), wanted[:1].expand(4, -1, -1))
    assert oracle.predict(context[:0]).shape == (0, 3, 2)
    assert oracle.predict(context * math.nan).isnan().all()


def test_what_would_read_past_an_array_is_refused():
    oracle, (context, arm, _) = trained(), rounds(9, 2)
    with pytest.raises(CbwlcError, match=r"\[rows, 2\]"):
        oracle.predict(context[:, :1])
    for wrong in (arm + 1, arm - 1, arm[:5]):
        with pytest.raises(IndexError):
            oracle._read_out().learned.played_parts(context, wrong)


def test_a_gradient_to_the_context_can_still_be_taken():
    context = rounds(9, 2)[0].requires_grad_()
    trained().predict(context).sum().backward()
    assert context.grad.abs().sum() > 0


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_trains_its_own_weights(duplicate):
    oracle, (context, arm, outcomes) = trained(), rounds(30, 2)
    twin, before = duplicate(oracle), oracle.predict(context)
    with torch.no_grad():
        twin.learn(context, arm, outcomes)
        oracle._read_out()
        assert torch.equal(oracle.predict(context), before)
        oracle.learn(context, arm, outcomes)
    assert torch.equal(twin.predict(context), oracle.predict(context))
    assert not torch.equal(twin.predict(context), before)
