import dataclasses
import io

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from cbwlc_torch import Outcome, Problem, Setup, oracles
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.neural import gaussian_process as neighbours
from cbwlc_torch.oracles.neural.gaussian_process import GaussianProcess
from cbwlc_torch.oracles.neural.link import Link
from cbwlc_torch.oracles.neural.mixture import Mixture

TWO_OUTCOMES = Problem(
    ("a", "b", "c"), 1000, features=3, reward=Outcome("reward", 0, 1), resources=(Outcome("usd"),)
)
ONE_ARM = Problem(("only",), 5000, features=8, reward=Outcome("reward", 0, 1))


def rounds(count=40):
    generator = torch.Generator().manual_seed(0)
    context = 50 + 3 * torch.randn(count, 3, generator=generator)
    outcomes = torch.rand(count, 2, generator=generator) * torch.tensor([1, 20])
    return context, torch.arange(count) % 3, outcomes


def fitted(context, arm, outcomes):
    means = oracles.Means(Setup(TWO_OUTCOMES))
    means.learn(context, arm, outcomes)
    link = Link.of(means, torch.device("cpu"))
    return GaussianProcess.of(link, context, arm, outcomes), link


def posterior_mean(link, context, arm, outcomes, new):
    """The textbook formula, for one outcome and one arm at a time."""
    mean = (link.low + link.span * link.offset.sigmoid()).double().numpy()
    unit = (link.span * link.deviation).double().numpy()
    x, arm, y = context.double().numpy(), arm.numpy(), outcomes.double().numpy()
    reach = np.sqrt(x.var(0).sum())

    def covariance(x1, arm1, x2, arm2):
        distance = np.sqrt(cdist(x1, x2, "sqeuclidean") / reach**2 + 0.001)
        return np.exp(-distance) * np.where(arm1[:, None] == arm2, 1, 0.5)

    expected = np.zeros((len(new), 3, 2))
    for k, m in np.ndindex(3, 2):
        told = ~np.isnan(y[:, m]) & (unit[arm, m] > 0)
        seen = x[told], arm[told]
        surprise = (y[told, m] - mean[arm[told], m]) / unit[arm[told], m]
        solved = np.linalg.solve(covariance(*seen, *seen) + 0.25 * np.eye(told.sum()), surprise)
        between = covariance(new.numpy(), np.full(len(new), k), *seen)
        expected[:, k, m] = mean[k, m] + unit[k, m] * between @ solved
    return expected.clip(link.low.numpy(), (link.low + link.span).numpy())


@pytest.mark.parametrize("gaps", [False, True], ids=["whole", "free-arm-and-late-rewards"])
def test_predictions_are_the_posterior_mean(gaps):
    context, arm, outcomes = rounds()
    if gaps:
        outcomes[arm == 0, 1], outcomes[1::6, 0] = 0, torch.nan
    fit, link = fitted(context, arm, outcomes)
    new = torch.cat([context[:5], context[5:15] + 1])
    expected = posterior_mean(link, context, arm, outcomes, new)
    assert fit(new).numpy() == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_far_from_every_round_the_prediction_is_the_arms_mean():
    context, arm, outcomes = rounds()
    fit, _ = fitted(context, arm, outcomes)
    means = [outcomes[arm == k, 1].mean().item() for k in range(3)]
    for far in (1e3, 1e30):
        assert fit(torch.full((1, 3), far))[0, :, 1].tolist() == pytest.approx(means, rel=1e-4)


def test_many_rows_are_predicted_in_parts(monkeypatch):
    context, arm, outcomes = rounds()
    fit, _ = fitted(context, arm, outcomes)
    whole = fit(context + 1)
    monkeypatch.setattr(neighbours, "MOST_COVARIANCES", 100)
    assert torch.allclose(fit(context + 1), whole, atol=1e-4)


def test_contexts_of_any_layout_differ_only_by_rounding():
    context, arm, outcomes = rounds()
    fit, _ = fitted(context, arm, outcomes)
    for same in (context.double(), context.T.contiguous().T, context.repeat(1, 3)[:, 3:6]):
        assert torch.allclose(fit(same), fit(context), atol=1e-4)
    assert fit(context[:0]).shape == (0, 3, 2)


def test_autocast_takes_no_digits_from_them():
    context, arm, outcomes = rounds()
    wanted = fitted(context, arm, outcomes)[0](context)
    with torch.autocast("cpu"):
        assert torch.equal(fitted(context, arm, outcomes)[0](context), wanted)


def test_an_oracle_in_double_precision_has_them_too():
    context, arm, outcomes = rounds()
    single, double = (oracles.MLP(Setup(TWO_OUTCOMES)).to(t) for t in (torch.float, torch.double))
    for oracle in (single, double):
        oracle.learn(context.to(oracle.replay.rows), arm, outcomes.double())
    predicted = double.predict(context.double())
    assert predicted.dtype == torch.double
    assert torch.equal(double._readout.neighbours(context), single._readout.neighbours(context))


def test_a_covariance_without_a_root_leaves_the_network_alone(monkeypatch):
    monkeypatch.setattr(neighbours, "NOISE", -1)
    assert fitted(*rounds())[0] is None


def test_nothing_is_fitted_where_the_contexts_or_the_outcomes_are_all_alike():
    context, arm, outcomes = rounds()
    assert fitted(torch.full_like(context, 0.1), arm, outcomes)[0] is None
    assert fitted(context * 1e-22, arm, outcomes)[0] is None
    assert fitted(context, arm, torch.ones_like(outcomes))[0] is None


def test_the_shares_by_hand():
    mixture = Mixture(2, is_retired=False)
    gap, error = np.array([[2.0, 1], [2, 0]]), np.array([[2.0, -1], [100, 5]])
    mixture.learn(gap, error, kept=1)
    # With the prior of 8 rounds at 0.5, and the error of 100 taken as 3.
    assert mixture.shares().tolist() == pytest.approx([(4 + 6 + 4) / 16, (-1 + 4) / 9])
    mixture.learn(np.zeros((1, 2)), np.zeros((1, 2)), kept=0.5)
    assert mixture.shares().tolist() == pytest.approx([(5 + 4) / 12, (-0.5 + 4) / 8.5])


def test_a_share_stays_between_none_and_all():
    mixture = Mixture(2, is_retired=False)
    mixture.learn(np.ones((50, 2)), np.tile([3.0, -3], (50, 1)), kept=1)
    assert mixture.shares().tolist() == [1, 0]


@pytest.mark.parametrize(("share", "retires"), [(0.39, True), (0.41, False)])
def test_they_retire_a_standard_error_below_one_half(share, retires):
    mixture = Mixture(1, is_retired=False)  # 92 rounds and the prior: a standard error of 0.1
    mixture.learn(np.ones((92, 1)), np.full((92, 1), (100 * share - 4) / 92), kept=1)
    assert mixture.is_retired.item() is retires


def world(kind, count):
    """Contexts and chances: in 60 clusters that each have their own, or along a line."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(60, 8, generator=generator)
    cluster = torch.randint(60, (count,), generator=generator)
    context = centres[cluster] + 0.1 * torch.randn(count, 8, generator=generator)
    if kind == "clusters":
        return context, 0.02 + 0.96 * (cluster % 2)
    context = torch.randn(count, 8, generator=generator)
    return context, context[:, 0].sigmoid()


def taught(kind, count, **options):
    context, chance = world(kind, 2000)
    outcomes = chance.bernoulli(generator=torch.Generator().manual_seed(1)).double()[:, None]
    oracle = oracles.MLP(Setup(ONE_ARM), **options)
    with torch.no_grad():
        for rows in torch.arange(count).split(3):
            oracle.learn(context[rows], torch.zeros_like(rows), outcomes[rows])
    return oracle


def test_they_learn_clusters_sooner_than_the_network_alone():
    context, chance = (part[1000:] for part in world("clusters", 2000))
    with_them, without = (
        (taught("clusters", 150, neighbours=count).predict(context)[:, 0, 0] - chance).square()
        for count in (1000, 0)
    )
    assert with_them.mean() < 0.75 * without.mean()


def test_a_prediction_takes_its_share_from_them():
    oracle, context = taught("clusters", 150), world("clusters", 20)[0]
    readout, share = oracle._readout, oracle.mixture.shares()
    assert share > 0.6
    wanted = share * readout.neighbours(context) + (1 - share) * readout.learned(context)
    wanted, _ = readout.corrections(context, wanted, with_errors=False)
    assert torch.allclose(oracle.predict(context), wanted, atol=1e-6)


def test_an_outcome_that_has_not_come_is_no_verdict():
    (context, arm, outcomes), oracle = rounds(), oracles.MLP(Setup(TWO_OUTCOMES))
    with torch.no_grad():
        oracle.learn(context[:20], arm[:20], outcomes[:20])
        oracle.learn_part(context[20:], arm[20:], outcomes[20:], torch.tensor([False, True]))
    assert (oracle.mixture.curvature > 0).tolist() == [False, True]


def test_arms_with_features_have_none():
    described = dataclasses.replace(TWO_OUTCOMES, arm_features=torch.eye(3))
    assert oracles.MLP(Setup(described)).mixture.is_retired


def test_early_training_waits_for_the_root_of_the_rounds():
    (context, arm, outcomes), oracle, trained_at = rounds(), oracles.MLP(Setup(TWO_OUTCOMES)), []
    with torch.no_grad():
        for row in torch.arange(30).split(1):
            oracle.learn(context[row], arm[row], outcomes[row])
            trained_at += [oracle.replay.added] * (oracle.unseen == 0)
    assert trained_at == [1, 2, 4, 7, 10, 14, 19, 24, 30]  # each gap is sqrt(t - 1) or more


def test_they_retire_where_a_line_is_better_or_they_hold_too_few_of_the_rounds():
    assert taught("line", 600).mixture.is_retired
    assert not taught("clusters", 180, neighbours=50).mixture.is_retired
    assert taught("clusters", 240, neighbours=50).mixture.is_retired


@pytest.mark.parametrize("options", [{}, {"replay": 60}], ids=["roomy", "wrapping"])
def test_a_restored_oracle_predicts_the_same_between_two_fits(options):
    oracle, fresh = taught("clusters", 114, **options), taught("clusters", 0, **options)
    assert oracle.unseen > 0
    assert not oracle.mixture.is_retired
    torch.save(oracle.state_dict(), stored := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    context = world("clusters", 20)[0]
    assert torch.equal(fresh.predict(context), oracle.predict(context))


def test_the_gradient_by_the_context_is_that_of_the_whole_prediction():
    oracle, context = taught("clusters", 150), torch.zeros(1, 8, requires_grad=True)
    oracle.predict(context).sum().backward()
    steps = 0.003 * torch.eye(8)
    slopes = (oracle.predict(steps) - oracle.predict(-steps)).flatten() / 0.006
    assert torch.allclose(context.grad[0], slopes, atol=0.01)


def test_a_negative_number_of_neighbours_is_refused():
    with pytest.raises(CbwlcError, match=r"model\.neighbours"):
        oracles.MLP(Setup(ONE_ARM), neighbours=-1)
