import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from cbwlc_torch import CbwlcError, Outcome, Problem, Recipe, Run, Setup, envs, oracles
from cbwlc_torch.checks import PROBLEM, check_oracle
from cbwlc_torch.core.limits import parse_limits
from cbwlc_torch.game import textbook
from cbwlc_torch.game.recipe import BUILT_IN
from cbwlc_torch.oracles.neural.adam import MOMENTUM, SECOND_MOMENTUM, FlatAdam
from cbwlc_torch.oracles.neural.link import Link
from cbwlc_torch.oracles.neural.replay import Replay
from cbwlc_torch.oracles.ridge import Ridge

ONE_ARM = Problem(("only",), 100, features=1, reward=Outcome("reward", 0, 1))


def feed(oracle, context, arm, outcomes, block=10):
    with torch.no_grad():
        for parts in zip(
            context.split(block), arm.split(block), outcomes.double().split(block), strict=True
        ):
            oracle.learn(*parts)


@pytest.mark.parametrize("kind", BUILT_IN["model"].values())
@pytest.mark.parametrize("memory", [None, 300])
def test_every_oracle_passes_the_public_checks(kind, memory):
    check_oracle(lambda setup: kind(replace(setup, memory=memory)))


@pytest.mark.parametrize("kind", [oracles.Linear, oracles.NeuralLinear])
def test_zero_regularisation_gives_no_nan(kind):
    check_oracle(lambda setup: kind(setup, regularisation=0))


@pytest.mark.parametrize("arm_features", [None, torch.tensor([[0.0], [1.0]])])
def test_collinear_features_do_not_blur_the_leverage(arm_features):
    # One-hot columns add up to the intercept. Without a penalty, a level seen n times has 1 / n.
    counts = torch.tensor([10, 100, 1000])
    context = torch.eye(3).repeat_interleave(counts, 0)
    ridge = Ridge(3, 2, 1, 0.0, arm_features)
    for arm in range(2):
        ridge.add(context, torch.full((len(context),), arm), torch.zeros(len(context), 1))
    assert torch.allclose(ridge.leverage(torch.eye(3)), 1 / counts[:, None], rtol=1e-4)


def test_a_users_network_with_dropout_and_batch_norm_passes_the_checks():
    def network(inputs, outputs):
        return nn.Sequential(
            nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.LazyLinear(outputs)
        )

    check_oracle(lambda setup: oracles.MLP(setup, network=network))


def test_the_checks_catch_state_outside_the_state_dict():
    class Forgetful(oracles.Means):
        calls = 0

        def learn(self, context, arm, outcomes):
            self.calls += 1
            super().learn(context, arm, outcomes + 1e-4 * self.calls)

    with pytest.raises(AssertionError, match="state_dict"):
        check_oracle(Forgetful)


@pytest.mark.parametrize("block", [1, 7])
@pytest.mark.parametrize("described", [False, True])
def test_linear_is_vovk_azoury_warmuth(described, block):
    generator = torch.Generator().manual_seed(0)
    context, outcomes = torch.randn(2, 40, 2, generator=generator)
    arm = torch.randint(3, (40,), generator=generator)
    features = torch.tensor([[-1.0], [0.0], [1.0]]) if described else None
    oracle = textbook.Linear(Setup(replace(PROBLEM, arm_features=features)), regularisation=2)
    feed(oracle, context, arm, outcomes, block)

    basis = np.c_[np.ones(3), np.array([-1, 0, 1]) * 1.5**0.5] if described else np.eye(3)
    design = np.array(
        [np.kron(basis[a], [1, *x]) for x, a in zip(context.numpy(), arm, strict=True)]
    )
    for candidate in range(3):
        phi = np.kron(basis[candidate], [1, 0.5, -2])
        gram = 2 * np.eye(len(phi)) + design.T @ design + np.outer(phi, phi)
        expected = phi @ np.linalg.solve(gram, design.T @ outcomes.numpy())
        assert oracle.predict(torch.tensor([[0.5, -2]]))[0, candidate].numpy() == pytest.approx(
            expected, abs=1e-5
        )


def test_gradient_descent_by_hand():
    # The gradient -(1, 1) has length sqrt 2, so each weight moves by 0.5 / sqrt 2.
    oracle = textbook.OnlineGradientDescent(Setup(ONE_ARM))
    feed(oracle, torch.ones(1, 1), torch.tensor([0]), torch.ones(1, 1))
    assert oracle.predict(torch.ones(1, 1)).item() == pytest.approx(2**-0.5)


def two_functions(context):
    return torch.tensor([0.2, 0.9]).expand(len(context), 1, 1, 2)


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_finite_is_vovks_aggregation_over_all_sequences_of_functions(share):
    values, seen = (0.2, 0.9), [1.0, 0.0, 0.8]
    oracle = oracles.Finite(Setup(ONE_ARM), functions=two_functions, share=share)
    feed(oracle, torch.zeros(3, 1), torch.zeros(3).long(), torch.tensor(seen)[:, None], block=1)

    def mixed_loss(outcome):
        total = 0
        for path in itertools.product((0, 1), repeat=4):
            prior = math.prod(
                share / 2 + (1 - share) * (a == b) for a, b in itertools.pairwise(path)
            )
            total += prior * math.exp(
                -2 * sum((values[f] - y) ** 2 for f, y in zip(path, [*seen, outcome], strict=True))
            )
        return -math.log(total) / 2

    expected = 0.5 + (mixed_loss(0) - mixed_loss(1)) / 2
    assert oracle.predict(torch.zeros(1, 1)).item() == pytest.approx(expected, abs=1e-6)


def test_finite_keeps_vovks_bound_against_an_adversary():
    oracle = oracles.Finite(Setup(ONE_ARM), functions=two_functions)
    ours, theirs = 0, np.zeros(2)
    for _ in range(100):
        prediction = oracle.predict(torch.zeros(1, 1)).item()
        outcome = float(prediction < 0.5)
        ours += (prediction - outcome) ** 2
        theirs += (np.array([0.2, 0.9]) - outcome) ** 2
        feed(oracle, torch.zeros(1, 1), torch.tensor([0]), torch.tensor([[outcome]]))
    assert ours <= theirs.min() + math.log(2) / 2 + 1e-5


@pytest.mark.parametrize("name", ["mlp", "linear", "neural_linear", "means"])
def test_an_oracle_with_a_memory_forgets(name):
    plain = {"track_errors": False} if name == "mlp" else {}  # or it would follow without one

    def after_a_switch(memory):
        oracle = BUILT_IN["model"][name](Setup(ONE_ARM, memory=memory), **plain)
        outcomes = torch.cat([torch.arange(900) % 10 > 0, torch.arange(300) % 20 == 0])[
            :, None
        ].float()
        feed(oracle, torch.zeros(1200, 1), torch.zeros(1200).long(), outcomes, block=30)
        return oracle.predict(torch.zeros(1, 1)).item()

    assert after_a_switch(100) < 0.15 < 0.5 < after_a_switch(None)


@pytest.mark.parametrize("kind", [oracles.MLP, oracles.NeuralLinear])
def test_neural_oracles_learn_a_curve(kind):
    context = 3 * torch.rand(1500, 1, generator=torch.Generator().manual_seed(0)) - 1.5
    oracle = kind(Setup(ONE_ARM))
    feed(oracle, context, torch.zeros(1500).long(), context.abs() / 1.5)
    predicted = oracle.predict(torch.tensor([[-1.2], [0.0], [1.2]])).flatten()
    assert predicted.tolist() == pytest.approx([0.8, 0.0, 0.8], abs=0.12)


def test_costs_that_differ_500_fold_are_each_learned_to_scale():
    cap = parse_limits({"cost": {"mean_at_most": 1e-3}})
    problem = replace(PROBLEM, resources=(Outcome("cost"),), limits=cap)
    generator = torch.Generator().manual_seed(0)
    context, arm = torch.randn(600, 2, generator=generator), torch.arange(600) % 2
    cost = torch.tensor([3e-5, 1.5e-2])[arm] * (0.5 * context[:, 0]).exp()
    oracle = oracles.MLP(Setup(problem))
    feed(oracle, context, arm, torch.stack([0 * cost, cost], 1))
    cheap, dear, untried = oracle.predict(torch.tensor([[1.0, 0.0]]))[0, :, 1].tolist()
    assert [cheap, dear] == pytest.approx([3e-5 * 1.65, 1.5e-2 * 1.65], rel=0.2)
    assert untried < cheap  # as low as any use seen, so that the arm gets tried


def test_descent_is_adam_with_weight_decay():
    ours, theirs = (nn.Parameter(torch.tensor([1.0, -2.0, 0.5])) for _ in range(2))
    descent = FlatAdam([(ours, ours.detach().clone())])
    adam = torch.optim.Adam([theirs], lr=0.1, betas=(MOMENTUM, SECOND_MOMENTUM), weight_decay=0.4)
    descent.prepare([0.4])
    for _ in range(20):
        descent.step([ours.sin()], [torch.ones(3)], rate=0.1)
        adam.zero_grad()
        theirs.sin().sum().backward()
        adam.step()
    assert ours.tolist() == pytest.approx(theirs.tolist(), abs=1e-5)


def test_the_replay_keeps_the_latest_rows_only():
    replay = Replay(5, 1, 1)
    for rows in torch.arange(20.0).split([3, 4, 11, 2]):
        replay.add(rows[:, None], rows.long(), rows[:, None])
    assert replay.latest(99)[1].tolist() == [19, 18, 17, 16, 15]


def test_known_prices_are_used_as_given_and_each_outcome_can_have_its_own_oracle():
    resources = (Outcome("stamps", prices=(0, 2, 5)), Outcome("cost", 0, 1), Outcome("time", 0, 1))
    problem = replace(PROBLEM, resources=resources, null_arm="a")
    game = Recipe(model="means", models={"cost": "linear"}).build(problem)
    assert [type(member) for member in game.oracle.members] == [oracles.Means, oracles.Linear]
    game.study(torch.zeros(2, 2), torch.tensor([1, 1]), torch.tensor([[1.0, 99, 0.4, 0.82]] * 2))
    predicted = game.oracle.predict(torch.zeros(1, 2))[0]
    assert predicted[:, 1].tolist() == [0, 2, 5]
    assert predicted[0].tolist() == [0, 0, 0, 0]
    assert predicted[1].tolist() == pytest.approx([1, 2, 0.4, 0.82])


class Broken(nn.Linear):
    def forward(self, context):
        return super().forward(context) * math.nan


def test_a_nan_from_a_users_model_is_an_error():
    with pytest.raises(CbwlcError, match="NaN"):
        Run(envs.Synthetic(horizon=50), Recipe(model={"network": Broken})).play()


def test_a_network_of_the_wrong_size_is_explained():
    network = {
        "_target_": "torch.nn.Sequential",
        "_args_": [{"_target_": "torch.nn.LazyLinear", "out_features": 2}],
    }
    with pytest.raises(CbwlcError, match="6 numbers a row"):
        Recipe(model={"network": network}).build(PROBLEM)


def test_an_arm_whose_use_is_not_yet_believed_has_no_weight_in_training():
    limits = parse_limits({"seconds": {"mean_at_most": 400}})
    problem = Problem(("a", "b"), 100, 1, resources=(Outcome("seconds"),), limits=limits)
    means = oracles.Means(Setup(problem))
    seconds = torch.tensor([900.0, 3600, 1, 3600, 2000])
    means.add(torch.tensor([0, 0, 1, 1, 1]), torch.stack([seconds.log(), seconds], 1))
    precision = Link.of(means, torch.device("cpu")).by_arm[:, 2, 1]
    assert precision[0] == 0  # two rounds, and no arm is known to keep the limit
    assert 1 <= precision[1] < 3
