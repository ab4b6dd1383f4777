import copy
import math

import numpy as np
import pytest
import torch
from torch import nn

from cbwlc_torch import Bandit, CbwlcError, Outcome, Problem, Recipe, Setup, checks, oracles
from cbwlc_torch.game.recipe import BUILT_IN
from cbwlc_torch.game.rounds import Request
from cbwlc_torch.oracles.neural import kernel
from cbwlc_torch.oracles.neural.basis import Basis
from cbwlc_torch.oracles.neural.error_model import SLOW, thinned

PROBLEM = Problem(("a", "b", "c"), 10_000, 3, resources=(Outcome("usd"),))
SLOPES = torch.tensor([[0.2, 0, 0.1], [-0.1, 0.2, 0], [0, -0.1, 0.2]])
CONTEXTUAL = ["mlp", "linear", "neural_linear"]


def truth(context):
    effect = context @ SLOPES
    return torch.stack([effect + torch.tensor([0, 0.1, 0.2]), 100 * (3 - effect)], 2)


def contexts(rows, seed=99):
    return torch.randn(rows, 3, generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def teach(oracle, rounds, seed=0, arms=3, means=truth, block=25):
    generator = torch.Generator().manual_seed(seed)
    for context in contexts(rounds, seed).split(block):
        arm = torch.randint(arms, (len(context),), generator=generator)
        noise = torch.randn(len(arm), 2, generator=generator) * torch.tensor([0.5, 30])
        oracle.learn(context, arm, (means(context)[range(len(arm)), arm] + noise).double())
    return oracle


def fresh(name="mlp", **options):
    return BUILT_IN["model"][name](Setup(PROBLEM), **options)


@pytest.mark.parametrize("name", CONTEXTUAL)
def test_most_true_means_lie_within_two_standard_errors(name):
    context, misses = contexts(300), []
    for seed in range(3):
        predicted, errors = teach(fresh(name), 1500, seed).forecast(context)
        misses.append((predicted - truth(context)).abs() / errors)
    misses = torch.cat(misses).flatten(0, 1)
    assert ((misses < 2).float().mean(0) > 0.88).all()
    assert (misses.median(0).values > 0.25).all()  # a normal error's is 0.67


@pytest.mark.parametrize("name", CONTEXTUAL)
def test_doubt_is_least_near_the_data(name):
    oracle = teach(fresh(name), 1000)
    near, far = oracle.uncertainty(torch.tensor([[0.0, 0, 0], [6, -6, 6]]))
    assert (far > 2 * near).all()


def test_the_standard_error_of_a_mean_by_hand():
    oracle = oracles.Means(Setup(Problem(("a",), 100, resources=(Outcome("usd"),))))
    oracle.learn(torch.zeros(4, 0), torch.zeros(4).long(), torch.tensor([[0.0, 8], [0, 12]] * 2))
    noise = (4 * 4 + (0.15 * 10) ** 2) / 5
    assert oracle.uncertainty(torch.zeros(1, 0))[0, 0, 1].item() == pytest.approx(
        (noise / 5) ** 0.5
    )


def test_the_slow_sums_are_those_of_weighted_least_squares():
    oracle = teach(fresh(), 400)
    errors, before = oracle.errors, copy.deepcopy(oracle.errors)
    context, arm = contexts(10), torch.zeros(10).long()
    misses = torch.ones(10, 2)
    misses[:4, 1] = math.nan
    errors.learn(
        oracle._readout.corrections, oracle.means.measures, context, arm, misses, np.ones(3)
    )
    kept, values = (
        ((before.rounds + 1) / (before.rounds + 11)) ** 0.5,
        errors.basis(context).numpy(),
    )
    for column, rows in enumerate([values, values[4:]]):
        cell = 0, column, SLOW
        assert errors.gram[cell] == pytest.approx(
            kept * before.gram[cell] + rows.T @ rows, abs=1e-3
        )
        assert errors.pull[cell] == pytest.approx(kept * before.pull[cell] + rows.sum(0), abs=1e-3)


def test_doubt_grows_while_an_arm_is_not_played():
    oracle = teach(fresh(), 600)
    before = oracle.uncertainty(contexts(50)).mean(0)[:, 0]
    after = teach(oracle, 5000, 1, arms=2, block=100).uncertainty(contexts(50)).mean(0)[:, 0]
    assert (after > before).tolist() == [False, False, True]


def test_a_new_kind_of_context_is_novel_and_the_known_kinds_are_not():
    novelty = Basis.of(torch.eye(6)[:5], torch.ones(6), 24)(torch.eye(6))[:, -1]
    assert novelty[:5].max() < 0.01 < 0.5 < novelty[5]


def test_a_thinned_arm_keeps_its_weight_and_a_rare_one_all_its_rounds():
    arm = np.r_[np.zeros(1024, int), 1, 1]
    kept, weights = thinned(arm, 3)
    assert (np.bincount(arm[kept]).tolist(), weights.tolist()) == ([256, 2], [4, 1, 1])


@pytest.mark.skipif(kernel.LIBRARY is None, reason="the kernel is not built")
@pytest.mark.parametrize("rounds", [1, 7, 500])
def test_the_kernel_corrects_and_sums_as_pytorch_does(rounds):
    compiled = teach(fresh(), rounds)._readout.corrections
    plain, context = copy.copy(compiled), contexts(40)
    plain.kernel, arm, misses = None, torch.arange(40) % 3, contexts(40, 1)[:, :2]
    found = [
        (*own(context, truth(context), True), *(s.float() for s in own.sums(context, arm, misses)))
        for own in (compiled, plain)
    ]
    torch.testing.assert_close(*found, rtol=2e-3, atol=5e-3)


def test_a_users_network_has_standard_errors():
    oracle = teach(fresh(network=nn.Linear, effort=50), 600)
    early = teach(fresh(network=nn.Linear, effort=50), 50)
    late, soon = (own.uncertainty(contexts(50)).mean(0) for own in (oracle, early))
    assert (late < soon).all()


@pytest.mark.parametrize("name", CONTEXTUAL)
def test_an_unplayed_arm_is_known_through_the_arms_that_it_is_like(name):
    features = torch.tensor([[0.0, 0], [1, 0], [1, 0], [0, 1]])
    problem = Problem(tuple("abcd"), 1000, 3, resources=PROBLEM.resources, arm_features=features)
    oracle = teach(BUILT_IN["model"][name](Setup(problem)), 600, arms=2)
    alike, unlike = oracle.uncertainty(contexts(20)).mean(0)[2:]
    assert (alike < unlike / 2).all()


def test_an_oracle_from_before_standard_errors_builds_them_from_its_replay():
    oracle, twin = teach(fresh(), 1000), fresh()
    state = oracle.state_dict()
    del state["_extra_state"]["errors"]
    twin.load_state_dict(state)
    ratio = twin.uncertainty(contexts(50)).mean(0) / oracle.uncertainty(contexts(50)).mean(0)
    assert 0.6 < ratio.min() <= ratio.max() < 1.6


def test_a_subclass_that_changes_predictions_is_heard():
    class Shifted(oracles.MLP):
        def predict(self, context):
            return super().predict(context) + 1

    oracle = Shifted(Setup(PROBLEM))
    assert torch.equal(oracle.forecast(contexts(2))[0], oracle.predict(contexts(2)))


def with_errors(errors):
    return type("Mine", (oracles.Means,), {"uncertainty": errors})


def test_what_is_known_has_no_standard_error():
    listed = Outcome("calls", 0, 1, prices=(1.0, 1.0, 0.0))
    problem = Problem(("a", "b", "skip"), 100, resources=(listed,), null_arm="skip")
    errors = Recipe().oracle(problem, 0).uncertainty(torch.zeros(1, 0))[0]
    assert (errors > 0).tolist() == [[True, False], [True, False], [False, False]]


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        (
            lambda self, context: torch.ones(len(context), 2),
            r"Mine.uncertainty must give \[1, 2, 1\]",
        ),
        (lambda self, context: self.predict(context) * math.nan, "uncertainty is NaN"),
    ],
)
def test_bad_standard_errors_are_named(errors, message):
    with pytest.raises(CbwlcError, match=message):
        Bandit(["a", "b"], 10, model=with_errors(errors)).choose()


@pytest.mark.parametrize(
    ("errors", "rule"),
    [
        (lambda self, context: self.predict(context) * 0 + 1, "shrink with data"),
        (lambda self, context: oracles.Means.uncertainty(self, context) / 1000, "cover the errors"),
        (lambda self, context: -oracles.Means.uncertainty(self, context), "cannot be negative"),
    ],
)
def test_the_public_check_finds_bad_standard_errors(errors, rule):
    with pytest.raises(AssertionError, match=rule):
        checks.check_oracle(with_errors(errors))


def test_choices_that_await_feedback_shrink_an_arms_doubt():
    game = Recipe(model=with_errors(lambda self, context: None)).build(Problem(("a", "b"), 100))
    game.study(torch.zeros(6, 0), torch.arange(6) % 2, torch.ones(6, 1))
    game.learner.await_rewards({0: 12})
    errors = game.learner.snapshot().uncertainty(
        Request(torch.zeros(1, 0)), torch.zeros(1, 2), None
    )
    assert errors.tolist() == [[1 / 4, 1 / 2]]


@pytest.mark.parametrize("name", ["mlp", "means"])
def test_an_arm_that_is_never_learned_widens_no_others_doubt(name):
    found = []
    for arms in (("a", "b"), ("a", "b", "skip")):
        oracle = BUILT_IN["model"][name](Setup(Problem(arms, 5000)))
        for _ in range(10):
            clicks = (torch.arange(400)[:, None] < 2).double()
            oracle.learn(torch.zeros(400, 0), torch.arange(400) % 2, clicks)
        found.append(oracle.uncertainty(torch.zeros(1, 0))[0, :2])
    torch.testing.assert_close(*found, rtol=0.05, atol=0)
