"""Objectives, sessions, shadows, billing dates, and logs that are mostly unjudged."""

import datetime
import json
import random
import zoneinfo

import pytest
from checkpoints.store_stores import Clock

from cbwlc_torch import Bandit, CbwlcError, Policy
from cbwlc_torch.live.calendar import period_around
from cbwlc_torch.tables.reading.reader import read_table

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
QUALITY, USD = {"small": 0.6, "large": 0.9}, {"small": 1, "large": 4}


def opened(**options):
    return Bandit(list(USD), **{"horizon": 1000, "model": "means"} | options)


@pytest.mark.parametrize(
    ("objective", "limits", "share"),
    [
        ("-usd", {"reward": {"mean_at_least": 0.7}}, 1 / 3),
        ("reward - 0.2 * usd", None, 0),
        ("reward - 0.05 * usd", None, 1),
    ],
)
def test_the_objective_decides_how_much_quality_is_bought(objective, limits, share):
    bandit, large = opened(objective=objective, limits=limits), 0
    for _ in range(1000):
        choice = bandit.choose()
        bandit.learn(choice.id, QUALITY[choice.arm], {"usd": USD[choice.arm]})
        large += choice.arm == "large"
    assert large / 1000 == pytest.approx(share, abs=0.07)


def test_a_mistyped_objective_is_refused():
    with pytest.raises(CbwlcError, match="Did you mean 'reward'"):
        opened(objective="rewrad - usd")


def test_a_session_keeps_its_arm_across_workers_while_that_fits(store):
    options = {"limits": {"usd": {"at_most": 14, "hard": True}}, "prices": {"usd": USD}}
    one, other = (opened(store=store, **options) for _ in range(2))
    first = one.choose(allowed=["large"], session="chat")
    later = [other.choose(session="chat") for _ in range(4)]
    assert [choice.arm for choice in later] == ["large", "large", "small", "small"]
    assert len({first.id, *(choice.id for choice in later)}) == 5


def test_a_cancelled_turn_leaves_its_session_on_the_arm_that_it_had(store):
    bandit = opened(store=store)
    bandit.choose(allowed=["large"], session="chat")
    bandit.cancel(bandit.choose(allowed=["small"], session="chat").id)
    assert bandit.choose(session="chat").arm == "large"
    moved = bandit.choose(allowed=["small"], session="chat")
    bandit.choose(session="chat")  # the conversation has gone on there
    bandit.cancel(moved.id)
    assert bandit.choose(session="chat").arm == "small"


@pytest.mark.parametrize("order", [1, -1])
def test_cancelled_turns_count_for_nothing_in_any_order(store, order):
    bandit = opened(store=store)
    bandit.cancel(bandit.choose(allowed=["small"], session="other").id)
    assert bandit.choose(session="other").probability < 1
    bandit.choose(allowed=["large"], session="chat")
    for turn in [bandit.choose(allowed=["small"], session="chat") for _ in range(2)][::order]:
        bandit.cancel(turn.id)
    assert bandit.choose(session="chat").arm == "large"


def test_a_session_is_one_round_of_the_gain_and_is_learned_at_its_first_context():
    bandit = opened(holdout=0.5, model="linear", resources=["usd"])
    for session in range(160):
        kind = ("tea", "cars")[session % 2]
        turns = [{"kind": kind}, {"kind": "more"}, {"kind": "more"}]
        choices = [bandit.choose(turn, session=session, control="large") for turn in turns]
        assert len({(choice.arm, choice.is_control) for choice in choices}) == 1
        for choice in choices:
            bandit.spend(choice.id, {"usd": 2 if choice.is_control else 1})
        bandit.learn(choices[-1].id, float(kind == "tea"))
    assert bandit.status()["gain"]["usd"]["mean"] == pytest.approx(-3)
    tea, cars = (
        bandit.explain({"kind": k})["large"]["predicted"]["reward"] for k in ("tea", "cars")
    )
    assert tea > 0.8 > 0.2 > cars


def test_a_shadow_says_what_it_would_have_chosen_and_used():
    bandit = opened(holdout=1, prices={"usd": USD})
    choices = [bandit.choose(control="large") for _ in range(20)]
    for choice in choices:
        bandit.learn(choice.id, 1)
    would_use = sum(USD[choice.suggested] for choice in choices)
    assert {choice.arm for choice in choices} == {"large"} and would_use < 80
    assert bandit.status()["shadow"]["use"]["usd"] == {
        "rounds": 20,
        "used": 80,
        "would_use": would_use,
    }


@pytest.mark.parametrize(
    ("period", "day", "first", "after"),
    [
        ("30 days from 2027-01-15", "2027-02-14", "2027-02-14", "2027-03-16"),
        ("30 days from 2027-01-15", "2027-01-14", "2026-12-16", "2027-01-15"),
        ("1 month from 2027-01-31", "2027-02-27", "2027-01-31", "2027-02-28"),
        ("1 month from 2027-01-31", "2027-03-30", "2027-02-28", "2027-03-31"),
        ("3 months from 2027-01-15", "2027-01-14", "2026-10-15", "2027-01-15"),
    ],
)
def test_periods_follow_a_billing_date(period, day, first, after):
    zone = zoneinfo.ZoneInfo("Europe/Paris")
    moment, *ends = (
        datetime.datetime.fromisoformat(d).replace(tzinfo=zone).timestamp()
        for d in (day, first, after)
    )
    assert period_around(moment + 60, period, zone) == tuple(ends)


def test_a_cap_renews_on_the_billing_date(store):
    period, clock = {"months": 1, "start": datetime.date(2024, 1, 15)}, Clock()
    limits = {"usd": {"at_most": 9, "period": period}}
    bandit = opened(horizon=None, limits=limits, store=store, clock=clock)
    bandit.learn(bandit.choose().id, 1, {"usd": 5})
    clock.now += 14 * 86_400
    assert (bandit.status()["used"]["usd"], bandit.history()[0]["used"]) == (0, 5)


def test_the_log_keeps_unjudged_decisions_and_a_policy_is_fitted_on_it(tmp_path):
    bandit, draw = opened(resources=["usd"], store=tmp_path / "s.db", log=True), random.Random(0)
    for turn in range(300):
        choice = bandit.choose({"x": draw.random()})
        bandit.spend(choice.id, {"usd": USD[choice.arm]})
        if turn % 3 == 0:
            bandit.learn(choice.id, draw.random())
    table = read_table(tmp_path / "s.db")
    assert (table.rows, table.column("reward").null_count()) == (300, 200)
    keys = {
        "arm": "arm",
        "reward": "reward",
        "propensity": "propensity",
        "resources": {"usd": "usd"},
    }
    assert set(Policy.fit(tmp_path / "s.db", **keys).decide({"x": [0.5]}).rows["arm"]) <= set(USD)


def test_a_file_gets_an_unjudged_line_at_expiry_and_another_if_a_score_still_comes(tmp_path):
    bandit = opened(resources=["usd"], log=(log := tmp_path / "log.jsonl"), max_waiting=1)
    bandit.spend(bandit.choose().id, {"usd": 1})
    bandit.choose()
    bandit.learn(0, 1)
    assert [json.loads(line)["reward"] for line in log.read_text().splitlines()] == [None, 1]


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_sessions_first_line_in_the_log_has_the_mean_of_its_later_rewards(
    store, tmp_path, is_listed
):
    costs = {"prices": {"usd": USD}} if is_listed else {"resources": ["usd"]}
    bandit = opened(store=store, log=(log := tmp_path / "log.jsonl"), **costs)
    first, *later = (bandit.choose({"turn": turn}, session="chat") for turn in range(3))
    bandit.learn(later[0].id, 1, {"usd": USD[first.arm]})
    if not is_listed:
        bandit.spend(first.id, {"usd": USD[first.arm]})
    bandit.learn(later[1].id, 0, {"usd": USD[first.arm]})
    lines = [line for line in map(json.loads, log.read_text().splitlines()) if line["turn"] == 0]
    assert [line["reward"] for line in lines] == [1, 0.5]
    assert (lines[-1]["propensity"], lines[-1]["usd"]) == (first.probability, USD[first.arm])


def first_rewards(log):
    return [
        line["reward"] for line in map(json.loads, log.read_text().splitlines()) if not line["turn"]
    ]


def test_a_sessions_first_line_follows_a_later_reward_in_parts_and_counts_its_own(store, tmp_path):
    bandit = opened(store=store, log=(log := tmp_path / "log.jsonl"), prices={"usd": USD})
    first, later = (bandit.choose({"turn": turn}, session="chat") for turn in range(2))
    bandit.learn(later.id, 1, key="click")
    bandit.learn(later.id, 5, key="purchase")
    bandit.learn(first.id, 2)
    assert first_rewards(log) == [1, 6, 4]


def test_a_failed_first_choice_gets_no_reward_from_its_retry(store, tmp_path):
    bandit = opened(store=store, log=(log := tmp_path / "log.jsonl"), prices={"usd": USD})
    bandit.fail(bandit.choose({"turn": 0}, session="chat").id)
    bandit.learn(bandit.choose({"turn": 1}, session="chat").id, 1)
    assert len(log.read_text().splitlines()) == 1 and first_rewards(log) == []


def test_a_session_is_drawn_afresh_once_the_turns_of_all_its_leads_are_cancelled(store):
    bandit = opened(store=store)
    first, second = (bandit.choose(session="chat") for _ in range(2))
    bandit.cancel(first.id)
    bandit.cancel(bandit.choose(session="chat").id)
    bandit.cancel(second.id)
    assert bandit.choose(session="chat").probability < 1
