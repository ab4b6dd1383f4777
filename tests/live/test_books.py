"""What the books promise beyond their sums: pacing, alerts, outages, clocks and erasure."""

import json
import random
import warnings
from pathlib import Path

import pytest
from checkpoints.store_stores import MONDAY, Clock

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, CbwlcWarning
from cbwlc_torch.core.database import Database
from cbwlc_torch.live.store.schema import TABLES

DAY = 86_400
PAID = {"prices": {"usd": {"paid": 1}}, "model": "means"}
quiet = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


def pay(bandit, context=None):
    choice = bandit.choose(context)
    bandit.learn(choice.id, float(choice.arm == "paid"))
    return choice.arm == "paid"


@quiet
def test_a_daily_and_a_monthly_cap_both_hold():
    caps = [{"at_most": 100, "period": "month"}, {"at_most": 5, "period": "day"}]
    limits, clock = {"usd": [cap | {"hard": True} for cap in caps]}, Clock()
    bandit, spent = Bandit(["free", "paid"], limits=limits, clock=clock, **PAID), [0] * 31
    for step in range(31 * 24):
        clock.now = MONDAY + 3600 * step
        spent[step // 24] += pay(bandit)
    clock.now += 3600
    assert max(spent) <= 5 and 90 <= sum(spent) <= 100
    past = bandit.history()
    assert [p["used"] for p in past if p["period"] == "day"] == spent
    assert [(p["used"], p["kept"]) for p in past if p["period"] == "month"] == [(sum(spent), True)]


def test_a_limit_that_is_added_counts_what_its_period_has_used():
    monthly, clock = {"at_most": 1e6, "period": "month"}, Clock()
    bandit = Bandit(["paid"], limits={"usd": monthly}, clock=clock, **PAID)
    for hours in (0, 25, 26):
        clock.now = MONDAY + 3600 * hours
        pay(bandit, {"team": "red"})
    bandit.update({"usd": [monthly, {"at_most": 1e5, "period": "day"}]})
    assert [limit["used"] for limit in bandit.status()["limits"]] == [3, 2]
    with pytest.warns(CbwlcWarning, match="cannot count all"):
        bandit.update({"usd": [monthly, {"at_most": 1e5, "period": "day", "per": "team"}]})


def test_everyone_who_comes_once_gets_the_one_gift():
    limits = {"usd": {"at_most": 1, "per": "user", "hard": True}}
    bandit = Bandit(["free", "paid"], 100_000, limits, **PAID)
    got = [pay(bandit, {"user": f"u{n}"}) for n in range(600)]
    assert sum(got[200:]) > 0.95 * 400
    assert not any(pay(bandit, {"user": f"u{n}"}) for n in range(600) if got[n])


@quiet
def test_a_hundred_thousand_groups_are_told_apart():
    """They are entered through the books alone, since a choice takes a millisecond."""
    from cbwlc_torch.live.books.choices import Draft, enter

    limits = {"usd": {"at_most": 1, "per": "user", "hard": True}}
    bandit = Bandit(["paid"], 10**6, limits, max_waiting=10**6, **PAID)
    names = [f"{prefix}{n}" for prefix in ("aB", "Ab") for n in range(50_000)]

    def fill(books):
        for name in names:
            draft = Draft(None, "paid", 1.0, {"usd": 1}, {"user": name}, *[None] * 4, False)
            enter(books, draft, books.terms.hard)

    bandit._worker.turn(fill)
    by_group = bandit.status()["limits"][0]["by_group"]
    assert by_group.keys() == set(names) and {g["used"] for g in by_group.values()} == {1}
    with pytest.raises(BudgetExhausted):
        bandit.choose({"user": "Ab17"})
    assert bandit.choose({"user": "AB17"}).arm == "paid"


@quiet
def test_a_bill_after_midnight_is_judged_in_its_day_and_alerts_come_once(store):
    alerts, clock = [], Clock(MONDAY + DAY - 30)
    options = {"period": "day", "clock": clock, "on_alert": alerts.append, "alert_at": [0.8]}
    one, other = (
        Bandit(["a"], limits={"usd": {"at_most": 10}}, model="means", store=store, **options)
        for _ in range(2)
    )
    one.spend(one.choose().id, {"usd": 8})
    late = other.choose()
    other.learn(late.id, 1)
    clock.now += 60
    one.spend(late.id, {"usd": 5})
    other.spend(late.id, {"usd": 1}, key="second attempt")
    assert [a["event"] for a in alerts if a["event"] in ("share", "broken")] == ["share", "broken"]
    assert [(past["used"], past["kept"]) for past in other.history()] == [(14, False)]
    assert one.status()["used"] == {"usd": 0}


@pytest.mark.parametrize("told_by", ["fail", "fallback"])
def test_an_arm_that_is_down_loses_its_traffic_and_gets_it_back(told_by):
    bandit, rng = Bandit(["spare", "best"], 10_000, model="means"), random.Random(0)

    def share(rounds, is_down):
        chosen = 0
        for _ in range(rounds):
            chosen += (is_best := (choice := bandit.choose()).arm == "best")
            if not (is_best and is_down):
                bandit.learn(choice.id, float(rng.random() < 0.3 + 0.6 * is_best))
            elif told_by == "fail":
                bandit.fail(choice.id)
            else:
                bandit.learn(choice.id, float(rng.random() < 0.3), arm="spare")
        return chosen / rounds

    assert share(500, False) > 0.8
    with pytest.warns(CbwlcWarning, match="rested"):
        assert share(500, True) < 0.06
    assert bandit.status()["resting"] == ["best"]
    assert share(500, False) > 0.8


@quiet
@pytest.mark.parametrize("error", [400 * DAY, -400 * DAY])
def test_one_wrong_clock_neither_refills_nor_freezes_the_budget(error, tmp_path):
    options = {"period": "day", "budget": "hard_stop", "store": tmp_path / "b.db", **PAID}
    right, wrong = Clock(), Clock(MONDAY + error)
    good, bad = (
        Bandit(["paid"], limits={"usd": {"at_most": 2}}, clock=clock, **options)
        for clock in (right, wrong)
    )
    pay(good), pay(bad)
    for worker in (bad, good):
        with pytest.raises(BudgetExhausted):
            worker.choose()
    right.now += DAY
    assert pay(good)
    wrong.now = 1000 * MONDAY
    with pytest.raises(CbwlcError, match="milliseconds"):
        bad.choose()


def everything_in(store):
    if not store.startswith("postgresql"):
        return b"".join(path.read_bytes() for path in Path(store).parent.iterdir())
    rows = [row for table in TABLES for row in Database(store).read(f"SELECT * FROM cbwlc_{table}")]
    return b"".join(c if isinstance(c, bytes) else str(c).encode() for row in rows for c in row)


def test_what_is_forgotten_is_nowhere_and_its_totals_stay(store):
    limits = {"usd": {"at_most": 40, "per": "user", "hard": True}}
    options = {"prices": PAID["prices"], "store": store, "log": True, "retain": 30}
    bandit = Bandit(["paid"], 10_000, limits, **options)
    for _ in range(40):
        pay(bandit, {"user": "zanzibar", "prompt": "my secret is quokka, please keep it"})
        pay(bandit, {"user": "someone", "prompt": "what is the weather like today"})
    assert bandit.forget(user="zanzibar") == 40
    with pytest.raises(BudgetExhausted):
        bandit.choose({"user": "zanzibar"})
    assert [g["used"] for g in bandit.status()["limits"][0]["by_group"].values()] == [40, 40]
    bandit.close()
    found = everything_in(store)
    assert b"someone" in found and b"zanzibar" not in found and b"quokka" not in found


def test_lines_have_a_time_come_once_and_go_after_retain(tmp_path):
    clock, log = Clock(), tmp_path / "log.jsonl"
    bandit = Bandit(["a"], 99, resources=["usd"], model="means", clock=clock, log=log, retain=2)
    for day in range(6):
        clock.now = MONDAY + day * DAY
        bandit.choose({"day": day}, id=str(day))
        for _ in range(2):
            bandit.learn(str(day), 1, {"usd": 1})
    lines = list(map(json.loads, log.read_text().splitlines()))
    assert [(line["day"], line["time"]) for line in lines] == [
        (day, MONDAY + day * DAY) for day in (3, 4, 5)
    ]


def test_every_way_of_ending_a_period_judges_it():
    clock = Clock()
    for options, end in (
        ({"horizon": 50}, Bandit.new_period),
        ({"horizon": 2}, Bandit.choose),
        ({"period": "day"}, Bandit.status),
    ):
        bandit = Bandit(["a"], limits={"n": {"at_least": 5}}, model="means", clock=clock, **options)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            bandit.learn(bandit.choose().id, 1, {"n": 0})
            clock.now += DAY
            end(bandit)
        assert any("is broken" in str(warning.message) for warning in heard)
