"""A holdout and its gain, deploying a run, and explaining a choice."""

import json
import math
import random
from decimal import Decimal

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, CbwlcWarning, Policy
from cbwlc_torch.live.books.trial import Sums, difference

quiet = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
ARMS = ["small", "large"]


def sums(values, weight=1):
    y, w = np.array(values, float), weight
    parts = len(y) * w, w * y.sum(), len(y) * w * w, w * w * y.sum(), w * w * y @ y
    return Sums(*map(Decimal, map(float, parts)))


def test_the_interval_by_hand():
    """Each side's variance is 1/4, and that of both 1/4 + 1/16. n is 50, so the growth is 2."""
    found = difference(sums([0.5, 1.5] * 50), sums([0, 1] * 50))
    reach = math.sqrt(2 * (5 / 16) / 100 * 2 * math.log(2 / 0.05**2))
    reach += math.log(40) * (5 / 16) / 0.75 / 100  # the variance over the mean, for each report
    assert difference(sums([0] * 99), sums([0] * 99))["high"] == math.inf
    assert found == pytest.approx({"mean": 0.5, "low": 0.5 - reach, "high": 0.5 + reach})
    assert difference(sums([1] * 29), sums([0] * 99)) == {
        "mean": 1,
        "low": -math.inf,
        "high": math.inf,
    }


def test_the_gain_holds_through_a_change_of_holdout_and_of_the_world(tmp_path):
    """Plain means would flatter the bandit, which has most of its rounds in the better half."""
    bandit = Bandit(ARMS, 9999, resources=["usd"], model="means", holdout=1, log=tmp_path / "log")
    rng, logged = random.Random(0), []
    for holdout, level in ((1, 0), (0.8, 0), (0.2, 1)):
        bandit.update(holdout=holdout)
        for _ in range(500):
            chance = bandit.probabilities() if len(logged) % 100 == 0 else None
            choice = bandit.choose(control="small")
            assert choice.arm == "small" or not choice.is_control
            if chance:
                true = holdout * (choice.arm == "small") + (1 - holdout) * chance[choice.arm]
                assert choice.probability == pytest.approx(true)
            bandit.learn(choice.id, level + rng.random(), {"usd": 1 + (choice.arm == "large")})
            logged.append(choice)
        assert np.mean([c.is_control for c in logged[-500:]]) == pytest.approx(holdout, abs=0.06)
    gain = bandit.status()["gain"]
    assert gain["reward"]["low"] < 0 < gain["reward"]["high"] < 0.3 and gain["usd"]["low"] > 0
    lines = map(json.loads, (tmp_path / "log").read_text().splitlines())
    assert [line["propensity"] for line in lines] == [choice.probability for choice in logged]
    bandit.correct(logged[-1].id, {"usd": 1e20})
    bandit.correct(logged[-1].id, {"usd": 1 + (logged[-1].arm == "large")})
    assert bandit.status()["gain"] == gain


def test_feedback_that_is_missing_unevenly_is_warned_of():
    bandit, rng = Bandit(ARMS, 9999, model="means", holdout=0.5), random.Random(0)
    with pytest.warns(CbwlcWarning, match="missing unevenly"):
        for _ in range(600):
            if rng.random() < 0.9 - 0.4 * (choice := bandit.choose(control="small")).is_control:
                bandit.learn(choice.id, 1)


def test_a_hard_cap_binds_the_control_too():
    limits = {"usd": {"at_most": 5, "hard": True}}
    bandit = Bandit(ARMS, 100, limits, prices={"usd": {"large": 1}}, model="means", holdout=1)
    with pytest.raises(CbwlcError, match="give `control`"):
        bandit.choose()
    with pytest.warns(CbwlcWarning, match="does not fit"):
        choices = bandit.choose_many([{}] * 9, control="large")
    assert [(c.arm, c.is_control) for c in choices] == [("large", True)] * 5 + [
        ("small", False)
    ] * 4
    assert [arm["barred_by"] for arm in bandit.explain().values()] == [None, "usd at_most 5"]
    with pytest.raises(BudgetExhausted):
        bandit.probabilities(allowed=["large"])


def test_a_restart_undoes_no_update_but_a_new_argument_counts(tmp_path):
    def opened(holdout):
        return Bandit(ARMS, 99, model="means", store=tmp_path / "b.db", holdout=holdout)

    opened(1).update(holdout=0.1)
    assert [opened(share).status()["holdout"] for share in (1, None, 0.5)] == [0.1, 0.1, 0.5]


def test_explain_gives_the_lagrangian_and_the_reason_for_a_bar():
    bandit = Bandit(ARMS, 999, {"usd": {"mean_at_most": 0.5}}, prices={"usd": {"large": 1}})
    for _ in range(100):
        bandit.learn((choice := bandit.choose({"x": 1})).id, 0.2 + 0.5 * (choice.arm == "large"))
    bandit.choose({"x": 1})  # any move of the prices that was due
    small, large = bandit.explain({"x": 1}).values()
    assert large["predicted"] == pytest.approx({"reward": 0.7, "usd": 1}, abs=0.05)
    assert large["uncertainty"]["usd"] == 0 and small["probability"] + large[
        "probability"
    ] == pytest.approx(1)
    price = next(iter(bandit.status()["prices"].values()))
    assert large["score"] - small["score"] == pytest.approx(0.5 - price, abs=0.1)
    assert bandit.explain({"x": 1}, ["small"])["large"]["barred_by"] == "allowed"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Its arms are in another order than the bandit's, and it learns what that has as prices."""
    rng = np.random.default_rng(0)
    x, large = rng.normal(size=1000), rng.integers(2, size=1000)
    log = {"x": x, "arm": np.array(ARMS)[large], "usd": large, "y": large * np.sign(x)}
    keys = {"arm": "arm", "reward": "y", "propensity": "uniform", "resources": {"usd": "usd"}}
    Policy.fit(log, **keys, model={"effort": 200}).save(
        path := tmp_path_factory.mktemp("r") / "run"
    )
    return path


def serving(store=None, **options):
    options = {"prices": {"usd": {"large": 1}}, "model": {"effort": 200}, "store": store} | options
    return Bandit(options.pop("arms", ARMS), 10_000, {"usd": {"at_most": 9000}}, **options)


def check_deploy_and_rollback(one, other, run):
    def lean(bandit):
        return bandit.probabilities({"x": 2})["large"] - bandit.probabilities({"x": -2})["large"]

    for x in np.random.default_rng(0).normal(size=150):
        one.learn((choice := one.choose({"x": x})).id, -np.sign(x) * (choice.arm == "large"))
    waiting, before = one.choose({"x": 1}), one.status()
    other.deploy(run)
    assert lean(one) > 0.8 and lean(other) > 0.8
    assert all(one.status()[key] == before[key] for key in ("rounds", "used", "held", "waiting"))
    one.learn(waiting.id, 1)
    one.learn(one.choose({}).id, 0)  # a key may still be left out
    one.rollback()
    assert lean(one) < -0.5 and lean(other) < -0.5 and other.status()["rounds"] == 152
    with pytest.raises(CbwlcError, match="none to undo"):
        other.rollback()


def test_deploy_and_rollback_in_memory(run):
    check_deploy_and_rollback(bandit := serving(), bandit, run)


def test_deploy_and_rollback_reach_every_worker_at_once(run, store):
    check_deploy_and_rollback(serving(store), serving(store), run)


def test_dear_reports_just_after_a_deployment_do_not_make_a_limit_seem_lost(tmp_path):
    log = {"arm": ["a", "b"] * 100, "reward": [0, 1] * 100, "usd": [1, 9] * 100}
    roles = {"arm": "arm", "reward": "reward", "propensity": "uniform", "resources": {"usd": "usd"}}
    Policy.fit(log, **roles).save(tmp_path / "run")
    alerts = []
    bandit = Bandit(["a", "b"], 1000, {"usd": {"at_most": 3000}}, on_alert=alerts.append)
    for _ in range(100):
        bandit.learn(bandit.choose({}, ["a"]).id, 0, {"usd": 1})
    waiting = [bandit.choose({}, ["b"]) for _ in range(30)]
    bandit.deploy(tmp_path / "run")
    for choice in waiting:
        bandit.learn(choice.id, 1, {"usd": 9})
    bandit.choose({})
    assert alerts == []


def test_a_saved_bandit_can_still_roll_back(run, tmp_path):
    (bandit := serving()).deploy(run)
    bandit.save(tmp_path / "b.ckpt")
    bandit = Bandit.load(tmp_path / "b.ckpt")
    assert bandit.probabilities({"x": 2})["large"] > 0.9
    bandit.rollback()
    assert bandit.probabilities({"x": 2})["large"] < 0.9


@pytest.mark.parametrize(
    ("options", "context", "reason"),
    [
        ({"arms": ["large", "tiny"]}, {"x": 1}, "'small', which the bandit lacks"),
        ({"arms": [*ARMS, "huge"]}, {"x": 1}, "nothing of the arms 'huge'"),
        ({"resources": ["ms"]}, {"x": 1}, "no resource 'ms'"),
        ({"model": "linear"}, {"x": 1}, "workers build"),
        ({}, {"age": 1}, "needs 'x'"),
    ],
)
def test_a_run_that_does_not_fit_is_refused(run, options, context, reason):
    (bandit := serving(**options)).choose(context)
    with pytest.raises(CbwlcError, match=reason):
        bandit.deploy(run)


def test_curves_have_the_tags_of_a_run(tmp_path):
    bandit = serving(tensorboard=tmp_path, model="means")
    for _ in range(200):
        bandit.learn(bandit.choose().id, 1)
    events = EventAccumulator(str(tmp_path)).Reload()
    expected = "reward/mean reward/recent use/usd/total use/usd/at_most_pace price/usd/at_most"
    assert {*expected.split(), "arm_share/large", "0_overview/1_reward"} <= set(
        events.Tags()["scalars"]
    )
    assert [(e.step, e.value) for e in events.Scalars("use/usd/at_most_pace")] == [
        (100, 90),
        (200, 180),
    ]
