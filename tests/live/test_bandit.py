import datetime
import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, CbwlcWarning, Policy, envs

MODEL = {"name": "mlp", "effort": 100, "hidden": [16]}
COST = {"small": 1.0, "large": 5.0}


def router(horizon=2000, **options):
    limits = {"usd": {"at_most": 2.0 * horizon}}
    return Bandit(
        **{"arms": list(COST), "horizon": horizon, "limits": limits, "model": MODEL, **options}
    )


def serve(bandit, rounds, delay=0, seed=0, answered=1.0):
    """Only the large model can do maths, a quarter of the prompts. Returns each arm and reward."""
    rng, queue, played = np.random.default_rng(seed), deque(), []
    for round_ in range(rounds):
        topic = "math" if rng.random() < 0.25 else "chat"
        choice = bandit.choose({"topic": topic, "chars": int(rng.integers(1000))})
        reward = float(topic == "chat" or choice.arm == "large")
        played.append((choice.arm, reward))
        if rng.random() < answered:
            queue.append((choice, reward))
        while len(queue) > delay or (queue and round_ == rounds - 1):
            choice, reward = queue.pop() if rng.random() < 0.3 else queue.popleft()
            bandit.learn(choice.id, reward=reward, used={"usd": COST[choice.arm]})
    return played


def spent(played):
    return sum(COST[arm] for arm, _ in played)


@pytest.mark.parametrize(("delay", "answered"), [(0, 1), (200, 1), (20, 0.2)])
@pytest.mark.filterwarnings("ignore:.*spent blind")
def test_it_learns_and_keeps_the_budget_under_late_and_lost_feedback(delay, answered):
    played = serve(router(), 2000, delay, answered=answered)
    assert spent(played) <= 4000 * (1.005 if answered == 1 else 1.015)
    assert np.mean([reward for _, reward in played[1000:]]) > 0.85  # without context: 0.81


def test_known_prices_are_kept_with_no_feedback_at_all_and_expired_choices_still_count():
    bandit = router(1000, prices={"usd": COST}, max_waiting=50)
    with pytest.warns(CbwlcWarning, match="expire"):
        played = serve(bandit, 1000, answered=0)
    status = bandit.status()
    assert status["held"]["usd"] == spent(played) <= 2000
    assert (status["waiting"], status["expired"]) == (50, 950)
    bandit.learn(0, reward=1)
    assert bandit.status()["mean_reward"] == 1


def test_under_a_hard_stop_waiting_choices_count_at_their_largest_use():
    bandit = router(10, budget="hard_stop", ranges={"usd": (0, 5)})
    choices = [bandit.choose() for _ in range(4)]
    with pytest.raises(BudgetExhausted):
        bandit.choose()
    bandit.learn(choices[0].id, reward=1, used={"usd": 0})
    with pytest.warns(CbwlcWarning, match="first 1 of 3"):
        assert len(bandit.choose_many([{}] * 3)) == 1
    with pytest.raises(CbwlcError, match="ranges="):
        router(budget="hard_stop").choose()


@pytest.mark.parametrize(
    ("feedback", "message"),
    [
        ((0, 1, {"usd": 1}), "already"),
        ((7, 1, {"usd": 1}), "Unknown choice id 7"),
        (("1", 1, {"usd": 1}), "Unknown choice id"),
        ((1, math.nan, {"usd": 1}), "reward must be a finite"),
        ((1, 1, {"usd": math.inf}), "must be a finite"),
        ((1, 1, {}), "lacks the resource 'usd'"),
        ((1, 1, {"usd": 1, "uds": 1}), "Did you mean 'usd'"),
    ],
)
def test_bad_feedback_is_an_error_that_changes_nothing(tmp_path, feedback, message):
    bandit = router(log=tmp_path / "log.jsonl")
    serve(bandit, 1)
    bandit.choose({"topic": "math"})
    bandit.save(tmp_path / "before")
    with pytest.raises(CbwlcError, match=message):
        bandit.learn(*feedback)
    bandit.save(tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()
    assert len((tmp_path / "log.jsonl").read_text().splitlines()) == 1


def test_a_saved_bandit_goes_on_exactly_with_its_waiting_choices(tmp_path):
    bandit = router()
    serve(bandit, 150)
    waiting = bandit.choose({"topic": "math", "when": datetime.date(2024, 1, 1), "vector": [1, 2]})
    bandit.save(tmp_path / "router.ckpt")
    twin = Bandit.load(tmp_path / "router.ckpt")
    for each in (bandit, twin):
        each.learn(waiting.id, reward=1, used={"usd": 5})
    continued = serve(bandit, 200, delay=5, seed=1)
    assert continued != serve(router(), 200, delay=5, seed=1)
    assert continued == serve(twin, 200, delay=5, seed=1)
    assert bandit.status() == twin.status()


def test_allowed_arms():
    bandit = Bandit([1, 2, 3], 100)
    assert (bandit.choose(allowed=[2]).arm, bandit.choose(allowed=["3"]).probability) == ("2", 1)
    assert [choice.arm for choice in bandit.choose_many([{}, {}], allowed=[[3], [1]])] == ["3", "1"]
    with pytest.raises(CbwlcError, match="No arm is allowed"):
        bandit.choose(allowed=[])
    with pytest.raises(CbwlcError, match="unknown arm '4'"):
        bandit.choose(allowed=[4])
    assert bandit.status()["rounds"] == 4


@pytest.mark.parametrize(
    "options", [{}, {"model": "linear"}, {"model": "ogd"}, {"model": "neural_linear"}], ids=str
)
def test_an_arm_added_later_gets_explored_and_the_rest_is_kept(options):
    bandit = Bandit(["poor", "fair"], 2000, **{"model": MODEL, **options})
    worth = {"poor": 0.1, "fair": 0.5, "new": 0.9}

    def play(rounds):
        for _ in range(rounds):
            choice = bandit.choose({"x": 1.0})
            bandit.learn(choice.id, worth[choice.arm])
            yield choice.arm

    list(play(150))
    bandit.add_arm("new")
    later = list(play(150))
    assert later[-50:].count("new") > 40
    assert later.count("poor") < 8


def test_dicts_frames_and_arrays_are_the_same_contexts():
    values = np.random.default_rng(0).normal(size=(30, 2))
    rows = [{"x0": a, "x1": b} for a, b in values]

    def choices(contexts):
        bandit = Bandit(["a", "b"], 1000, model="linear")
        for choice, row in zip(bandit.choose_many(contexts), values, strict=True):
            bandit.learn(choice.id, row[0] * (choice.arm == "a"))
        return bandit.choose_many(contexts)

    expected = choices(rows)
    assert len({choice.probability for choice in expected}) > 10
    for contexts in (
        values,
        torch.tensor(values),
        pl.DataFrame(rows),
        pd.DataFrame(rows),
        values.tolist(),
    ):
        assert choices(contexts) == expected
    with pytest.raises(CbwlcError, match="choose_many"):
        Bandit(["a"], 9).choose(pl.DataFrame(rows))


def test_many_at_once_keep_a_known_budget():
    bandit = router(3000, prices={"usd": COST})
    assert 4000 < sum(COST[choice.arm] for choice in bandit.choose_many([{}] * 3000)) <= 6000


def test_several_threads_keep_the_books_straight():
    bandit = router(800)
    with ThreadPoolExecutor(4) as pool:
        played = [
            one
            for part in pool.map(lambda seed: serve(bandit, 200, 3, seed), range(4))
            for one in part
        ]
    status = bandit.status()
    assert (status["rounds"], status["waiting"], status["used"]["usd"]) == (800, 0, spent(played))
    assert status["held"]["usd"] == pytest.approx(0, abs=1e-6)


def test_it_learns_under_inference_mode():
    with torch.inference_mode():
        assert serve(router(), 60) == serve(router(), 60) != serve(router(seed=1), 60)


@pytest.mark.filterwarnings("ignore:.*its price is listed")
def test_past_the_horizon_totals_stay_capped_and_a_new_period_keeps_what_was_learned():
    bandit = router(600, prices={"usd": {"large": 5}})
    for _ in range(600):
        choice = bandit.choose({"topic": "math"})
        bandit.learn(choice.id, float(choice.arm == "large"))
    with pytest.warns(CbwlcWarning, match="horizon of 600 choices has passed"):
        late = bandit.choose_many([{"topic": "math"}] * 50)
    assert bandit.status()["used"]["usd"] + bandit.status()["held"]["usd"] <= 1200
    bandit.new_period(100, {"usd": {"at_most": 5000}})
    with pytest.warns(CbwlcWarning, match="broken in a period that has ended"):
        bandit.learn(late[0].id, 0.0, {"usd": 30})
    assert (bandit.status()["rounds"], bandit.status()["used"]) == (0, {"usd": 0})
    assert bandit.choose({"topic": "math"}).probability > 0.95


def test_it_opens_a_training_run_with_its_column_encoding(campaign_run):
    bandit = Bandit.load(campaign_run / "run" / "last.ckpt")
    bandit.new_period(1000, {"cost": {"mean_at_most": 9}})
    assert bandit.choose({"age": 22, "Region": "NORTH", "unused": 1}).arm == "gift"
    assert bandit.choose([70, "somewhere new"]).arm == "letter"
    with pytest.raises(CbwlcError, match="region"):
        bandit.choose({"age": 22})


@pytest.mark.filterwarnings("ignore:The log tells little")
def test_its_log_can_be_replayed_and_evaluated(tmp_path):
    bandit = router(600, log=tmp_path / "log.jsonl", primal={"greed": 0.1})
    played = serve(bandit, 600, delay=10)
    keys = {
        "path": tmp_path / "log.jsonl",
        "arm": "arm",
        "reward": "reward",
        "propensity": "propensity",
        "resources": {"usd": "usd"},
    }
    assert envs.LoggedEnv(**keys, replayed=False).outcomes.sum(0).tolist() == [
        sum(r for _, r in played),
        spent(played),
    ]
    bandit.save(tmp_path / "router.ckpt")
    result = Policy(tmp_path / "router.ckpt").evaluate({"usd": {"mean_at_most": 2.2}}, **keys)
    assert result["reward"]["dr"]["mean"] == pytest.approx(1, abs=0.05)


def test_an_error_in_a_later_row_cancels_the_rows_before():
    limits = {"usd": {"at_most": 9, "per": "team"}}
    bandit = Bandit(["a", "b"], 100, limits, prices={"usd": {"a": 1, "b": 1}}, model="means")
    with pytest.raises(CbwlcError, match="'x' must be a number"):
        bandit.choose_many([{"team": "red", "x": 1}, {"team": "red", "x": [[1.0, 2.0]]}])
    assert bandit.status()["waiting"] == 0
