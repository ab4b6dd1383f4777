"""Budgets by campaign in runs, in task files, and in `Policy.decide`."""

import itertools
import json
from collections import Counter

import numpy as np
import polars as pl
import pytest
import torch

from cbwlc_torch import Bandit, CbwlcError, CbwlcWarning, Policy, Run
from cbwlc_torch.core.limits import parse_limits
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.envs import Campaigns, Population, TableEnv
from cbwlc_torch.offline.allocation.campaigns import Ratios, _are_free
from cbwlc_torch.offline.allocation.plan import allocate
from cbwlc_torch.tables.reading.reader import read_table

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
PER = "candidate.campaign"
KEYS = {"id": "visit", "arm": "ad", "resources": {"usd": "price"}, "known": ["usd"]}
CAPS = {"usd": {"at_most": {"a": 20, "b": 60}, "per": PER, "hard": True}}


def visits(count, seed=0):
    """Each has an ad of campaign a or b, one of b, and one of the house's own, which is free."""
    rng = np.random.default_rng(seed)
    campaign = np.c_[rng.choice(["a", "b"], count), ["b"] * count, ["house"] * count].ravel()
    chance = np.select([campaign == "a", campaign == "b"], [0.8, 0.5], 0.1)
    played = (np.arange(3) == rng.integers(3, size=(count, 1))).ravel()
    return pl.DataFrame(
        {
            "visit": np.arange(count).repeat(3),
            "ad": [f"ad{n}" for n in range(3 * count)],
            "campaign": campaign,
            "price": 1.0 * (campaign != "house"),
            "click": 1.0 * (rng.random(3 * count) < chance),
            "played": played,
        }
    )


def spent(decided):
    return dict(decided.group_by("campaign").agg(pl.col("price").sum()).iter_rows())


@pytest.mark.parametrize("seed", range(4))
def test_the_plan_is_the_best_of_all_that_keep_each_campaigns_bounds(seed):
    rng = np.random.default_rng(seed)
    outcomes = np.stack([rng.random((6, 3)), rng.integers(1, 4, (6, 3)), np.ones((6, 3))], 2)
    groups = np.c_[rng.integers(2, size=(6, 2)), [2] * 6]
    limits = {
        "usd": {"at_most": {"a": 4, "b": 5}, "per": PER},
        "n": {"at_least": {"b": 1}, "per": PER},
    }
    resources = Outcome("usd", known=True), Outcome("n", known=True)
    problem = Problem(
        ("x", "y", "z"),
        6,
        0,
        Outcome("reward"),
        resources,
        parse_limits(limits),
        candidate_features=1,
    )

    def worth(arms):
        own, group = outcomes[range(6), arms], groups[range(6), arms]
        usd = np.bincount(group, own[:, 1], 3)
        return own[:, 0].sum() if usd[0] <= 4 and 0 < usd[1] <= 5 else -1

    tensors = torch.from_numpy(outcomes), None, torch.from_numpy(np.stack([groups] * 2, 1))
    plan = allocate(problem, Population(*tensors, [["a", "b", "c"]] * 2))
    assert worth(plan.arm.tolist()) == pytest.approx(
        max(map(worth, itertools.product(range(3), repeat=6)))
    )


def test_a_run_on_a_long_table_keeps_each_cap_and_knows_its_optimum():
    table = visits(300).drop("played").with_columns(click=pl.col("price") / 2)
    summary = Run(TableEnv(path=table, **KEYS, reward="click", limits=CAPS)).play()
    assert summary["optimum"] == pytest.approx((20 + 60) / 2 / 300)
    assert summary["limits"][0]["state"] == "kept" and summary["total_reward"] >= 38


def test_a_column_that_differs_by_candidate_is_named_with_its_prefix():
    limits = {"usd": {"at_most": 5, "per": "campaign"}}
    with pytest.raises(CbwlcError, match=r"write candidate\.campaign"):
        TableEnv(path=visits(300).drop("played"), **KEYS, reward="click", limits=limits)


def test_a_policy_from_a_log_spends_each_campaigns_budget_exactly():
    log = visits(600).with_columns(click=pl.when("played").then("click"), p=1 / 3).drop("played")
    policy = Policy.fit(log, **KEYS, reward="click", propensity="p", limits=CAPS)
    new = visits(200, 1).drop("click", "played")
    assert spent(policy.decide(new).rows) == {"a": 20, "b": 60, "house": 0}
    assert list(policy.decide(new).by_group.values()) == [
        {"a": {"used": 20, "bound": 20}, "b": {"used": 60, "bound": 60}}
    ]
    explored = spent(policy.decide(new, explore=0.05).rows)
    assert explored["a"] <= 20 and 30 < explored["b"] <= 60
    assert policy.evaluate(log)["limits"][0]["verdict"] == "kept"


def test_the_simulator_keeps_its_caps_and_contracts_and_reports_regret():
    summary = Run(Campaigns(horizon=800, campaigns=6, arms=3, contracts=2)).play()
    caps, floors = summary["limits"]
    assert caps["state"] == "kept" and floors["used"] >= 0.95 * floors["bound"]
    assert 0 < summary["expected_regret"] < 0.25 * 800 * summary["optimum"]


TEXT = """ccb shared |guest new
ccb action |dish tea
ccb action |dish soup
ccb action |dish cake
ccb slot 2:-1:0.5,0:0.25,1:0.25 |place top
ccb slot 0:0:1 0,2 |place side

"""
EVENT = {
    "c": {
        "guest": {"new": True},
        "_multi": [{"dish": {name: True}} for name in ("tea", "soup", "cake")],
        "_slots": [{"_id": "top"}, {"_id": "side", "_inc": [0, 2]}],
    },
    "_outcomes": [
        {"_id": "top", "_label_cost": -1, "_a": [2, 0, 1], "_p": [0.5, 0.25, 0.25]},
        {"_id": "side", "_label_cost": 0, "_a": 0, "_p": 1},
    ],
}


@pytest.mark.parametrize(
    ("name", "text"), [("log.txt", TEXT), ("log.json", json.dumps(EVENT) + "\n")]
)
def test_vowpal_wabbits_slots_are_a_row_each_among_what_was_left(tmp_path, name, text):
    (path := tmp_path / name).write_text(2 * text)
    rows = read_table(path).frame.collect().head(2)
    assert [arm.split(":")[0] for arm in rows["arm"]] == ["cake", "tea"]
    assert rows.select(pl.col("reward", "propensity").cast(float)).rows() == [(1, 0.5), (0, 1)]
    assert "soup" in str(rows["available"][0]) and "soup" not in str(rows["available"][1])
    assert rows["slot"].to_list() == ["slot_1", "slot_2"]


def test_a_slot_that_repeats_an_action_is_refused(tmp_path):
    (path := tmp_path / "log.txt").write_text(TEXT.replace("slot 0:0:1", "slot 2:0:1"))
    with pytest.raises(CbwlcError, match="slot 2 has an action"):
        read_table(path)


def test_a_hard_cap_on_a_cost_for_each_click_leaves_a_plan_that_keeps_it():
    log = visits(3000).with_columns(click=pl.when("played").then("click"), p=1 / 3).drop("played")
    log = log.with_columns(paid=pl.col("price") * pl.col("click"))
    roles = {"id": "visit", "arm": "ad", "reward": "click", "propensity": "p"}
    policy = Policy.fit(log, **roles, resources={"usd": "paid"}, limits=CAPS)
    ads = spent(policy.decide(visits(2000, 1).drop("click", "played")).rows)
    assert 8 < 0.8 * ads["a"] < 20 and 24 < 0.5 * ads["b"] < 60


def test_a_campaigns_own_error_is_corrected_where_the_model_cannot_see_it():
    """Campaign a costs 1.6 a showing and b 0.5, and the model is not told which is which."""
    log = visits(3000).with_columns(click=pl.when("played").then("click"), p=1 / 3).drop("played")
    bid = pl.col("price") * (1 + (pl.col("campaign") == "a"))
    roles = {"id": "visit", "arm": "ad", "reward": "click", "propensity": "p", "context": ["price"]}
    policy = Policy.fit(
        log.with_columns(paid=bid * pl.col("click")), **roles, resources={"usd": "paid"}
    )
    caps = {"usd": {"at_most": {"a": 200, "b": 200}, "per": PER}}
    decided = policy.decide(visits(1000, 1).drop("click", "played"), caps)
    ads, (claimed,) = spent(decided.rows), decided.by_group.values()
    for name, cost in (("a", 1.6), ("b", 0.5)):
        assert 160 < cost * ads[name] < 200
        assert claimed[name]["used"] == pytest.approx(cost * ads[name], rel=0.1)


def test_a_campaigns_ratio_is_the_gamma_posteriors_mean():
    clicks = 1.0 * np.r_[np.arange(100) < 30, np.arange(100) < 10]
    found = Ratios.of(3, np.arange(200) // 100, clicks, np.full(200, 0.2), np.ones(200))
    prior = 2 * 20**2 / (2 * 10**2 - 40)  # 5: one over the variance between the two
    assert found.shape == pytest.approx([prior + 30, prior + 10, prior])
    assert found.mean == pytest.approx([35 / 25, 15 / 25, 1])


def pages(count, seed):
    """Two slots each, with the same three ads, of which the first is by far the best."""
    rng = np.random.default_rng(seed)
    ads = [{"id": "a", "campaign": "x"}, {"id": "b", "campaign": "y"}, {"id": "c", "campaign": "z"}]
    arm = rng.integers(3, size=2 * count)
    return pl.DataFrame(
        {
            "slot": ["slot_1", "slot_2"] * count,
            "candidates": [json.dumps(ads)] * (2 * count),
            "arm": np.array(["a", "b", "c"])[arm],
            "click": 1
            * (rng.random(2 * count) < np.array([0.9, 0.5, 0])[arm] * ([1, 0.5] * count)),
        }
    )


@pytest.mark.parametrize("candidates", ["candidates", None])
def test_a_plan_shows_no_ad_twice_on_a_page(candidates):
    roles = {"arm": "arm", "reward": "click", "propensity": "uniform", "context": ["slot"]}
    if candidates:
        roles |= {"candidates": candidates, "context": None}
    policy = Policy.fit(pages(1500, 0).with_columns(shown=1), **roles, resources={"shown": "shown"})
    new = pages(50, 1).drop("arm", "click")
    # Among fixed arms, a slot may as well be a time of day.
    assert policy.decide(new).rows["arm"].to_list() == ["a", "b" if candidates else "a"] * 50
    by_slot = new.with_columns(page=np.arange(100) // 2).sort("slot", maintain_order=True)
    assert policy.decide(by_slot).rows["arm"].to_list() == ["a"] * 50 + ["b"] * 50
    with pytest.raises(CbwlcError, match="do not serve for pages"):
        policy.decide(by_slot, {"shown": {"mean_at_most": 2}}, by_price=True)
    with pytest.raises(CbwlcError, match="more slots than candidates"):
        policy.decide(new.head(4).with_columns(slot=pl.format("slot_{}", pl.int_range(4)), page=1))
    if candidates:
        with pytest.raises(CbwlcError, match="begins no page"):
            policy.decide(by_slot.drop("page"))
        caps = {"shown": {"at_most": {"x": 20}, "per": PER}}
        arms = policy.decide(new, caps, confidence=0.5).rows["arm"].to_list()
        assert Counter(zip(arms[::2], arms[1::2], strict=True)) == {("a", "b"): 20, ("b", "c"): 30}


def test_vowpal_wabbits_pages_without_labels_are_decided(tmp_path):
    head, rng = TEXT[: TEXT.index("ccb slot")], np.random.default_rng(0)
    drawn = (rng.permutation(3)[:2] for _ in range(300))
    slots = (f"ccb slot {a}:{-a}:0.3333 |\nccb slot {b}:{-b / 2}:0.5 |\n\n" for a, b in drawn)
    (log := tmp_path / "log.txt").write_text(
        "".join(head + own for own in (*slots, "ccb slot |\n"))
    )
    (new := tmp_path / "new.txt").write_text(3 * f"{head}ccb slot |\nccb slot |\n\n")
    policy = Policy.fit(log, arm="arm", reward="reward", propensity="propensity")
    assert policy.decide(new).rows["arm"].to_list() == ["cake", "soup"] * 3
    new.write_text(f"{head}ccb slot 0,1 |\n\n")
    assert policy.decide(new).rows["arm"].to_list() == ["soup"]


def test_a_bandits_own_log_says_unasked_which_arms_were_on_offer(tmp_path):
    bandit = Bandit(["a", "b", "c"], 300, model="means", log=(log := tmp_path / "log.jsonl"))
    for turn in range(300):
        choice = bandit.choose({"x": turn % 3}, [["a", "b"], ["b", "c"]][turn % 2])
        bandit.learn(choice.id, "abc".index(choice.arm) / 2)
    policy = Policy.fit(log, arm="arm", reward="reward", propensity="propensity")
    new = {"x": [0, 0], "available": ["a|b", "b|c"]}
    assert policy.decide(new).rows["arm"].to_list() == ["b", "c"]
    assert policy.decide({"x": [0, 0]}).rows["arm"].to_list() == ["c", "c"]


def test_a_campaigns_ratio_heeds_sample_weights_and_the_size_of_events_to_come():
    campaign, clicks, predicted = (
        np.array([0, 0, 1, 1]),
        np.array([1.0, 0, 1, 0]),
        np.array([0.1, 0.1, 0.5, 0.5]),
    )
    assert Ratios.of(
        3, campaign, clicks, predicted, np.array([1.0, 9, 1, 1])
    ).mean == pytest.approx(1)
    # Twelve rows without a click say little of a campaign that is predicted to be dear.
    campaign, paid = 1 * (np.arange(1012) >= 1000), np.r_[np.arange(1000) < 50, np.zeros(12)]
    found = Ratios.of(3, campaign, paid, np.where(campaign, 1, 0.05), np.ones(1012))
    assert (
        found.mean[1] > 0.6
        and found.mean[1] * np.exp(Ratios(np.ones(3), found.shape).reach(1, 0.9)[1]) > 1
    )


def test_a_blank_that_never_cost_anything_is_free_and_skews_no_campaign():
    def with_blanks(table):
        return table.with_columns(pl.col("campaign").replace("house", None))

    log = visits(1500).with_columns(click=pl.when("played").then("click"), p=1 / 3).drop("played")
    log = with_blanks(log.with_columns(paid=pl.col("price") * pl.col("click")))
    roles = {"id": "visit", "arm": "ad", "reward": "click", "propensity": "p"}
    caps = {"usd": {"at_most": 40, "per": PER}}
    policy = Policy.fit(
        log, **roles, models={"usd": "means"}, resources={"usd": "paid"}, limits=caps
    )
    assert "no policy keeps" not in str(policy.summary["doubts"])
    decided = policy.decide(with_blanks(visits(500, 1).drop("click", "played")), caps)
    ads, (claimed,) = spent(decided.rows), decided.by_group.values()
    assert claimed[""]["used"] == 0
    for name, cost in (("a", 0.8), ("b", 0.5)):
        assert claimed[name]["used"] == pytest.approx(cost * ads[name], rel=0.15)


def test_candidates_without_a_campaign_are_not_free_for_a_few_rows_without_a_click():
    uses = torch.tensor([1.0] * 50 + [0.0] * 1150)  # one row in twenty among the first thousand
    are_last = [torch.arange(1200) >= 1200 - count for count in (12, 200)]
    assert [_are_free(uses, is_groupless) for is_groupless in are_last] == [False, True]


def test_slots_may_be_whole_floats_and_those_that_make_no_pages_are_warned_of():
    log = pages(1500, 0).with_columns(slot=pl.int_range(pl.len()) % 2 + 1)
    policy = Policy.fit(
        log, arm="arm", reward="click", propensity="uniform", candidates="candidates"
    )
    new = pages(2, 1).drop("arm", "click")

    def arms(*slots):
        return policy.decide(new.with_columns(slot=pl.Series(slots))).rows["arm"].to_list()

    assert arms(1.0, 2.0, 1.0, 2.0) == ["a", "b", "a", "b"]
    for slots in ((1, 2, 2, 1), (1, 2, 1, None)):
        with pytest.warns(CbwlcWarning, match="may show a candidate twice"):
            arms(*slots)


def test_a_number_under_slot_in_a_bandits_own_log_is_a_feature(tmp_path):
    bandit = Bandit(["a", "b"], 400, model="means", log=(log := tmp_path / "log.jsonl"))
    for turn in range(400):
        bandit.learn((choice := bandit.choose({"slot": turn % 4})).id, choice.arm == "a")
    policy = Policy.fit(log, arm="arm", reward="reward", propensity="propensity")
    assert policy.decide({"slot": [0, 1, 2, 3]}).rows["arm"].to_list() == ["a"] * 4
