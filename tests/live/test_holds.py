"""Holds end neither too early nor in silence."""

import json

import pytest
from checkpoints.store_stores import Clock

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, CbwlcWarning, Recipe, Run
from cbwlc_torch.envs import TableEnv

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
DAY = 86_400


def capped(cap=10, ranges=(0, 1), more=None, **options):
    limits = {"usd": {"at_most": cap, "hard": True} | (more or {})}
    ranges = ranges and {"usd": ranges}
    return Bandit(["a", "b"], limits=limits, period="day", ranges=ranges, model="means", **options)


def held(bandit):
    return bandit.status()["held"]["usd"]


@pytest.mark.parametrize(
    ("end", "used"),
    [
        (lambda b, id: b.learn(id, 1), 0.3),
        (lambda b, id: b.spend(id, {"usd": 0.1}), 0.4),
        (lambda b, id: b.spend(id, {"usd": 0.1}, key=3, last=True), 0.4),
        (lambda b, id: b.spend(id, {"usd": 0.2}, key=2, last=True), 0.3),
    ],
)
def test_a_keyed_charge_leaves_the_rest_of_the_hold(end, used):
    bandit = capped()
    id = bandit.choose().id
    bandit.spend(id, {"usd": 0.1}, key=1)
    bandit.spend(id, {"usd": 0.2}, key=2)
    assert (held(bandit), bandit.waiting()) == (0.7, [id])
    end(bandit, id)
    assert (held(bandit), bandit.waiting(), bandit.decision(id)["used"]) == (0, [], {"usd": used})


def test_each_arm_holds_its_own_range_and_a_request_its_own_most():
    bandit = capped(1, {"a": (0, 0.1), "b": (0, 0.8)})
    bandit.choose(allowed=["b"])
    assert bandit.probabilities() == {"a": 1, "b": 0}
    choice = bandit.choose(allowed=["b"], most={"usd": {"b": 0.2}})
    assert held(bandit) == 1
    bandit.learn(choice.id, 1)
    assert bandit.status()["used"]["usd"] == 0  # a most is never booked
    with pytest.raises(CbwlcError, match="lacks 'b'"):
        capped(1, {"a": (0, 0.1)})


def test_a_hard_cap_needs_no_range_where_requests_say_what_they_can_use():
    bandit, both = capped(1, None), {"usd": {"a": 0.5, "b": 0.5}}
    with pytest.raises(CbwlcError, match="needs the range"):
        bandit.choose()
    bandit.choose(known=both), bandit.choose(most=both)
    with pytest.raises(BudgetExhausted):
        bandit.choose(most=both)


def test_a_cap_that_lost_reports_fill_says_so_once_and_lists_them():
    bandit = capped(3, on_alert=(alerts := []).append, clock=(clock := Clock()))
    bandit.learn(bandit.choose().id, 1, {"usd": 0.5})
    old = bandit.choose().id
    clock.now += 600
    bandit.choose()
    for _ in range(2):
        with pytest.raises(BudgetExhausted):
            bandit.choose()
    (alert,) = (alert for alert in alerts if alert["event"] == "exhausted")
    assert (alert["used"], alert["held"]) == (2.5, 2) and "0.5 is spent" in alert["message"]
    assert bandit.status()["limits"][0]["state"] == "exhausted"
    assert bandit.waiting(older_than=300) == [old]
    bandit.cancel(old)
    assert bandit.status()["limits"][0]["state"] != "exhausted"


def test_a_hold_that_lapses_under_a_hard_cap_is_alerted():
    bandit = capped(hold_for=60, on_alert=(alerts := []).append, clock=(clock := Clock()))
    bandit.choose(), bandit.choose()
    clock.now += 61
    assert held(bandit) == 0 and [alert["event"] for alert in alerts] == ["lapsed"]


def test_a_dear_call_guards_its_period_and_bars_no_newcomer():
    bandit = capped(1, (0, 0.05), {"per": "user"}, clock=(clock := Clock()))
    bandit.learn(bandit.choose({"user": "ann"}, ["b"]).id, 1, {"usd": 1.2})
    assert bandit.decision(bandit.choose({"user": "bob"}, ["b"]).id)["held"] == {"usd": 1}
    clock.now += DAY
    assert bandit.decision(bandit.choose({"user": "ann"}, ["b"]).id)["held"] == {"usd": 0.05}


def test_one_group_ends_no_batch_and_no_warning_names_it():
    bandit = capped(1, more={"per": "user"}, on_alert=(alerts := []).append)
    with pytest.warns(CbwlcWarning, match="for one user") as said:
        choices = bandit.choose_many([{"user": user} for user in ("ann", "ann", "bob")])
    assert [choice is not None for choice in choices] == [True, False, True]
    assert alerts[0]["group"] == "ann" and not any("ann" in str(one.message) for one in said)


def test_the_forecast_carries_the_reported_mean_to_the_horizon():
    for usd, state in ((0.25, "on_course"), (0.75, "at_risk")):
        bandit = Bandit(["a"], 400, {"usd": {"at_most": 200}}, model="means")
        for _ in range(100):
            bandit.learn(bandit.choose().id, 1, {"usd": usd})
        (limit,) = bandit.status()["limits"]
        assert (limit["forecast"], limit["state"], limit["held"]) == (400 * usd, state, 0)
        bandit.new_period()
        assert bandit.history()[0]["state"] == "kept"


def test_a_hard_stop_in_a_run_holds_each_arms_own_worst_case():
    env = TableEnv(
        path="bundled:llm_routing.csv",
        arms=["llama", "mistral", "gemini"],
        context=["chars"],
        reward="quality_{arm}",
        resources={"usd": "usd_{arm}"},
        limits={"usd": {"mean_at_most": 0.000235}},
    )
    summary = Run(env, Recipe(budget="hard_stop")).play()
    (cap,) = summary["limits"]
    assert cap["state"] == "kept" and summary["rounds"] > 0.98 * summary["horizon"]


def test_a_request_larger_than_the_cap_does_not_use_up_its_alert():
    bandit = capped(1, on_alert=(alerts := []).append)
    with pytest.raises(BudgetExhausted):
        bandit.choose(most={"usd": {"a": 5, "b": 5}})
    assert not alerts


def test_a_cap_cannot_turn_hard_over_waiting_choices_that_have_no_most():
    (bandit := capped(ranges=None, more={"hard": False})).choose()
    with pytest.raises(CbwlcError, match="needs the range"):
        bandit.update({"usd": {"hard": True}})
    bandit.update({"usd": {"hard": True}}, ranges={"usd": (0, 2)})
    assert held(bandit) == 2


def test_a_shorter_period_does_not_end_the_guard_of_a_dear_call():
    bandit = capped(100, clock=(clock := Clock()))
    bandit.update({"usd": [{"at_most": 100, "hard": True}, {"at_most": 50, "period": "hour"}]})
    bandit.learn(bandit.choose(allowed=["a"]).id, 1, {"usd": 5})
    clock.now += 7200
    assert bandit.choose(allowed=["a"]) and held(bandit) == 5


def test_a_reward_that_is_too_late_still_ends_the_hold():
    bandit = capped(wait=10, clock=(clock := Clock()))
    bandit.spend(id := bandit.choose().id, {"usd": 0.25}, key=1)
    clock.now += 11
    assert held(bandit) == 0.75
    bandit.learn(id, 1)
    assert held(bandit) == 0


def test_a_cap_is_exhausted_only_while_it_refuses_requests_with_their_own_most():
    bandit, most = capped(1), {"usd": {"a": 0.6, "b": 0.6}}
    first = bandit.choose(most=most)
    with pytest.raises(BudgetExhausted):
        bandit.choose(most=most)
    assert bandit.status()["limits"][0]["state"] == "exhausted"
    bandit.learn(first.id, 1, {"usd": 0.1})
    assert bandit.status()["limits"][0]["state"] == "on_course"


def test_a_negative_cost_makes_no_room_under_a_hard_cap():
    bandit = Bandit(["a"], 9, {"usd": {"at_most": 2, "hard": True}}, ranges={"usd": (0, 1)})
    bandit.spend(id_ := bandit.choose().id, {"usd": 0.5})
    for report in (bandit.correct, lambda *told: bandit.spend(*told, key="refund")):
        with pytest.raises(CbwlcError, match="can be negative"):
            report(id_, {"usd": -0.75})
    for _ in range(2):  # the second is a retry
        bandit.spend(id_, {"usd": -0.5}, key="refund")
    assert bandit.status()["used"] == {"usd": 0}


def test_a_wide_range_with_many_choices_in_flight_is_paced_evenly():
    """Ten wait at a time, and each holds a dozen rounds' allowance."""
    limits = {"usd": {"at_most": 8, "hard": True}}
    bandit = Bandit(["small", "large"], 2000, limits, ranges={"usd": (0, 0.05)}, model="means")
    spent = []
    for step in range(170):
        for choice in bandit.choose_many([{}] * 10):
            is_large = choice.arm == "large"
            spent.append((0.01 if is_large else 0.001) * (0.9 + 0.1 * (step % 3)))
            bandit.learn(choice.id, is_large, {"usd": spent[-1]})
    pace = (8 - 0.25) / 2000  # five are held, on average
    assert sum(spent[:600]) == pytest.approx(600 * pace, rel=0.15)
    assert sum(spent) == pytest.approx(1700 * pace, rel=0.05)


def test_a_bad_row_among_many_is_named_and_none_is_chosen():
    bandit = Bandit(["small", "large"], 100)
    with pytest.raises(CbwlcError, match=r"Row 2 .*'x'"):
        bandit.choose_many([{"x": 1}, {"x": 2}, {"x": float("inf")}])
    assert bandit.status()["rounds"] == 0


@pytest.mark.parametrize(("high", "most"), [(0.05, None), (None, 0.05), (2, 0.05)])
def test_the_last_requests_under_a_hard_cap_still_have_room_for_their_most(high, most):
    limits, ranges = {"usd": {"at_most": 4, "hard": True}}, high and {"usd": (0, high)}
    bandit = Bandit(["small", "large"], 1000, limits, ranges=ranges, model="means")
    own = most and {"usd": {"small": most, "large": most}}
    for step in range(1000):
        is_large = (choice := bandit.choose(most=own)).arm == "large"
        usd = (0.01 if is_large else 0.001) * (0.9 + 0.1 * (step % 3))
        bandit.learn(choice.id, is_large, {"usd": usd})
    assert 3.9 < bandit.status()["used"]["usd"] <= 3.96


@pytest.mark.parametrize("change", ["range", "soft"])
def test_waiting_choices_keep_their_expected_use_when_their_holds_change(change):
    limits = {"usd": {"at_most": 1000, "hard": True}}
    bandit = Bandit(["a"], 1000, limits, ranges={"usd": (0, 1)}, model="means")
    for _ in range(20):
        bandit.learn(bandit.choose().id, 1, {"usd": 0.25})
    bandit.choose_many([{}] * 8)
    if change == "range":
        bandit.update(ranges={"usd": (0, 3)})
    else:
        bandit.update({"usd": [{"at_most": 1000}]})
    window = bandit._worker.teacher.view().balance.own
    assert window.held[1] == (24 if change == "range" else 8)
    assert window.held[1] - window.spare[1] == 2


def test_a_correction_reaches_the_log_file_where_the_context_is_retained(tmp_path):
    bandit = Bandit(["a"], 10, resources=["usd"], log=(log := tmp_path / "log"), retain=1)
    bandit.learn(id := bandit.choose({"x": 1}).id, 1, {"usd": 9})
    bandit.correct(id, {"usd": 1})
    assert [json.loads(line)["usd"] for line in log.read_text().splitlines()] == [9, 1]


@pytest.mark.parametrize("shift", [0, -20])
def test_a_revised_hold_is_no_use_to_the_dual_neither_then_nor_at_its_bill(shift):
    bandit = Bandit(["a", "b"], 1000, {"usd": {"at_most": 1000 * (1 + shift)}})
    waiting, teacher = [bandit.choose({}, ["a"]) for _ in range(100)], bandit._worker.teacher

    def use_for_the_dual():
        teacher.catch_up()
        teacher.player.go_by(teacher.view())
        return teacher.player.game.books.take_use()[1][0]

    use_for_the_dual()
    bandit.learn(waiting[0].id, 1, {"usd": 5 + shift})
    assert use_for_the_dual() == pytest.approx(4)  # the one bill, less its hold at the pace
    assert held(bandit) == pytest.approx(99 * (5 + shift))
    for choice in waiting[1:]:
        bandit.learn(choice.id, 1, {"usd": 5 + shift})
    assert use_for_the_dual() == pytest.approx(0, abs=1e-6)


def test_waiting_choices_are_taken_to_be_as_far_off_as_the_reported_ones(store):
    bandit = Bandit(["a"], 1000, {"usd": {"at_most": 2000}}, model="means", store=store)
    for _ in range(64):
        bandit.learn(bandit.choose().id, 1, {"usd": 1})
    waiting = [bandit.choose() for _ in range(35)]
    for choice in waiting[:2]:
        bandit.learn(choice.id, 1, {"usd": 21})

    def paced_by():
        return bandit._worker.teacher.view().balance.own.held[1]

    # The first choice was held at the pace of 2, so the reports came to 39 more than their holds.
    assert held(bandit) == 33 and paced_by() == pytest.approx(33 + 39 * 33 / 66)
    bandit.correct(waiting[0].id, {"usd": 1})
    assert paced_by() == pytest.approx(33 + 19 * 33 / 66)
    bandit.new_period()
    (closed,) = bandit.history()
    assert closed["forecast"] == pytest.approx(closed["used"] + 19 * 33 / 66)


def surprised(**options):
    """Sixty bills were each 4 above their holds, and forty choices still hold 1 each."""
    limits = {"usd": {"at_most": 1000}}
    bandit = Bandit(["a", "none"], 1000, limits, model="means", null_arm="none", **options)
    for _ in range(64):
        bandit.learn(bandit.choose({}, ["a"]).id, 1, {"usd": 1})
    waiting = [bandit.choose({}, ["a"]) for _ in range(100)]
    for choice in waiting[:60]:
        bandit.learn(choice.id, 1, {"usd": 5})
    return bandit, waiting[60:]


def unforeseen(bandit):
    return bandit._worker.teacher.view().balance.own.held[1] - held(bandit)


def test_only_choices_that_hold_a_prediction_are_taken_to_be_off(store):
    bandit, waiting = surprised(store=store, clock=(clock := Clock()), hold_for=60)
    each = 60 * 4 / 124
    assert unforeseen(bandit) == pytest.approx(40 * each, rel=0.01)
    for _ in range(20):
        bandit.choose({}, ["none"])
        bandit.choose({}, ["a"], known={"usd": {"a": 1}})
    for choice in waiting[:10]:
        bandit.cancel(choice.id)
    for choice in waiting[10:20]:
        bandit.fail(choice.id)
    assert unforeseen(bandit) == pytest.approx(20 * each, rel=0.01)
    clock.now += 100
    assert held(bandit) == 0 and unforeseen(bandit) == 0


def test_earlier_surprises_take_no_room_once_a_cap_is_hard():
    bandit, _ = surprised(ranges={"usd": (0, 15)})
    bandit.update({"usd": {"at_most": 1000, "hard": True}})
    assert (held(bandit), unforeseen(bandit)) == (600, 0) and bandit.choose({}, ["a"])


def test_a_closed_periods_forecast_does_not_move_with_the_next_ones_traffic():
    bandit, _ = surprised()
    bandit.new_period()
    before = bandit.history()
    bandit.choose_many([{}] * 50)
    assert bandit.history() == before


def test_a_model_that_turns_to_nan_revises_no_hold():
    alerts, limits = [], {"usd": {"at_most": 2500}}
    bandit = Bandit(["a", "b"], 5000, limits, model="linear", on_alert=alerts.append)
    for x in range(60):
        bandit.learn(bandit.choose({"x": x % 3}, ["a"]).id, x % 2, {"usd": 0.25})
    waiting = [bandit.choose({"x": 1}, ["a"]) for _ in range(60)]
    for sums in bandit._worker.player.game.oracle.members[0].ridge.buffers():
        if sums.is_floating_point():
            sums.mul_(float("nan"))
    for choice in waiting[:50]:
        bandit.learn(choice.id, 1, {"usd": 0.25})
    assert held(bandit) == pytest.approx(2.5, rel=0.1) and bandit.choose({"x": 1})
    assert [alert["event"] for alert in alerts] == ["reverted"]
