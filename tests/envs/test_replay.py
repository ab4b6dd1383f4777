import warnings

import numpy as np
import polars as pl
import pytest
import torch
from conftest import campaign

from cbwlc_torch import CbwlcError, CbwlcWarning, Recipe, Run, envs


def logged(frame, **options):
    return envs.LoggedEnv(
        **{
            "path": frame,
            "arm": "offer",
            "reward": "bought",
            "propensity": "chance",
            "context": ["age", "region"],
            **options,
        }
    )


def skewed(rows=40_000):
    """Arm 1 is logged mostly where it pays, so that its rows' mean is 0.9 and its worth 0.5."""
    rng = np.random.default_rng(0)
    lucky = rng.random(rows) < 0.5
    chance = np.where(lucky, 0.9, 0.1)
    arm = rng.random(rows) < chance
    return pl.DataFrame(
        {
            "lucky": lucky,
            "offer": arm.astype(int),
            "chance": np.where(arm, chance, 1 - chance),
            "bought": lucky & arm,
        }
    )


@pytest.mark.parametrize("propensity", ["chance", "estimate"])
def test_replay_is_unbiased_when_propensities_differ_by_row(propensity):
    env, rewards = logged(skewed(), context=["lucky"], propensity=propensity), []
    while env.position < env.length:
        rounds = env.draw(50)
        rewards.append(env.play(rounds, torch.ones(len(rounds.rows)).long()).outcomes[:, 0])
    assert len(torch.cat(rewards)) == pytest.approx(4000, rel=0.1)
    assert torch.cat(rewards).mean().item() == pytest.approx(0.5, abs=0.03)


# The number of kept rows is random, so the bound may end up under one round's use short.
@pytest.mark.filterwarnings("ignore:The limit 'letters at_most 1200' is broken")
def test_totals_are_scaled_to_the_kept_rows_and_paced_over_them():
    frame = campaign(6000)
    env = logged(
        frame,
        resources={"letters": {"letter": 1, "gift": 1}},
        limits={"letters": {"at_most": 1200}},
    )
    run = Run(env, Recipe(model="linear"))
    played = [block for rounds in run.blocks() if (block := run.step(rounds))]
    rows, arms = (
        torch.cat([getattr(block, name) for block in played]).tolist() for name in ("rows", "arm")
    )
    assert frame["offer"].gather(rows).to_list() == [env.problem.arms[arm] for arm in arms]
    summary = run.summary()
    assert summary["replay"]["rows_kept"] == summary["rounds"] == len(set(rows))
    limit = summary["limits"][0]
    assert limit["bound"] == pytest.approx(0.2 * len(rows))
    assert limit["used"] == pytest.approx(limit["bound"], rel=0.02)


@pytest.mark.parametrize("learn_from", ["kept", "all"])
def test_oracles_see_only_rows_that_have_gone_by(learn_from):
    env = logged(campaign(600), learn_from=learn_from)
    run = Run(env, Recipe(model="means"))
    for rounds in run.blocks():
        run.step(rounds)
        seen = run.game.oracle.members[0].measures.count[:, 0].sum()
        assert seen == (env.position if learn_from == "all" else run.rounds)


def test_tiny_propensities_draw_a_warning_that_offers_a_clip():
    frame = campaign(2000).with_columns(
        chance=pl.when(pl.int_range(2000) < 3).then(0.001).otherwise("chance")
    )
    with pytest.warns(
        CbwlcWarning, match=r"about 2 of 2,000 rows\. env\.clip=0\.25 would keep about 500"
    ):
        logged(frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = logged(frame, clip=0.25)
    assert env.problem.horizon == 500
    assert env.facts()["replay"]["rows_clipped"] == 3


def test_estimated_propensities_are_cross_fitted():
    # With as many features as rows, a fit that had seen a row would know its arm.
    rng = np.random.default_rng(0)
    columns = {
        "v": rng.normal(size=(200, 200)),
        "offer": rng.integers(2, size=200),
        "bought": np.ones(200),
    }
    env = logged(columns, context=["v"], propensity="estimate")
    assert env.chance.mean().item() == pytest.approx(0.5, abs=0.03)


def test_an_arm_with_no_support_draws_a_warning():
    frame = campaign(6000).filter((pl.col("offer") != "gift") | (pl.col("region") == "south"))
    with pytest.warns(CbwlcWarning, match="no support for 'gift'"):
        logged(frame, propensity="estimate", replayed=False)


def test_uniform_propensities_that_do_not_fit_the_counts_draw_a_warning():
    with pytest.warns(CbwlcWarning, match="do not fit"):
        logged(campaign(8000), propensity="uniform")


def test_a_null_arm_that_uses_something_is_refused():
    with pytest.raises(CbwlcError, match="must use nothing"):
        logged(campaign(100), null_arm="gift", resources={"cost": "paid"})
