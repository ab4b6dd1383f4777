import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cbwlc_torch import Bandit, CbwlcError, Problem, Setup, primals
from cbwlc_torch.checks import check_primal
from cbwlc_torch.game.recipe import BUILT_IN
from cbwlc_torch.primals.kernel import smoothing_kernel
from cbwlc_torch.spaces import Ball, Box


def setup(arms, **more):
    return Setup(Problem(tuple(map(str, range(arms))), horizon=1000), **more)


def chances(primal, *scores):
    return primal.probabilities(torch.tensor([scores]))[0].tolist()


@pytest.mark.parametrize("kind", BUILT_IN["primal"].values())
def test_every_primal_passes_the_public_checks(kind):
    check_primal(kind, continuous=kind.continuous)


def test_the_checks_catch_a_primal_that_plays_barred_arms():
    class Careless(primals.Primal):
        def probabilities(self, scores):
            return torch.ones_like(scores) / scores.shape[1]

    with pytest.raises(AssertionError, match="no chance"):
        check_primal(Careless)


def test_squarecb_by_hand():
    # 1/z + 1/(z + 1.5) = 1 gives z = 1.5.
    exact = primals.SquareCB(setup(2), gamma=3, normalisation="exact")
    assert chances(exact, 0.7, 0.2) == pytest.approx([2 / 3, 1 / 3])
    closed = primals.SquareCB(setup(3), gamma=10)
    assert chances(closed, 0.4, 0.9, 0.7) == pytest.approx([1 / 8, 27 / 40, 1 / 5])
    assert chances(closed, 0.4, 0.9, -math.inf) == pytest.approx([1 / 7, 6 / 7, 0])


def test_fastcb_and_greedy_by_hand():
    assert chances(primals.FastCB(setup(3), gamma=10), 0.0, 0.5, 0.4) == pytest.approx(
        [1 / 13, 1 - 1 / 13 - 1 / 5, 1 / 5]
    )
    assert chances(primals.Greedy(setup(3), epsilon=0.3), 1.0, 0.0, 0.5) == pytest.approx(
        [0.8, 0.1, 0.1]
    )


@pytest.mark.parametrize("kind", [primals.SquareCB, primals.FastCB, primals.Greedy])
def test_ties_break_at_random(kind):
    arm, probability = kind(setup(3)).choose(torch.tensor([[1.0, -math.inf, 1.0]]).expand(2000, -1))
    assert (probability == 0.5).all()
    assert arm.bincount().tolist() == pytest.approx([1000, 0, 1000], abs=90)


def test_arms_are_drawn_as_often_as_their_probabilities_say():
    arm, _ = primals.SquareCB(setup(3), gamma=10).choose(
        torch.tensor([[0.4, 0.9, 0.7]]).expand(40_000, -1)
    )
    assert (arm.bincount() / 40_000).tolist() == pytest.approx([0.125, 0.675, 0.2], abs=0.01)


@given(
    arms=st.sampled_from([1, 2, 3, 7, 3000]),
    scale=st.sampled_from([0, 1e-30, 1e-3, 1, 1e6, 1e30]),
    gamma=st.sampled_from([0, 1e-9, 1, 1e4, 1e300]),
    kind=st.sampled_from(["closed_form", "exact", "fastcb"]),
    seed=st.integers(0, 99),
)
def test_probabilities_are_a_distribution_and_the_same_in_a_block(arms, scale, gamma, kind, seed):
    if kind == "fastcb":
        primal = primals.FastCB(setup(arms), gamma=gamma)
    else:
        primal = primals.SquareCB(setup(arms), gamma=gamma, normalisation=kind)
    generator = torch.Generator().manual_seed(seed)
    scores = scale * torch.randn(min(arms, 7), arms, generator=generator).round(decimals=1)
    scores[:, 1:][torch.rand(len(scores), arms - 1, generator=generator) < 0.2] = -math.inf
    block = primal.probabilities(scores)
    assert block.isfinite().all()
    assert (block >= 0).all()
    assert block.double().sum(1).tolist() == pytest.approx([1] * len(scores), abs=1e-5)
    assert torch.allclose(
        block, torch.cat([primal.probabilities(row[None]) for row in scores]), atol=1e-6
    )


def one_round(primal):
    primal.learn(torch.tensor([0]), torch.tensor([0.5]), torch.tensor([0.8]))
    return chances(primal, 0.0, 0.0)[0]


def test_exp3p_by_hand():
    # Both arms get the same bonus, so the weights differ by exp(0.3 / 6 * 0.8 / 0.5).
    weight = math.exp(0.08)
    primal = primals.Exp3P(setup(2), exploration=0.3)
    assert one_round(primal) == pytest.approx(0.7 * weight / (weight + 1) + 0.15)
    first = 0.7 * weight / (weight + 1) + 0.15
    primal.learn(torch.tensor([0]), torch.tensor([first]), torch.tensor([0.0]))
    bonus = 2 * math.sqrt(math.log(2000 / 0.05) / 2000)
    weight *= math.exp(0.05 * bonus * (1 / first - 1 / (1 - first)))
    assert chances(primal, 0.0, 0.0)[0] == pytest.approx(0.7 * weight / (weight + 1) + 0.15)


def test_exp3s_by_hand():
    first, second = math.exp(0.3 * 1.6 / 2) + math.e * 0.1, 1 + math.e * 0.1
    expected = 0.7 * first / (first + second) + 0.15
    assert one_round(primals.Exp3S(setup(2), exploration=0.3, alpha=0.1)) == pytest.approx(expected)


def test_the_kernel_is_the_gaussian_core_pulled_toward_each_point():
    grid = torch.linspace(-1, 1, 401, dtype=torch.float64)[:, None]
    weights = (-((grid[:, 0] - 0.1) ** 2) / (2 * 0.2**2)).softmax(0)
    row = smoothing_kernel(grid, weights, pull=0.5, spacing=0.005)[300]  # y = 0.5
    mean = row @ grid[:, 0]
    assert mean.item() == pytest.approx(0.3, abs=1e-3)
    assert (row @ (grid[:, 0] - mean) ** 2).item() == pytest.approx(0.25 * 0.04 / 3, rel=0.01)


@pytest.mark.parametrize(
    ("space", "norm"), [(Ball((1.0,) * 30, 2.0), 2), (Box((-1.0,) * 30, (3.0,) * 30), math.inf)]
)
def test_the_one_point_gradient_climbs_and_stays_in_the_set(space, norm):
    primal = primals.OnePointGradient(Setup(Problem((), 10**6, space=space)))
    for _ in range(300):
        points, density = primal.choose(torch.zeros(50, 0))
        assert (points - 1).norm(p=norm, dim=1).max() <= 2 + 1e-9
        primal.learn(points, density, (points[:, 0] + 1) / 4)
    assert points[:, 0].mean() > 2.5


@pytest.mark.parametrize("arms", [1, 2, 5, 32])
def test_few_rows_in_plain_floats_draw_as_the_tensors_do(arms):
    quick, tensors = (primals.SquareCB(setup(arms), greed=2, optimism=1) for _ in range(2))
    assert quick.has_shortcut
    tensors.has_shortcut = False
    generator = torch.Generator().manual_seed(arms)
    for rows in [1, 1, 2, 7] * 75:
        scores = torch.randint(-3, 3, (rows, arms), generator=generator).float()  # with ties
        scores[:, 1:][scores[:, 1:] == -3] = -math.inf
        errors = torch.randint(4, (rows, arms), generator=generator).square() / 2
        arm, chance = quick.choose(scores, errors)
        expected_arm, expected = tensors.choose(scores, errors)
        torch.testing.assert_close((arm, chance), (expected_arm, expected))
        quick.study(arm)
        tensors.study(arm)


def test_fastcb_with_two_arms_by_hand():
    fast = primals.FastCB(setup(2), gamma=100)
    assert chances(fast, 0.9, 0.899)[1] == pytest.approx(0.9 / 1.9, abs=1e-4)
    assert chances(fast, 0.9, 0.1)[1] == pytest.approx(0.9 / 81.8)


@pytest.mark.parametrize("kind", [primals.Exp3P, primals.Exp3S])
def test_exp3_comes_to_prefer_a_good_arm_that_is_seldom_on_offer(kind):
    primal = kind(Setup(Problem(("good", "poor"), 10_000)), exploration=0.1)
    allowed = torch.tensor([[True, True]] + [[False, True]] * 4)
    for _ in range(2000):
        arm, probability = primal.choose(torch.zeros(5, 2).where(allowed, -math.inf))
        primal.learn_among(arm, probability, 0.9 - 0.4 * arm, allowed)
    assert chances(primal, 0.0, 0.0)[0] > 0.8


def test_without_standard_errors_doubt_fades_with_the_root_of_an_arms_plays():
    primal = primals.SquareCB(setup(3))
    primal.study(torch.tensor([1] * 3 + [2] * 15))
    assert primal.uncertainty_by_counts(torch.zeros(1, 3)).tolist() == [[1, 0.5, 0.25]]


def test_squarecb_adds_optimism_and_keeps_watching_an_unsure_arm():
    primal = primals.SquareCB(setup(3), greed=3**0.5 * 1000, optimism=1, curiosity=27)
    found = primal.probabilities(torch.tensor([[0, -2.5, -2.0]]), torch.tensor([[0, 0.5, 0]]))
    # Both gaps are 2, and gamma is 1000. The unsure arm keeps 27/90 / 3 * (0.5 / 2)^2 = 1 / 160.
    assert found[0, 1:].tolist() == pytest.approx([1 / (3 + 160), 1 / (3 + 2000)])


def test_squarecb_watches_an_arm_that_has_fallen_more_closely():
    primal = primals.SquareCB(setup(3), greed=3**0.5 * 1000, optimism=1, curiosity=0.03)
    scores, errors = torch.tensor([[0, -2.5, -2.0]]), torch.tensor([[0, 0.5, 0]])
    # Both gaps are 2, and gamma is 1000. The arm that has just fallen keeps 0.03 / 3.
    for has_fallen, scaled in ((True, 100), (False, 2000)):
        primal.note_change(1, has_fallen)
        found = primal.probabilities(scores, errors)
        assert found[0, 1:].tolist() == pytest.approx([1 / (3 + scaled), 1 / (3 + 2000)])


def test_ucb_plays_the_highest_bound_and_splits_ties():
    scores, errors = torch.tensor([[1, 0, 0.5], [1, 0, 0]]), torch.tensor([[0, 1, 0], [0, 0.5, 0]])
    found = primals.UCB(setup(3), optimism=2).probabilities(scores, errors)
    assert found.tolist() == [[0, 1, 0], [0.5, 0.5, 0]]


def test_softmax_by_hand():
    primal = primals.Softmax(setup(2), temperature=0.5, optimism=1)
    found = primal.probabilities(torch.tensor([[1.0, 0]]), torch.tensor([[0, 0.5]]))
    assert found[0, 0].item() == pytest.approx(math.e / (1 + math.e))


def test_thompsons_chances_are_those_of_drawing_a_score_for_each_arm():
    scores = torch.tensor([[0, -0.3, -2, 0.1, -math.inf], [0, -0.01, -30, -0.02, 0]])
    errors = torch.tensor([[0.2, 0.5, 3, 0.01, 1], [0, 0.01, 40, 0.05, 0]])
    noise = torch.randn(400_000, 2, 5, generator=torch.Generator().manual_seed(0))
    winners = (scores + (errors + 1e-7) * noise).argmax(2)
    drawn = torch.nn.functional.one_hot(winners, 5).float().mean(0)
    found = primals.Thompson(setup(5)).probabilities(scores, errors)
    torch.testing.assert_close(found, drawn, atol=0.004, rtol=0)


@pytest.mark.parametrize(
    "name", ["squarecb", "fastcb", "greedy", "ucb", "thompson", "softmax", "exp3p", "exp3s"]
)
def test_every_allowed_arm_has_the_least_chance_and_a_barred_one_none(name):
    primal = BUILT_IN["primal"][name](setup(4), min_probability=0.2)
    scores = torch.tensor([[50, 0, -50, -math.inf]]).expand(2000, -1)
    given = (scores, torch.full_like(scores, 0.1))[: 1 + primal.uses_uncertainty]
    found = primal.probabilities(*given)[0]
    assert found[:3].min() >= 0.2 - 1e-6
    assert (found[3].item(), found.sum().item()) == pytest.approx((0, 1))
    arm, chance = primal.choose(*given)
    assert torch.equal(chance, found[arm])
    assert arm.bincount(minlength=4) / 2000 == pytest.approx(found, abs=0.04)


def test_a_least_chance_that_the_arms_cannot_all_have_is_refused():
    with pytest.raises(CbwlcError, match=r"at most 0\.25"):
        primals.UCB(setup(4), min_probability=0.3)


def test_a_subclass_written_without_uncertainty_is_not_handed_any():
    class Mine(primals.SquareCB):
        def probabilities(self, scores):
            return super().probabilities(2 * scores)

    assert Bandit(["a", "b"], 10, primal=Mine).choose({"x": 1}).probability == 0.5


def test_a_users_primal_is_left_as_written_and_still_keeps_the_least_chance():
    def probabilities(self, scores):
        return primals.base.leaders(primals.base.gaps_to_best(scores))

    kind = type("Own", (primals.Primal,), {"probabilities": probabilities})
    assert vars(kind)["probabilities"] is probabilities
    arm, chance = kind(setup(2), min_probability=0.25).choose(torch.eye(2)[[0] * 200])
    assert set(zip(arm.tolist(), chance.tolist(), strict=True)) == {(0, 0.75), (1, 0.25)}
