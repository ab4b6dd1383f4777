"""The default analysis acts on a log's flaws, and leaves a sound log alone."""

import numpy as np
import polars as pl
import pytest

from cbwlc_torch import CbwlcWarning, Policy
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.tables.guessing import screening

ROWS = 3000
ROLES = {"arm": "offer", "reward": "sales", "propensity": "uniform"}
QUICK = ROLES | {"model": {"effort": 30}}
quiet = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def trial(rng, rows=ROWS):
    """A mail works on the old."""
    age, mailed = rng.normal(size=rows), rng.random(rows) < 0.5
    bought = rng.random(rows) < 0.15 + 0.2 * mailed * (age > 0)
    log = {"age": age, "income": rng.normal(size=rows), "offer": np.where(mailed, "mail", "none")}
    return log | {"sales": bought * rng.lognormal(size=rows)}


def env_of(log, **keys):
    return LoggedEnv(path=log, **ROLES | keys, replayed=False)


def mailed(log):
    return log["offer"] == "mail"


LATER = {
    "opened": lambda log, rng: 1 * (mailed(log) & (rng.random(ROWS) < 0.3)),
    "minutes_on_site": lambda log, rng: rng.normal(size=ROWS) + 0.5 * mailed(log),
    "items": lambda log, rng: (log["sales"] > 0) * rng.integers(1, 5, ROWS),
    "net_amount": lambda log, rng: 0.8 * log["sales"] - 0.1 * mailed(log),
    "card": lambda log, rng: np.where(log["sales"] > 0, rng.choice(["visa", "amex"], ROWS), ""),
    "shipped_on": lambda log, rng: np.where(
        log["sales"] > 0, np.datetime64("2025-01-01") + np.arange(ROWS) % 90, np.datetime64("NaT")
    ),
    "review": lambda log, rng: [
        f"I liked it {rng.random()} very much" if sale else "" for sale in log["sales"]
    ],
    "sales_week_2": lambda log, rng: rng.normal(size=ROWS),
}
IDS = {
    "userid": lambda log, rng: rng.choice(10**7, ROWS, replace=False),
    "n": lambda log, rng: np.arange(ROWS),
    "ref": lambda log, rng: [f"{rng.integers(2**62):x}" for _ in range(ROWS)],
}
SOUND = {
    "sales_last_year": lambda log, rng: rng.lognormal(size=ROWS),
    "customer_age": lambda log, rng: rng.integers(18, 90, ROWS),
    "salary": lambda log, rng: rng.integers(10**4, 10**6, ROWS),
    "city": lambda log, rng: [
        f"{'abcdefgh'[n % 8]}ville {n}" for n in rng.integers(300, size=ROWS)
    ],
    "product_id": lambda log, rng: rng.integers(200, size=ROWS),
    "signup_date": lambda log, rng: np.datetime64("2020-01-01") + rng.integers(900, size=ROWS),
    "is_vip": lambda log, rng: rng.random(ROWS) < 0.002,
}


@pytest.mark.parametrize("name", [*LATER, *IDS])
def test_ids_and_later_columns_are_left_out(rng, name):
    log = trial(rng)
    env = env_of(log | {name: (LATER | IDS)[name](log, rng)})
    assert (env.encoder.names, list(env.left_out)) == (["age", "income"], [name])
    assert (env.doubts, env.grouped_by) == ([], None)


@pytest.mark.parametrize("seed", range(8))
def test_no_guard_fires_on_a_sound_log(seed):
    log = trial(rng := np.random.default_rng(seed))
    log |= {name: make(log, rng) for name, make in SOUND.items()}
    log["sales"] = log["sales_last_year"] + 0.01 * log["sales"] + 0.02 * rng.normal(size=ROWS)
    env = env_of(log | {"log_salary": np.log(log["salary"])})
    assert (env.left_out, env.doubts, env.grouped_by, env.times) == ({}, [], None, None)


def test_coarse_rows_that_repeat_by_chance_are_not_grouped(rng):
    age = rng.integers(18, 80, ROWS)
    log = trial(rng) | {"age": age, "income": rng.integers(5, size=ROWS), "band": age // 10}
    assert env_of(log | {"sales": log["sales"] > 0}).grouped_by is None


def test_a_column_that_may_have_decided_the_arm_is_a_doubt(rng):
    log = trial(rng)
    log = {"risk": rng.normal(size=ROWS) + mailed(log)} | log
    assert "set it to estimate" in env_of(log).doubts[0]
    targeted = env_of(log, propensity="estimate")
    assert (targeted.left_out, targeted.doubts) == ({}, [])


def test_a_rule_that_is_called_random_is_a_doubt(rng):
    log = trial(rng)
    assert "'age'" in env_of(log | {"offer": log["age"] > 0}).doubts[0]


def test_without_a_random_draw_an_appended_effect_of_the_arm_is_a_doubt(rng):
    log = trial(rng)
    log["sessions"] = rng.poisson(1 + 2 * (log["sales"] > 0) * mailed(log))
    env = env_of(log, propensity="estimate")
    assert list(env.left_out) == ["sessions"] and "'sessions'" in env.doubts[0]


@quiet
def test_without_any_overlap_no_figure_is_sure_of_another_budget(rng):
    log = trial(rng)
    limits = {"resources": {"m": {True: 1}}, "limits": {"m": {"mean_at_most": 0.3}}}
    keys = QUICK | {"propensity": "estimate"}
    summary = Policy.fit(log | {"offer": log["age"] > 0}, **keys, **limits).summary
    assert (summary["covers"], summary["marginal"], summary["rows_needed"]) == (0, {}, None)
    for reward in (summary["frontier"]["m"][0]["reward"], summary["rules"]["reward"]):
        assert reward["high"] - reward["low"] > 1


def test_without_a_random_draw_a_one_sided_later_column_is_still_left_out(rng):
    log = trial(rng)
    env = env_of(log | {"opened": LATER["opened"](log, rng)}, propensity="estimate")
    assert env.left_out == {"opened": screening.ONE_SIDED}
    assert "If it helped to decide the arm, list it" in env.doubts[0]


@quiet
def test_evaluate_has_the_fits_doubt_about_a_column_that_was_left_out(rng):
    log = trial(rng)
    log = {"risk": rng.normal(size=ROWS) + mailed(log)} | log
    assert "'risk'" in Policy.fit(log, **QUICK).evaluate(log)["doubts"][0]


def test_what_follows_from_a_region_or_a_product_groups_no_rows(rng):
    state, product = rng.integers(50, size=ROWS), rng.integers(200, size=ROWS)
    log = trial(rng) | {"state": [f"{chr(97 + s % 9)}{s}" for s in state], "product_id": product}
    log |= {"tax": np.sin(state), "density": np.cos(state), "price": np.sin(product)}
    assert env_of(log).grouped_by is None


def test_a_trait_of_the_randomised_unit_and_a_guarantee_of_the_reward_stay(rng):
    log = customers(rng, offer=lambda who: np.sin(who**2) > 0)
    env = env_of({"auto_renew": (log["sales"] > 0) & (rng.random(ROWS) < 0.3)} | log)
    assert env.grouped_by in ("age", "income") and env.left_out == {}


def test_few_randomised_stores_do_not_seem_to_lack_overlap(rng):
    store = rng.integers(120, size=ROWS)
    log = trial(rng) | {
        "store": store,
        "rent": np.sin(store),
        "offer": rng.integers(3, size=120)[store],
    }
    assert env_of(log, propensity="estimate").overlap is None


@pytest.mark.parametrize(
    "stamp",
    [
        1_735_689_600 + 999 * np.arange(ROWS),
        np.datetime64("2025-01-01") + np.arange(ROWS) // 500 * 30,
    ],
)
def test_seconds_and_a_few_months_are_times_too(rng, stamp):
    assert env_of(trial(rng) | {"timestamp": stamp}).time_column == "timestamp"


def test_a_listed_leak_withholds_the_verdict_in_every_sentence(rng):
    log = trial(rng)
    log["items"] = LATER["items"](log, rng)
    log["sales"] = log["items"] * np.where(mailed(log), 45, 50)
    limits = {"resources": {"m": {"mail": 1}}, "limits": {"m": {"mean_at_least": 0.5}}}
    with pytest.warns(CbwlcWarning, match="'items' gives away the outcome"):
        policy = Policy.fit(log, **QUICK, **limits, context=["age", "items"])
    assert policy.summary["gain"]["low"] > 0 and not policy.summary["proved"]
    assert "more than noise" not in repr(policy) + policy._repr_html_()
    assert "no gain is proved" in policy.plot_frontier().axes[0].get_title("left")


def customers(rng, **more):
    who = np.repeat(np.arange(ROWS // 12), 12)
    traits = {name: rng.normal(size=ROWS)[who] for name in ("age", "income")}
    return trial(rng) | traits | {name: make(who) for name, make in more.items()}


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({"customer_id": lambda who: who + 1000}, "customer_id"),
        ({"who": lambda who: [f"C{n:05}" for n in who]}, "who"),
        ({}, "repeated contexts"),
        (
            {"weekday": lambda who: np.arange(ROWS) % 7, "basket": lambda who: np.sin(range(ROWS))},
            "repeated contexts",
        ),
    ],
)
def test_one_persons_rows_are_grouped(rng, more, expected):
    env = env_of(customers(rng, **more))
    assert (env.grouped_by, len(env.design.cluster.unique())) == (expected, ROWS // 12)


def test_copies_of_rows_are_grouped_even_with_a_coarse_context(rng):
    once = trial(rng, 600) | {"sales": rng.normal(size=600), "age": rng.integers(6, size=600)}
    env = env_of(pl.DataFrame(once).drop("income")[np.repeat(np.arange(600), 4)])
    assert (env.grouped_by, len(env.design.cluster.unique())) == ("duplicated rows", 600)


@pytest.mark.parametrize(("stores", "is_doubted"), [(60, False), (6, True)])
def test_units_that_were_randomised_whole_are_grouped(rng, stores, is_doubted):
    store = rng.integers(stores, size=ROWS)
    env = env_of(trial(rng) | {"offer": store % 2, "place": store, "rent": np.sin(store // 2)})
    assert (env.grouped_by, bool(env.doubts)) == ("place", is_doubted)


@pytest.mark.parametrize(("late", "is_proved"), [(1, True), (0, False), (-1, False)])
@quiet
def test_a_date_shows_whether_the_gain_still_holds(rng, late, is_proved):
    log, day = trial(rng), rng.integers(360, size=ROWS)
    sales = mailed(log) * log["age"] * np.where(day < 270, 1, late) + rng.normal(size=ROWS)
    log |= {"sales": sales, "sent": np.datetime64("2025-01-01") + day}
    policy = Policy.fit(log, **QUICK)
    assert policy.summary["gain"]["low"] > 0 and policy.summary["proved"] == is_proved
    assert policy.evaluate(log)["proved"] == is_proved
    assert len(policy.decide({"age": [1.0, 2.0], "income": [0.0, 0.0]}).rows) == 2


@quiet
def test_without_overlap_a_plan_keeps_to_the_log_as_far_as_its_limits_allow(rng, tmp_path):
    score = rng.normal(size=ROWS)
    is_mailed = (score > 0.5) | ((score > -0.5) & (rng.random(ROWS) < 0.5))
    sales = score + 3 * is_mailed + rng.normal(size=ROWS)
    log = {"score": score, "offer": np.where(is_mailed, "mail", "none"), "sales": sales}
    keys = QUICK | {"propensity": "estimate", "resources": {"mails": {"mail": 1}}}
    Policy.fit(log, **keys).save(tmp_path / "run")
    policy, new = Policy(tmp_path / "run"), {"score": np.linspace(-2, 2, 200)}
    assert policy.summary["covers"] == pytest.approx(0.383, abs=0.04)
    assert policy.summary["effects"]["mail"]["mean"] == pytest.approx(3, abs=0.3)
    assert "keeps to what the log did" in repr(policy)
    free = policy.decide(new)
    assert free.rows.filter(arm="mail")["score"].min() == pytest.approx(-0.5, abs=0.1)
    assert policy.uplift({"score": [-2.0, 0.0]})["uplift_mail"].is_null().to_list() == [True, False]
    with pytest.warns(CbwlcWarning, match="no rows like them"):
        forced = policy.decide(new, {"mails": {"at_least": 200}})
    assert np.ptp(forced.intervals["reward"]) > 10 * np.ptp(free.intervals["reward"])


def test_a_thinned_trial_that_is_weighted_back_passes_its_checks(rng):
    x, arm = rng.normal(size=100_000), rng.random(100_000) < 0.5
    bought = rng.random(100_000) < 0.01 + 0.03 * arm * (x > 0)
    log = pl.DataFrame({"x": x, "offer": arm, "sales": bought, "w": np.where(bought, 1.0, 50.0)})
    effect = bought[arm].mean() - bought[~arm].mean()
    log = log.filter(bought | (rng.random(100_000) < 0.02))
    for propensity in ("uniform", "estimate"):
        summary = Policy.fit(log, **QUICK | {"propensity": propensity}, weight="w").summary
        assert (summary["doubts"], summary["left_out"]) == ([], {})
        assert summary["effects"]["true"]["low"] < effect < summary["effects"]["true"]["high"]


def test_rows_that_the_run_trained_on_go_by_their_fold_in_any_order(rng):
    def frame():
        noise = {f"x{j}": rng.normal(size=1000) for j in range(20)}
        log = trial(rng, 1000) | noise
        return pl.DataFrame(log | {"sales": 0.2 * mailed(log) * log["age"] + rng.normal(size=1000)})

    policy = Policy.fit(log := frame(), **QUICK)
    found = policy.evaluate(log.sort("x3"))
    assert (found["trained_on_this_log"], found["rows_out_of_fold"]) == (True, 1000)
    assert found["arms"]["mail"] / 1000 == pytest.approx(policy.summary["arms"]["mail"])
    assert policy.evaluate(pl.concat([frame(), log.sample(100, seed=0)]))["rows_out_of_fold"] == 100
    assert policy.evaluate(log.with_columns(pl.col("sales") > 0)[::-2])["rows_out_of_fold"] == 500
    assert not policy.evaluate(frame())["trained_on_this_log"]
    with pytest.warns(CbwlcWarning, match="flatter"):
        assert not policy.evaluate(log.sort("x3"), rules=True)["proved"]


def test_init_and_the_fit_leave_out_the_same_columns(cbwlc, rng):
    log = customers(rng, customer_id=lambda who: who + 1000)
    log |= {name: LATER[name](log, rng) for name in ("opened", "items", "sales_week_2")}
    pl.DataFrame(log).write_csv("log.csv")
    text = cbwlc("init", "log.csv", "env.arm=offer", "env.reward=sales").out
    assert "context: [age, income]" in text and "cluster: customer_id" in text
    assert env_of("log.csv").encoder.names == ["age", "income"]
