import pytest
import torch

from cbwlc_torch import Outcome, Problem, Setup, oracles
from cbwlc_torch.oracles.neural.stacking import Stacking

PROBLEM = Problem(("only",), 1000, features=4, reward=Outcome("reward", 0, 1))


@pytest.mark.parametrize(
    ("curvature", "pull", "lead"),
    [
        ([[0, 0], [0, 0]], [0, 0], 1),
        # With the prior of 8 rounds at 0.5: (86 + 4) / 100 against (26 + 4) / 100.
        ([[92, 0], [0, 92]], [86, 26], 9),
        ([[92, 0], [0, 92]], [26, 86], 1),
        # The weights 1 and 0.25 solve [[100, 40], [40, 100]] w = [110, 65].
        ([[92, 40], [40, 92]], [106, 61], 16),
        # A network that only does harm counts as 0.1.
        ([[92, 0], [0, 92]], [96, -54], 100),
    ],
)
def test_the_linear_lead_by_hand(curvature, pull, lead):
    blend = Stacking(1)
    blend.curvature[0], blend.pull[0] = torch.tensor(curvature), torch.tensor(pull)
    assert blend.linear_lead() == pytest.approx(lead)


def taught(logit, rounds):
    generator = torch.Generator().manual_seed(0)
    context = torch.randn(rounds, 4, generator=generator)
    outcomes = logit(context).sigmoid().bernoulli(generator=generator).double()[:, None]
    oracle = oracles.MLP(Setup(PROBLEM))
    with torch.no_grad():
        for rows in torch.arange(rounds).split(5):
            oracle.learn(context[rows], torch.zeros_like(rows), outcomes[rows])
    return oracle


def test_the_networks_prior_tightens_only_where_a_line_explains_the_outcome():
    straight = taught(lambda x: 2 * x[:, 0], 600)
    curved = taught(lambda x: 4 * x[:, 0] * x[:, 1], 600)
    assert straight.descent.decay[-1] > 8 * curved.descent.decay[-1]
