"""The regression that candidates have beside the network."""

import numpy as np
import pytest
import torch

from cbwlc_torch import Recipe
from cbwlc_torch.core.problem import ANY_ARM, Problem
from cbwlc_torch.oracles.bilinear import Bilinear


def test_one_coin_flip_by_hand():
    """At logit 0 the weight is 1/4 and the working outcome 2. The constant's prior is 16."""
    (model := Bilinear()).add(np.zeros((1, 1)), np.zeros((1, 1)), np.ones(1), 1)
    model.solve()
    mean, variance = model.posterior.linear(np.zeros((1, 1)), np.array([[[0.0], [1.0]]]))
    assert mean[0] == pytest.approx([0.5 / (1 / 4 + 1 / 16)] * 2)
    assert variance[0] == pytest.approx([3.2, 3.2 + 0.4])


def test_it_finds_a_product_in_any_units():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 400, 3))
    for unit, level in ((1, 0), (1e4, 1e6)):
        model = Bilinear(is_coin=False)
        model.add(x, z, level + unit * (x[:, 0] * z[:, 1] + rng.normal(0, 0.1, 400)), 1)
        model.solve(), model.solve()
        found = model.posterior(np.array([[2.0, 0, 0]]), np.array([[[0, 1.0, 0], [1, 0, 0]]]))[0]
        assert (found[0] - level) / unit == pytest.approx([2, 0], abs=0.1)


@pytest.mark.parametrize("is_curved", [False, True])
def test_the_network_takes_over_where_the_world_is_curved(is_curved):
    problem = Problem((ANY_ARM,), 3000, features=1, candidate_features=1)
    oracle = Recipe().build(problem).oracle
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for shown in torch.randn(100, 30, 2, generator=generator):
            truth = shown[:, 1].abs() if is_curved else shown.prod(1).clamp(-9, 9)
            noisy = truth + torch.randn(30, generator=generator) / 4
            error = (oracle.predict(shown)[:, 0, 0] - truth).abs().mean()
            oracle.learn(shown, torch.zeros(30, dtype=torch.long), noisy[:, None].double())
    share = oracle._in_force[1][0]
    assert error < 0.15 and (share > 0.8 if is_curved else share < 0.5)
    (twin := Recipe().build(problem).oracle).load_state_dict(oracle.state_dict())
    assert torch.equal(twin.predict(shown), oracle.predict(shown))
