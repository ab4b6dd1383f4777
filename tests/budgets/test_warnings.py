"""Nothing is broken, spent blind or ignored in silence; and nothing is said twice."""

import json
import warnings
from pathlib import Path

import pytest

from cbwlc_torch import Bandit, CbwlcError, Recipe, Run, envs
from cbwlc_torch.cli.compose import compose
from cbwlc_torch.runs import experiment


@pytest.fixture
def said():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: [str(warning.message) for warning in caught]


def capped(horizon=100, cap=50, **options):
    return Bandit(["a", "b"], horizon, {"usd": {"at_most": cap}}, model="means", **options)


def test_a_broken_cap_is_said_once_also_across_a_restart(said, tmp_path):
    bandit = capped()
    for _ in range(5):
        bandit.learn(bandit.choose().id, 1, {"usd": 10})
    assert said() == []
    bandit.learn(bandit.choose().id, 1, {"usd": 10})
    bandit.save(tmp_path / "saved")
    bandit = Bandit.load(tmp_path / "saved")
    bandit.learn(bandit.choose().id, 1, {"usd": 10})
    assert len(said()) == 1
    assert "'usd at_most 50' is broken" in said()[0]
    limit = {"resource": "usd", "kind": "at_most", "period": None, "per": None}
    limit |= {"held": 0, "forecast": 1000, "state": "broken"}
    assert bandit.status()["limits"] == [limit | {"bound": 50, "used": 70, "left": -20}]


def test_a_floor_out_of_reach_is_said_before_the_end(said):
    bandit = Bandit(["a"], 100, {"ok": {"at_least": 90}}, model="means", ranges={"ok": (0, 1)})
    for round_ in range(11):
        assert said() == []
        bandit.learn(bandit.choose().id, round_, {"ok": 0})
    assert "can no longer be kept" in said()[0]


def test_a_run_that_misses_says_so_and_one_that_does_not_is_quiet(said):
    Run(envs.Knapsacks(horizon=300), Recipe(model="means", budget="strict")).play()
    assert said() == []
    env = envs.Knapsacks(horizon=300, limits={"wood": {"at_most": 10}})
    Run(env, Recipe(model="means", preset="paper")).play()
    assert ["promises nothing" in line for line in said()] == [True, False]
    assert "'wood at_most 10'" in said()[1]


def test_the_theorem_is_not_called_empty_where_it_is_not(said):
    Recipe(model="means", preset="paper").build(envs.Knapsacks(horizon=10**7).problem)
    assert said() == []


@pytest.mark.parametrize(("reports", "expected"), [("never", 1), ("spend", 0), ("prices", 0)])
def test_spending_blind_is_said(said, reports, expected):
    bandit = capped(1000, 5000, prices={"usd": {"b": 1}} if reports == "prices" else None)
    for choice in (bandit.choose() for _ in range(200)):
        if reports == "spend":
            bandit.spend(choice.id, {"usd": 1})
    assert ["spent blind" in line for line in said()] == [True] * expected


def test_spend_books_the_use_at_once_and_only_once(tmp_path):
    bandit = capped(log=tmp_path / "log.jsonl")
    choice = bandit.choose()
    bandit.spend(choice.id, {"usd": 3})
    bandit.spend(choice.id, {"usd": 3})
    with pytest.raises(CbwlcError, match="reported already, as 3"):
        bandit.spend(choice.id, {"usd": 4})
    status = bandit.status()
    assert (status["used"], status["held"], status["waiting"]) == ({"usd": 3}, {"usd": 0}, 1)
    bandit.save(tmp_path / "saved")
    bandit = Bandit.load(tmp_path / "saved", log=tmp_path / "log.jsonl")
    bandit.learn(choice.id, reward=0.5)
    assert (bandit.status()["used"], bandit.status()["mean_reward"]) == ({"usd": 3}, 0.5)
    assert json.loads((tmp_path / "log.jsonl").read_text())["usd"] == 3


def test_a_contradicted_price_is_booked_said_and_then_guarded_by(said):
    bandit = capped(10, 10, prices={"usd": {"a": 1, "b": 1}}, budget="hard_stop")
    first, _ = (bandit.choose(allowed=["b"]) for _ in range(2))
    bandit.spend(first.id, {"usd": 4})
    assert "listed as 1" in said()[0]
    assert (bandit.status()["used"], bandit.status()["held"]) == ({"usd": 4}, {"usd": 4})
    with pytest.raises(CbwlcError, match="sure to fit"):
        bandit.choose(allowed=["b"])
    assert bandit.choose().arm == "a"


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"preset": {"name": "none", "margin": 0.2}}, "preset.margin"),
        ({"primal": "exp3p", "model": "linear"}, "model"),
        ({"primal": "exp3s", "models": {"wood": "linear"}}, "models"),
        ({"regress_on": "lagrangian", "models": {"wood": "linear"}}, "models"),
        ({"primal": {"gamma": 5, "greed": 3}}, "primal.greed"),
        ({"dual": {"rate": 0.1, "step": 1}}, "dual.step"),
    ],
)
def test_an_option_with_no_effect_is_named(said, options, key):
    Recipe(**options).build(envs.Knapsacks().problem)
    assert [line.partition(" has no effect")[0] for line in said()] == [key]


@pytest.mark.parametrize("options", [{}, {"primal": "exp3p"}, {"regress_on": "lagrangian"}])
@pytest.mark.parametrize("models", [{"wod": "linear"}, {"wood": "lineal"}])
def test_unknown_models_are_refused_even_where_none_would_be_built(options, models):
    with pytest.raises(CbwlcError, match="Did you mean"):
        Recipe(models=models, **options).build(envs.Knapsacks().problem)


def test_no_shipped_part_is_warned_of_with_its_own_defaults(said):
    for file in Path(__file__).parent.parent.parent.glob("conf/[mpdb]*/*.yaml"):
        if file.stem not in ("paper", "kernel", "one_point"):
            experiment.build_run(compose(["env=knapsacks", f"{file.parent.name}={file.stem}"]))
    assert said() == []


def test_even_traffic_under_a_period_draws_no_false_alarm_and_a_real_break_is_said(said):
    now = [20_000 * 86_400.0]
    bandit = capped(400, 200, period="day", clock=lambda: now[0])
    for _ in range(400):
        now[0] += 215
        bandit.learn(bandit.choose().id, 1, {"usd": 0.4})
    assert said() == []
    bandit.learn(bandit.choose().id, 1, {"usd": 500})
    assert ["is broken" in line for line in said()] == [True]


def test_a_break_in_holds_that_are_then_cancelled_does_not_silence_a_real_one(said):
    bandit = capped(3, 5, prices={"usd": {"b": 2}})
    for choice in [bandit.choose(allowed=["b"]) for _ in range(3)]:
        bandit.cancel(choice.id)
    assert ["await feedback" in line for line in said()] == [True]
    for _ in range(3):
        bandit.learn(bandit.choose(allowed=["b"]).id, 1)
    assert ["await feedback" in line for line in said()] == [True, False]


def test_one_broken_group_does_not_silence_the_others(said):
    bandit = Bandit(["a"], 100, {"usd": {"at_most": 1, "per": "team"}}, model="means")
    for team in "abcde":
        bandit.learn(bandit.choose({"team": team}).id, 1, {"usd": 2})
    assert [line.split("broken in ")[1][0] for line in said()] == ["1", "2", "4"]
