"""A budget for each campaign, pages of several slots, and rewards that come in parts."""

import collections
import json
import random

import numpy as np
import pytest
from checkpoints.store_stores import Clock

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, Policy

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
PER = "candidate.campaign"
ADS = {f"{campaign}{n}": {"campaign": campaign} for campaign in "abc" for n in (1, 2)}
BLANK = {"blank": {"campaign": None}}


def costs(ads, name="usd"):
    return {name: {arm: float(arm != "blank") for arm in ads}}


def caps(bounds, **more):
    return {"usd": {"at_most": bounds, "per": PER, "hard": True} | more}


def used(bandit, place=0):
    by_group = bandit.status()["limits"][place]["by_group"]
    return {name: own["used"] for name, own in by_group.items()}


def test_a_small_campaign_lasts_as_long_as_a_large_one_though_it_is_the_best():
    rng, shown = random.Random(0), []
    bandit, ads = Bandit(None, 1000, caps({"a": 60, "b": 400, "c": 200})), ADS | BLANK
    for _ in range(1000):
        choice = bandit.choose(candidates=ads, known=costs(ads))
        shown.append(campaign := ads[choice.arm]["campaign"])
        bandit.learn(choice.id, rng.random() < {"a": 0.6, "b": 0.3, "c": 0.2}.get(campaign, 0))
    assert [shown.count(campaign) for campaign in "abc"] == pytest.approx([60, 400, 200], abs=12)
    assert 15 <= shown[500:].count("a") <= 40


def test_a_campaign_is_paced_by_the_traffic_that_it_is_eligible_for():
    rng, shown = random.Random(0), []
    bandit = Bandit(None, 1500, caps({"a": 50, "b": 50}))
    for step in range(1500):
        ads = {arm: ADS[arm] for arm in ("b1", "a1")[: 1 + (step % 10 == 0)]} | BLANK
        choice = bandit.choose(candidates=ads, known=costs(ads))
        shown.append(choice.arm)
        bandit.learn(choice.id, choice.arm != "blank" and rng.random() < 0.4)
    assert 46 <= shown.count("a1") <= 50 and 12 <= shown[750:].count("a1") <= 35


def test_promised_impressions_are_delivered_though_nobody_clicks():
    bandit = Bandit(None, 600, {"shown": {"at_least": {"a": 120}, "per": PER}})
    for step in range(600):
        choice = bandit.choose(candidates=ADS, known=costs(ADS, "shown"))
        bandit.learn(choice.id, choice.arm[0] != "a" and step % 2)
    assert 120 <= used(bandit)["a"] <= 140


def test_a_cost_that_is_paid_on_a_click_is_held_at_its_most_and_then_learned():
    rng, ads = random.Random(0), ADS | BLANK
    bandit = Bandit(None, 600, caps(30))
    for _ in range(600):
        choice = bandit.choose(candidates=ads, most=costs(ads))
        clicked = float(choice.arm != "blank" and rng.random() < 0.3)
        bandit.learn(choice.id, clicked, {"usd": clicked})
    assert all(25 <= used(bandit)[campaign] <= 30 for campaign in "abc")


def test_a_promise_to_a_campaign_that_never_came_is_broken():
    alerts, limits = [], {"shown": {"at_least": {"a": 1, "ghost": 5}, "per": PER}}
    bandit = Bandit(
        None, limits=limits, period="day", clock=(clock := Clock()), on_alert=alerts.append
    )
    for _ in range(40):
        bandit.learn(bandit.choose(candidates=ADS, known=costs(ADS, "shown")).id, 0)
    (limit,) = bandit.status()["limits"]
    assert (limit["group"], limit["state"], limit["left"]) == ("ghost", "at_risk", 5)
    clock.now += 86_400
    assert [(past["group"], past["kept"]) for past in bandit.history()] == [("ghost", False)]
    assert [(alert["event"], alert["group"]) for alert in alerts] == [("broken", "ghost")]


def test_a_promise_that_the_campaigns_own_cap_cannot_pay_for_is_at_risk_from_early_on():
    limits = caps({"a": 100}) | {"shown": {"at_least": {"a": 200}, "per": PER}}
    bandit, ads = Bandit(None, 1000, limits), {"a1": ADS["a1"]}
    for _ in range(40):
        known = {"usd": {"a1": 2}, "shown": {"a1": 1}}
        bandit.learn(bandit.choose(candidates=ads, known=known).id, 1)
    promise = bandit.status()["limits"][1]
    assert (promise["state"], promise["forecast"]) == ("at_risk", pytest.approx(100 / 2))


def test_the_worst_cases_that_waiting_choices_hold_put_no_promise_at_risk():
    limits = caps({"a": 100}) | {"shown": {"at_least": {"a": 900}, "per": PER}}
    bandit, ads = Bandit(None, 1000, limits), {"a1": ADS["a1"]}
    for step in range(130):
        choice = bandit.choose(candidates=ads, most=costs(ads), known=costs(ads, "shown"))
        if step < 100:
            bandit.learn(choice.id, 0, {"usd": float(step % 50 == 0)})
    assert bandit.status()["limits"][1]["state"] == "on_course"


def test_campaigns_come_go_and_change_their_bounds(store):
    bandit = Bandit(None, 100, caps({"a": 1, "*": 0}), store=store)

    def show():
        return bandit.choose(candidates=ADS, known=costs(ADS)).arm[0]

    assert show() == "a"
    with pytest.raises(BudgetExhausted, match="what its group has left"):
        show()
    barred = bandit.explain(candidates=ADS, known=costs(ADS))["a1"]["barred_by"]
    assert barred == "usd at_most by group per candidate.campaign"
    bandit.update({"usd": {"at_most": {"b": 2}}})
    assert [show(), show()] == ["b", "b"] and used(bandit) == {"a": 1, "b": 2}
    bandit.close()


def test_the_control_is_charged_to_its_own_campaign():
    bandit = Bandit(None, 100, caps(3), holdout=1)
    arms = [bandit.choose(candidates=ADS, known=costs(ADS), control="c1").arm for _ in range(4)]
    assert arms[:3] == ["c1"] * 3 and arms[3][0] != "c" and used(bandit)["c"] == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda b: b.choose(candidates=["x"], known=costs(["x"])),
            "No candidate has the key 'campaign'",
        ),
        (lambda b: b.update({"usd": [{"mean_at_most": 1, "per": PER}]}), "must bound a total"),
        (lambda b: b.rank({}, 0, candidates=ADS), "slots"),
        (lambda b: b.rank({"slot": 1}, 2, candidates=ADS), "Rename"),
        (
            lambda b: b.rank({}, 2, candidates=ADS, known=costs(ADS), distinct="brand"),
            "no candidate has",
        ),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(CbwlcError, match=message):
        call(Bandit(None, 100, caps(3)))


def test_a_page_repeats_nothing_and_each_chance_is_given_the_slots_above():
    page = Bandit(None, 100).rank({}, 4, candidates=ADS, distinct="campaign")
    assert sorted(choice.arm[0] for choice in page) == ["a", "b", "c"]
    assert [choice.probability for choice in page] == pytest.approx([1 / 6, 1 / 4, 1 / 2])
    page = Bandit(["x", "y", "z"], 100).rank({}, 2)
    assert [choice.probability for choice in page] == pytest.approx([1 / 3, 1 / 2])


def test_the_chances_of_a_trained_page_are_those_with_which_it_is_drawn():
    bandit, rng = Bandit(None, 10**5, primal={"gamma": 3}, model="linear"), random.Random(0)
    for _ in range(60):
        for choice in bandit.rank({}, 2, candidates=ADS):
            bandit.learn(choice.id, rng.random() < 0.3 * "abc".index(choice.arm[0]))
    weights = collections.Counter()
    for _ in range(1200):
        first, second = bandit.rank({}, 2, ["a1", "b1", "c1"], candidates=ADS)
        weights[first.arm, second.arm] += 1 / (first.probability * second.probability) / 1200
        bandit.cancel(first.id), bandit.cancel(second.id)
    assert list(weights.values()) == pytest.approx([1] * 6, abs=0.4)


def test_the_model_learns_what_each_slot_is_worth():
    bandit, rng = Bandit(None, 1000, primal={"gamma": 0}), random.Random(0)
    for _ in range(300):
        for choice, seen in zip(bandit.rank({}, 2, candidates=ADS), (0.7, 0.2), strict=True):
            bandit.learn(choice.id, rng.random() < seen)
    found = [bandit.explain({"slot": f"slot_{n}"}, candidates=ADS).values() for n in (1, 2)]
    worth = [np.mean([arm["predicted"]["reward"] for arm in arms]) for arms in found]
    assert worth == pytest.approx([0.7, 0.2], abs=0.1)


def test_a_shadow_shows_the_controls_page():
    bandit = Bandit(None, 100, holdout=1)
    page = bandit.rank({}, 2, candidates=ADS, control=["c2", "a1"])
    assert [(c.arm, c.is_control, c.probability) for c in page] == [
        ("c2", True, 1),
        ("a1", True, 1),
    ]
    with pytest.raises(CbwlcError, match="an id for each slot"):
        bandit.rank({}, 2, candidates=ADS, control=["c2"])


@pytest.mark.parametrize("where", ["store", "file"])
def test_a_log_of_pages_with_later_rewards_is_trained_on(where, tmp_path):
    path, rng = tmp_path / ("b.db" if where == "store" else "log.jsonl"), random.Random(0)
    options = {"store": path, "log": True} if where == "store" else {"log": path}
    bandit, total = Bandit(None, 1000, primal={"gamma": 1}, **options), 0
    bandit.learn(bandit.rank({"hour": 1}, 1, candidates=ADS)[0].id, 0, key="purchase")
    for _ in range(60):
        for choice in bandit.rank({"hour": rng.random()}, 2, candidates=ADS):
            bandit.learn(choice.id, clicked := rng.random() < 0.5)
            if clicked and choice.arm[0] == "c":
                bandit.learn(choice.id, 4, key="purchase")
            total += clicked * (5 if choice.arm[0] == "c" else 1)
    bandit.close()
    if where == "file":
        lines = {line["choice_id"]: line for line in map(json.loads, path.read_text().splitlines())}
        assert (lines[2]["slot"], len(lines[2]["candidates"])) == ("slot_2", 5)
    policy = Policy.fit(path, arm="arm", reward="reward", propensity="propensity")
    assert "slot" in policy._encoder.names
    found = policy.evaluate(path)
    assert (found["rows"], found["reward"]["logging"]["mean"]) == (121, pytest.approx(total / 121))


def test_a_later_reward_adds_once_in_any_order(store):
    bandit = Bandit(["a"], 9, resources=["usd"], store=store)
    first, second = bandit.choose().id, bandit.choose().id
    for _ in range(2):
        bandit.learn(first, 1, {"usd": 1})
        bandit.learn(first, 5, {"usd": 2}, key="purchase")
        bandit.learn(second, 3, key="purchase")
        bandit.learn(second, 1)
    assert [bandit.decision(id_)["reward"] for id_ in (first, second)] == [6, 4]
    assert (bandit.status()["mean_reward"], bandit.status()["used"]) == (5, {"usd": 3})
    with pytest.raises(CbwlcError, match="already, as 5"):
        bandit.learn(first, 7, key="purchase")
    bandit.close()


@pytest.mark.parametrize("model", ["mlp", "linear", "means"])
def test_the_model_learns_the_sum_of_a_click_and_a_late_purchase(model):
    """A click on `cheap` is likelier, but only `dear` leads to purchases: 0.6 against 0.9."""
    bandit, rng, late = Bandit(["cheap", "dear"], 2000, model=model), random.Random(0), []
    for step in range(2000):
        choice = bandit.choose({"x": rng.random()}, [("cheap", "dear")[step % 2]])
        bandit.learn(choice.id, clicked := rng.random() < (0.6, 0.3)[step % 2])
        late.append(choice.id if clicked and step % 2 and rng.random() < 0.5 else None)
        if len(late) > 30 and (id_ := late.pop(0)) is not None:
            bandit.learn(id_, 4, key="purchase")
    found = [arm["predicted"]["reward"] for arm in bandit.explain({"x": 0.5}).values()]
    assert found == pytest.approx([0.6, 0.9], abs=0.17)


def test_a_retry_does_not_hand_out_a_cancelled_slot_or_take_another_choices_id():
    bandit, asked = Bandit(None, 100, caps(9)), {"candidates": ADS, "known": costs(ADS)}
    first, second = bandit.rank({}, 2, id="p", **asked)
    bandit.cancel(first.id)
    assert bandit.rank({}, 2, id="p", **asked) == [second]
    bandit.choose(id="q/2", **asked)
    with pytest.raises(CbwlcError, match="another choice"):
        bandit.rank({}, 2, id="q", **asked)
    assert bandit.status()["rounds"] == 2


def test_a_control_that_does_not_fit_below_leaves_the_chances_above_exact():
    bandit, weights = Bandit(None, 10**4, caps(1), holdout=0.5), collections.Counter()
    for _ in range(500):
        page = bandit.rank({}, 2, candidates=ADS, known=costs(ADS), control=["b1", "a1"])
        weights[page[0].arm] += 1 / page[0].probability / 500
        for choice in page:
            bandit.cancel(choice.id)
    assert [weights[arm] for arm in ADS] == pytest.approx([1] * 6, abs=0.5)


def test_a_used_up_campaign_is_alerted_once_and_a_blank_is_owed_nothing():
    alerts, ads = [], {"a1": ADS["a1"]} | BLANK
    limits = caps(2) | {"shown": {"at_least": 1, "per": PER}}
    bandit = Bandit(None, 40, limits, on_alert=alerts.append)
    for _ in range(40):
        choice = bandit.choose(candidates=ads, known=costs(ads) | costs(ads, "shown"))
        bandit.learn(choice.id, choice.arm == "a1")
    assert [(alert["event"], alert["group"]) for alert in alerts] == [("exhausted", "a")]


def test_a_bound_is_changed_or_lifted_in_the_limit_that_names_its_campaign():
    limits = {"usd": [caps({"a": 10})["usd"], {"at_most": {"b": 5}, "per": PER}]}
    bandit = Bandit(None, 100, limits)

    def bounds():
        return [
            {n: g["bound"] for n, g in c["by_group"].items()} for c in bandit.status()["limits"]
        ]

    bandit.update({"usd": {"at_most": {"b": 7}}})
    assert bounds() == [{"a": 10}, {"b": 7}]
    bandit.update({"usd": {"at_most": {"b": None}}})
    assert bounds() == [{"a": 10}]


def test_a_cost_under_a_keyed_reward_keeps_the_rest_of_its_hold():
    bandit = Bandit(["a"], 9, {"usd": {"at_most": 3, "hard": True}}, ranges={"usd": (0, 3)})
    bandit.learn(id_ := bandit.choose().id, 1, {"usd": 1}, key="click")
    assert bandit.status()["held"] == {"usd": 2}
    bandit.spend(id_, {}, last=True)
    assert bandit.status()["held"] == {"usd": 0}


@pytest.mark.parametrize("wild", [0, 1])
def test_an_early_outlier_does_not_spoil_the_candidates_model(wild):
    bandit, rng, arms = Bandit(None, 600), random.Random(0), []
    for step in range(600):
        arms.append((choice := bandit.choose(candidates=ADS)).arm[0])
        reward = rng.random() < (0.8 if arms[-1] == "c" else 0.2)
        bandit.learn(choice.id, 1e6 if step == wild else reward)
    assert arms[300:].count("c") > 240
