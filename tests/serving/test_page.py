"""The page's words, in the situations where they matter."""

import html
import re

import pytest
from checkpoints.store_stores import Clock

from cbwlc_torch import Bandit
from cbwlc_torch.live.books import statements
from cbwlc_torch.serving import dashboard

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
DAY = 86_400


def opened(limits, **options):
    options = {"period": "month", "model": "means", "clock": Clock()} | options
    return Bandit(["small", "large"], limits=limits, **options), options["clock"]


def words(bandit):
    body = dashboard.render({"r": bandit}).partition("<body>")[2]
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", body)).split())


def spend(bandit, used, reward=1, **asked):
    bandit.learn(bandit.choose(**asked).id, reward, used)


def test_holds_stand_apart_and_a_cap_that_refuses_says_so():
    bandit, _ = opened({"usd": {"at_most": 8, "hard": True}}, ranges={"usd": (0, 2.5)})
    spend(bandit, {"usd": 2.47})
    bandit.choose_many([{}] * 2)
    page = words(bandit)
    assert "2.47 spent of 8, 0.53 left. 5 more is held" in page
    assert "used up: requests are refused" in page and "on course" not in page


def test_groups_are_named_with_their_own_caps_however_many_there_are(monkeypatch):
    monkeypatch.setattr(statements, "GROUPS_AT_ONCE", 3)
    bandit, _ = opened({"usd": {"at_most": {"ads": 15, "labs": 2, "*": 6}, "per": "team"}})
    for team in range(40):
        spend(bandit, {"usd": 0.01 * team}, context={"team": team})
    for team in ("ads", "labs"):
        spend(bandit, {"usd": 3}, context={"team": team})
    page = words(bandit)
    assert "of 42: labs broken 3 spent of 2" in page and "ads on course 3 spent of 15" in page


def test_the_traffic_is_the_bandits_own_of_late_and_failures_show():
    bandit, clock = opened(None, holdout=1)
    for _ in range(20):
        spend(bandit, None, control="large")
    bandit.update(holdout=0)
    clock.now += 3 * DAY
    for turn in range(9):
        choice = bandit.choose(allowed=["small"])
        bandit.fail(choice.id) if turn % 3 else bandit.learn(choice.id, 1)
    page = words(bandit)
    assert "small 6 of 9 calls failed 100% ■ large 0%" in page and "The control is large" in page


def test_a_missed_mean_percentile_or_floor_is_not_called_on_course():
    limits = {"ms": {"p95_at_most": 100}, "reward": {"mean_at_least": 0.9}}
    bandit, clock = opened(limits | {"usd": {"at_least": 50}})
    for _ in range(5):
        spend(bandit, {"ms": 500, "usd": 1}, reward=0.5)
    assert words(bandit).count("missed so far") == 2
    clock.now += 31 * DAY
    assert "The last period missed usd at_least 50" in words(bandit)


def test_spending_far_above_the_pace_is_at_risk():
    bandit, clock = opened({"usd": {"at_most": 1000}})
    for _ in range(40):
        clock.now += 60
        spend(bandit, {"usd": 0.5})
    assert "at risk" in words(bandit)
