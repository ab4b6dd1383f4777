"""`Bandit(None)`: each request brings its own arms."""

import json
import random

import numpy as np
import pytest

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError, Policy
from cbwlc_torch.live import candidates

TOPICS = ("tea", "cars", "golf")
ADS = {topic: {"topic": topic} for topic in TOPICS}


def play(bandits, rounds, seed=0, extra=lambda n: {}, **options):
    """Returns the share of the later half's ads that fit the visitor. Each id comes once."""
    rng, fits = random.Random(seed), []
    for n in range(rounds):
        bandit, taste = bandits[n % len(bandits)], rng.choice(TOPICS)
        topics = rng.sample(TOPICS, 3) + rng.choices(TOPICS, k=rng.randrange(4))
        ads = {f"ad-{seed}-{n}-{k}": {"topic": t, **extra(n)} for k, t in enumerate(topics)}
        choice = bandit.choose({"taste": taste}, candidates=ads, **options)
        fits.append(ads[choice.arm]["topic"] == taste)
        bandit.learn(choice.id, rng.random() < (0.8 if fits[-1] else 0.2))
    return sum(fits[rounds // 2 :]) / (rounds - rounds // 2)


def knows_tastes(bandit):
    return all(bandit.probabilities({"taste": t}, candidates=ADS)[t] > 0.7 for t in TOPICS)


def test_it_learns_which_candidates_suit_a_context_through_new_keys_and_a_restart(tmp_path):
    bandit = Bandit(None, 2000)
    assert bandit.arms == () and play([bandit], 400) > 0.75
    waiting = bandit.choose({"taste": "tea"}, candidates=ADS)
    bandit.choose({"taste": "tea"}, candidates={"a": {"picture": [0.0] * 100}})
    bandit.save(tmp_path / "saved.ckpt")
    bandit = Bandit.load(tmp_path / "saved.ckpt")
    bandit.learn(waiting.id, 1, arm=waiting.arm)
    assert knows_tastes(bandit)
    found = bandit.explain({"taste": "tea"}, candidates=ADS | {"odd": {"topic": "tea", "size": 5}})
    assert found["tea"]["predicted"]["reward"] > 0.6 and found["tea"]["uncertainty"]["reward"] > 0


def test_the_model_keeps_nothing_for_each_id():
    bandit = Bandit(None, 2000, model="linear")
    play([bandit], 20)
    encoder, before = bandit._worker.player.encoder, bandit._worker.player.game.problem.width
    levels = json.dumps(encoder.levels)
    play([bandit], 60, seed=1)
    assert (
        json.dumps(encoder.levels) == levels and bandit._worker.player.game.problem.width == before
    )
    assert len(bandit.overview()["arms"]) == 1


def test_ids_alone_are_learned():
    bandit = Bandit(None, 500, model="linear")
    for _ in range(80):
        choice = bandit.choose(candidates=["a", "b", 7])
        bandit.learn(choice.id, choice.arm == "7")
    assert bandit.probabilities(candidates=[7, "a"])["7"] > 0.9


@pytest.mark.parametrize("per", [None, "user"])
@pytest.mark.parametrize("store", [None, "books.db"])
def test_a_hard_cap_holds_by_known_costs(per, store, tmp_path):
    limit = {"at_most": 10, "hard": True} | ({"per": per} if per else {})
    bandit = Bandit(
        None,
        100,
        {"usd": limit},
        ranges={"usd": (0, 4)},
        model="means",
        store=store and tmp_path / store,
    )
    asked = {"candidates": ADS, "known": {"usd": {"tea": 4, "cars": 3, "golf": 1}}}
    spent = 0
    with pytest.raises(BudgetExhausted):
        for _ in range(11):
            choice = bandit.choose({"user": "u"}, **asked)
            spent += asked["known"]["usd"][choice.arm]
            bandit.learn(choice.id, 1)
    assert spent == bandit.status()["used"]["usd"] == 10
    assert all(arm["barred_by"] for arm in bandit.explain({"user": "u"}, **asked).values())


@pytest.mark.parametrize("per", [{}, {"per": "user"}])
def test_without_known_costs_a_hard_cap_goes_by_the_range(per):
    limits = {"usd": {"at_most": 10, "hard": True} | per}
    bandit = Bandit(None, 100, limits, ranges={"usd": (0, 4)}, model="means")
    first, _ = (bandit.choose({"user": "u"}, candidates=ADS) for _ in range(2))
    with pytest.raises(BudgetExhausted):
        bandit.choose({"user": "u"}, candidates=ADS)
    assert all(arm["barred_by"] for arm in bandit.explain({"user": "u"}, candidates=ADS).values())
    bandit.learn(first.id, 1, {"usd": 2})
    assert bandit.choose({"user": "u"}, candidates=ADS).arm in ADS


@pytest.mark.parametrize("per", [None, "user"])
def test_a_learned_cost_is_paced(per):
    limits = {"usd": {"mean_at_most": 0.3} | ({"per": per} if per else {})}
    bandit, rng = Bandit(None, 300, limits, model="linear"), random.Random(0)
    for _ in range(300):
        ads = {f"ad{k}": {"size": rng.random()} for k in range(rng.randrange(4, 9))}
        choice = bandit.choose({"user": "u"}, candidates=ads)
        bandit.learn(choice.id, ads[choice.arm]["size"], {"usd": ads[choice.arm]["size"]})
    assert 0.27 < bandit.status()["used"]["usd"] / 300 < 0.303


def test_two_workers_learn_together_and_their_log_gives_a_run_to_deploy(tmp_path):
    options = {"store": tmp_path / "ads.db", "log": True, "model": "linear"}
    workers = [Bandit(None, 5000, primal={"name": "squarecb", "greed": 0}, **options) for _ in "ab"]
    play(workers, 1000)
    first = workers[0].choose({"taste": "tea"}, id="once", candidates=ADS)
    assert workers[1].choose({"taste": "tea"}, id="once", candidates=["other"]) == first

    def predicted(bandit):
        found = bandit.explain({"taste": "golf"}, candidates=ADS)
        return [found[topic]["predicted"]["reward"] for topic in TOPICS]

    assert predicted(workers[0]) == pytest.approx([0.2, 0.2, 0.8], abs=0.2)
    roles = {"arm": "arm", "reward": "reward", "propensity": "propensity", "model": "linear"}
    policy = Policy.fit(options["store"], **roles)
    assert policy.summary["gain"]["low"] > 0.1
    policy.save(tmp_path / "run")
    workers[1].deploy(tmp_path / "run")
    workers[0].learn(first.id, 1)
    assert all(predicted(w) == pytest.approx([0.2, 0.2, 0.8], abs=0.2) for w in workers)
    play(workers, 10, seed=1)
    workers[0].rollback()
    play(workers, 10, seed=2)


def test_a_controls_round_is_booked_logged_and_learned_as_its_own(tmp_path):
    log = tmp_path / "log.jsonl"
    bandit = Bandit(None, 500, resources=["usd"], holdout=0.5, model="linear", log=log)
    known, chosen = {"usd": {"tea": 1, "cars": 2, "golf": 3}}, []
    for _ in range(120):
        chance = bandit.probabilities(candidates=ADS, known=known)
        choice = bandit.choose(candidates=ADS, known=known, control="golf")
        assert choice.arm == "golf" or not choice.is_control
        assert choice.probability == pytest.approx(
            chance[choice.arm] / 2 + (choice.arm == "golf") / 2, abs=1e-5
        )
        bandit.learn(choice.id, choice.arm == "tea")
        chosen.append(choice.arm)
    lines = list(map(json.loads, log.read_text().splitlines()))
    assert [(line["arm"], line["usd"]) for line in lines] == [(a, known["usd"][a]) for a in chosen]
    assert lines[0]["candidates"][0] == {"id": "tea", "features": {"topic": "tea"}}
    assert bandit.explain(candidates=ADS)["golf"]["predicted"]["reward"] < 0.1


def test_failures_rest_no_candidate_and_many_rows_each_have_their_own():
    bandit = Bandit(None, 100, model="means")
    for _ in range(8):
        bandit.fail(bandit.choose(candidates=ADS).id)
    assert [c.arm for c in bandit.choose_many([{}, {}], candidates=[["a"], ["b"]])] == ["a", "b"]
    assert bandit.choose(candidates=ADS, allowed=["golf"]).probability == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda b: b.choose({}), "Give this round's `candidates`"),
        (lambda b: b.choose(candidates={}), "must be 1 to"),
        (lambda b: b.choose(candidates="ad"), "must be 1 to"),
        (lambda b: b.choose(candidates=["a", "a"]), "different ids"),
        (lambda b: b.choose(candidates=["a"], allowed=["A"]), "allowed: unknown candidate 'A'"),
        (lambda b: b.choose(candidates=["a", "b"], known={"usd": {"a": 1}}), "lacks 'b'"),
        (lambda b: b.choose({"candidate": {"x": 1}}, candidates=["a"]), "are kept for"),
        (lambda b: b.add_arm("a"), "no arms of its own"),
        (lambda b: Bandit(None, 9, prices={"usd": {"a": 1}}), "in `known`"),
        (lambda b: Bandit(None, 9, primal="exp3p"), "a primal that uses a model"),
        (lambda b: Bandit(["a"], 9).choose(candidates=["a"]), r"Bandit\(None\)"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(call, message):
    bandit = Bandit(None, 100, resources=["usd"], model="means")
    with pytest.raises(CbwlcError, match=message):
        call(bandit)
    assert bandit.status()["rounds"] == 0


def test_a_pair_is_fitted_to_a_wider_or_a_narrower_model():
    pair = np.array([1, 2, 3, 4])
    assert candidates.widened(pair, 2, 3).tolist() == [1, 2, 0, 3, 4, 0]
    assert candidates.widened(pair, 2, 1).tolist() == [1, 3]
