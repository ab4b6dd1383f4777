import numpy as np
import polars as pl
import pytest
import torch
from conftest import campaign, campaign_means

from cbwlc_torch import Limit, envs
from cbwlc_torch.offline.estimates.assessment import assess
from cbwlc_torch.offline.estimates.crossfit import CrossFit
from cbwlc_torch.offline.estimates.estimators import effective_rows, estimates, mean_over_seeds

OBP = [0.5252660630190293, 0.5422414739324506, 0.5031917732245965, 0.5426377116177337]


def log_of(frame):
    resources = {"letters": {"letter": 1}, "cost": "paid"}
    return envs.LoggedEnv(
        path=frame,
        arm="offer",
        reward="bought",
        propensity="chance",
        resources=resources,
        context=["age", "region"],
    )


def policy(age):
    """Positions among the sorted arms: gift, letter, none."""
    return torch.tensor(np.select([age < 35, age > 55], [0, 1], 2))


def test_intervals_by_hand():
    weights, outcome, half = np.array([2.0, 0, 2, 0]), np.array([1.0, 1, 0, 0]), np.full(4, 0.5)
    found = estimates(weights, outcome, half, half)
    # The IPS terms (2, 0, 0, 0) have deviation 1; the doubly robust (1.5, .5, -.5, .5), sqrt(2/3).
    assert (found["ips"].mean, found["ips"].high) == pytest.approx((0.5, 0.5 + 1.96 / 2), abs=1e-4)
    assert (
        found["dr"].low
        == found["snips"].low
        == pytest.approx(0.5 - 1.96 * (2 / 3) ** 0.5 / 2, abs=1e-4)
    )
    assert effective_rows(np.array([1.0, 3, 0])) == 1.6
    assert mean_over_seeds([1, 2, 3]) == pytest.approx((2, 4.3027 / 3**0.5), abs=1e-4)


def test_point_estimates_are_open_bandit_pipelines():
    """The expected values are from obp 0.4.1 on these inputs; see benchmarks/obp_check.py."""
    rng = np.random.RandomState(0)
    logged, chosen = rng.randint(4, size=(2, 500))
    propensity, reward, model = rng.uniform(0.1, 0.6, 500), rng.rand(500), rng.rand(500, 4)
    found = estimates(
        (logged == chosen) / propensity,
        reward,
        model[range(500), logged],
        model[range(500), chosen],
    )
    assert [found[name].mean for name in ("ips", "snips", "dm", "dr")] == pytest.approx(
        OBP, abs=1e-12
    )


@pytest.mark.filterwarnings("ignore:.*next to no chance")
@pytest.mark.slow
def test_the_doubly_robust_interval_covers_the_truth_95_times_in_100():
    truth = campaign_means(np.arange(20, 80)).max(1).mean()
    covered = 0
    for seed in range(400):
        frame = campaign(1200, seed)
        found = assess(log_of(frame), policy(frame["age"].to_numpy()), [])["reward"]["dr"]
        covered += found["low"] <= truth <= found["high"]
    assert 0.92 <= covered / 400 <= 0.98


def test_a_constant_reward_has_a_self_normalised_interval_of_zero_width():
    frame = campaign(700).with_columns(bought=0.7)
    found = assess(log_of(frame), policy(frame["age"].to_numpy()), [])["reward"]
    assert found["snips"] == {"mean": 0.7, "low": 0.7, "high": 0.7}
    assert found["ips"]["low"] < found["ips"]["high"]


def test_each_limit_is_kept_broken_or_too_close_to_call():
    frame = campaign(2000)
    chosen = policy(frame["age"].to_numpy())
    cost = torch.tensor([3, 0.5, 0])[chosen].mean().item()
    limits = [Limit("cost", "mean_at_most", bound) for bound in (2 * cost, cost / 2, cost)]
    limits += [
        Limit("letters", "at_most", int((chosen == 1).sum())),
        Limit("cost", "at_least", 4000 * cost),
    ]
    verdicts = [limit["verdict"] for limit in assess(log_of(frame), chosen, limits)["limits"]]
    assert verdicts == ["kept", "broken", "too close to call", "kept", "broken"]


def test_a_rows_fit_does_not_depend_on_its_own_outcome():
    def first_fit(outcome):
        env = log_of(
            campaign(400).with_columns(
                bought=pl.when(pl.int_range(400) == 0).then(outcome).otherwise("age")
            )
        )
        fit = CrossFit(env.contexts, env.usable_rows, 3, env.logged_arm, env.outcomes)
        return fit.at(env.logged_arm)[:, 0]

    change = (first_fit(100) - first_fit(0)).abs()
    assert change[0] < 0.01 < 0.5 < change.max()


def test_a_verdict_rests_on_the_doubly_robust_interval():
    """The model alone is sure of itself where the log is not."""
    frame = campaign(1000).with_columns(paid=np.random.default_rng(0).normal(5, 3, 1000))
    log, chosen = log_of(frame), torch.zeros(1000).long()
    use = assess(log, chosen, [])["resources"]["cost"]
    bound = (use["dm"]["high"] + use["dr"]["high"]) / 2
    assert use["dm"]["high"] < bound < use["dr"]["high"]
    found = assess(log, chosen, [Limit("cost", "mean_at_most", bound)])
    assert found["limits"][0]["verdict"] == "too close to call"


def test_an_estimated_propensity_comes_from_a_model_that_never_saw_the_row():
    """So with two arms, a row's chances of either sum to 1, whichever it was given."""
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=60), rng.integers(2, size=60)

    def chance(first):
        log = {"x": x, "arm": np.r_[first, arm[1:]], "won": arm}
        keys = {"arm": "arm", "reward": "won", "propensity": "estimate", "replayed": False}
        return envs.LoggedEnv(path=log, **keys).chance[0].item()

    assert chance(0) + chance(1) == pytest.approx(1, abs=1e-5)
