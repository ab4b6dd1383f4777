"""Candidates in long tables and logs, in a column, and in Vowpal Wabbit's logs."""

import json

import numpy as np
import polars as pl
import pytest

from cbwlc_torch import Bandit, CbwlcError, CbwlcWarning, Policy, Recipe, Run
from cbwlc_torch.envs import LoggedEnv, TableEnv
from cbwlc_torch.tables.guessing.roles import Guesser
from cbwlc_torch.tables.reading.reader import read_table

LOG = {"id": "visit", "arm": "ad", "reward": "click", "propensity": "uniform", "model": "linear"}
COST = {"resources": {"usd": "price"}, "known": ["usd"], "limits": {"usd": {"mean_at_most": 1.3}}}


def offers(visits, size=4, seed=0, fresh=True):
    """An ad is clicked nine times in ten if its topic is the visitor's taste, and else once."""
    rng, count = np.random.default_rng(seed), visits * size
    taste, topic = (
        rng.choice(["tea", "cars"], visits).repeat(size),
        rng.choice(["tea", "cars"], count),
    )
    return pl.DataFrame(
        {
            "visit": np.arange(visits).repeat(size),
            "taste": taste,
            "ad": [f"ad{seed}-{n}" if fresh else f"ad{n % size}" for n in range(count)],
            "topic": topic,
            "price": rng.integers(1, 3, count),
            "click": 1.0 * (rng.random(count) < np.where(taste == topic, 0.9, 0.1)),
            "shown": (rng.integers(size, size=visits)[:, None] == np.arange(size)).ravel(),
        }
    )


def as_log(table):
    return table.with_columns(pl.when("shown").then("click")).drop("shown")


def share_that_fits(rows):
    return (rows["taste"] == rows["topic"]).mean()


@pytest.mark.parametrize("fresh", [False, True])
def test_a_long_tables_varying_columns_are_the_arms_features(fresh):
    table = offers(1200, fresh=fresh).drop("shown")
    env = TableEnv(path=table, id="visit", arm="ad", reward="click", null_arm="none", **COST)
    summary = Run(env, Recipe("linear")).play()
    assert summary["context"] == ["taste"] and summary["candidate_columns"][0] == "topic"
    assert len(env.problem.arms) == 5 and summary["by_position"] is fresh
    assert summary["mean_reward"] > 0.7 and summary["limits"][0]["used"] <= 1.3


def test_a_feature_that_gives_the_outcome_away_is_warned_of():
    table = offers(300).with_columns(dwell=30 * pl.col("click"))
    with pytest.warns(CbwlcWarning, match="'dwell' gives away the outcome"):
        TableEnv(path=table, id="visit", arm="ad", reward="click").warn_of_leaks()
    log = as_log(offers(300).with_columns(dwell=pl.when("shown").then("price")))
    with pytest.warns(CbwlcWarning, match="'dwell' is the same for all candidates that were not"):
        env = LoggedEnv(path=log, id="visit", arm="ad", reward="click", propensity="uniform")
    assert env.facts()["candidate_columns"] == ["topic", "price"]


@pytest.fixture(scope="module")
def policy():
    return Policy.fit(as_log(offers(1500)), **LOG | {"model": "mlp"}, **COST)


def test_a_policy_from_a_long_log_decides_among_any_number_of_new_candidates(policy):
    summary = policy.summary
    assert summary["reward"]["low"] > 0.65 and summary["effects"] == {} and summary["rules"] is None
    assert {"taste", "topic"} <= summary["leans_on"].keys() and "<table" in policy._repr_html_()
    for size in (2, 9):
        new = offers(200, size, seed=1).drop("click", "shown")
        rows = policy.decide(new).rows
        assert rows["visit"].to_list() == list(range(200)) and (rows["arm"] == rows["ad"]).all()
        assert rows["price"].mean() <= 1.3
    assert share_that_fits(rows) > 0.95
    predicted = policy.predict(new)
    truth = np.where(new["taste"] == new["topic"], 0.9, 0.1)
    assert (predicted["arm"] == new["ad"]).all() and (predicted["usd"] == new["price"]).all()
    assert np.abs(predicted["reward"].to_numpy() - truth).max() < 0.1
    assert policy.decide(new.head(9)).rows.height == 1
    with pytest.raises(CbwlcError, match="in the form of the run's own data"):
        policy.decide({"taste": ["tea"]})


def test_its_estimate_on_a_new_log_holds_what_the_full_table_shows(policy):
    table = offers(1500, 6, seed=2)
    found = policy.evaluate(as_log(table))["reward"]["dr"]
    truth = policy.decide(table).rows["click"].mean()
    assert found["low"] < truth < found["high"] and truth > 0.8
    first = as_log(table).with_columns(mine=pl.col("ad").first().over("visit"))
    assert policy.evaluate(first, column="mine")["arms"]["candidate 1"] == 1500


def test_such_a_policy_goes_into_service_for_any_candidates(policy, tmp_path):
    policy.save(tmp_path / "run")
    bandit = Bandit.load(tmp_path / "run", horizon=100)
    ads = {"new": {"topic": "tea"}, "newer": {"topic": "cars"}}
    known = {"usd": {"new": 1, "newer": 1}}
    assert bandit.probabilities({"taste": "cars"}, candidates=ads, known=known)["newer"] > 0.95
    choice = bandit.choose({"taste": "tea"}, candidates=ads, known=known)
    bandit.learn(choice.id, 1)
    assert choice.arm == "new" and bandit.status()["used"] == {"usd": 1}


def test_named_arms_keep_their_price_lists_and_effects(tmp_path):
    log = offers(900, fresh=False).drop("price")
    keys = {"chosen": "shown", "resources": {"usd": {"ad0": 1}}, "null_arm": "ad3"}
    policy = Policy.fit(log, **LOG, **keys, limits={"usd": {"mean_at_most": 0.1}})
    assert set(policy.summary["effects"]) == {"ad0", "ad1", "ad2"}
    rows = policy.decide(log.reverse()).rows
    assert share_that_fits(rows) > 0.85 and (rows["ad"] == "ad0").mean() <= 0.1
    assert (
        policy.evaluate(offers(500, 4, 1, False), arms=["ad3", "ad2", "ad1", "ad0"])["gain"]["low"]
        > 0
    )
    with pytest.warns(CbwlcWarning, match="lack each arm's 'topic'"):
        assert policy.decide({"taste": ["tea"] * 20}).rows.height == 20
    policy.save(tmp_path / "run")
    bandit = Bandit.load(tmp_path / "run", horizon=100)
    ads = {"ad1": {"topic": "cars"}, "ad2": {"topic": "tea"}}
    bandit.learn((choice := bandit.choose({"taste": "tea"}, candidates=ads)).id, 1)
    assert choice.arm == "ad2"
    with pytest.warns(CbwlcWarning, match="Give them in `candidates`"):
        assert bandit.choose({"taste": "tea"}).arm in bandit.arms


def with_a_column(table):
    return [
        {"taste": rows["taste"][0], "ads": rows.select(id="ad", topic="topic").to_dicts()}
        | rows.filter("shown").select("ad", "click").to_dicts()[0]
        for rows in table.partition_by("visit", maintain_order=True)
    ]


@pytest.mark.parametrize("suffix", ["jsonl", "csv", "parquet"])
def test_a_column_may_list_each_rows_candidates(suffix, tmp_path):
    frame, path = pl.DataFrame(with_a_column(offers(400))), tmp_path / f"log.{suffix}"
    if suffix == "csv":
        frame = frame.with_columns(ads=pl.Series(map(json.dumps, frame["ads"].to_list())))
    getattr(frame, f"write_{suffix.replace('jsonl', 'ndjson')}")(path)
    policy = Policy.fit(path, **LOG | {"id": None}, candidates="ads")
    ads = [{"id": "x", "topic": "cars"}, {"id": "y", "topic": "tea"}]
    rows = policy.decide([{"taste": "tea", "ads": ads}, {"taste": "cars", "ads": ads}]).rows
    assert rows.columns == ["taste", "ads", "arm"] and rows["arm"].to_list() == ["y", "x"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ads": "tea"}, "row 3, column 'ads': 'tea' must list different candidates"),
        ({"ads": ["a", "a"]}, "must list different candidates"),
        ({"ad": "other"}, "row 3, column 'ad': 'other' was played, but is no candidate"),
        ({"click": None}, "row 3, column 'click'.*missing outcome"),
    ],
)
def test_a_bad_row_of_such_a_log_is_named(change, message):
    rows = with_a_column(offers(5))
    rows[2] |= change
    with pytest.raises(CbwlcError, match=message):
        LoggedEnv(path=rows, arm="ad", reward="click", propensity="uniform", candidates="ads")


def test_a_long_log_has_one_played_row_for_each_id():
    with pytest.raises(CbwlcError, match=r"several played rows.*env\.chosen"):
        LoggedEnv(path=offers(5), id="visit", arm="ad", reward="click", propensity="uniform")


def vowpal_log(table, path):
    blocks = [
        f"shared |s {rows['taste'][0]}\n"
        + "".join(
            f"0:{-row['click']}:0.25 " * row["shown"] + f"|a {row['topic']} {row['ad']}\n"
            for row in rows.to_dicts()
        )
        for rows in table.partition_by("visit", maintain_order=True)
    ]
    path.write_text("\n".join(blocks))
    return path


def test_vowpal_wabbits_fresh_actions_take_no_room_of_their_own(tmp_path):
    keys = {"arm": "arm", "reward": "reward", "propensity": "propensity", "available": "available"}
    sizes = [
        LoggedEnv(path=vowpal_log(offers(n), tmp_path / f"{n}.vw"), **keys).problem.width
        for n in (300, 1500)
    ]
    assert sizes[0] == sizes[1]
    assert Policy.fit(tmp_path / "1500.vw", **keys).summary["reward"]["low"] > 0.65


@pytest.mark.parametrize("kind", ["table", "log", "vowpal"])
def test_the_commands_take_candidates_from_init_to_decide(kind, cbwlc, tmp_path):
    table, path, given = offers(300), tmp_path / "data.csv", ["env.id=visit", "env.arm=ad"]
    if kind == "vowpal":
        path, given = vowpal_log(table, tmp_path / "data.vw"), []
    elif kind == "log":
        as_log(table).write_csv(path)
        given.append("env.propensity=uniform")
    else:
        table.drop("shown").write_csv(path)
    (tmp_path / "task.yaml").write_text(cbwlc("init", path, *given).out)
    run, out = tmp_path / "run", tmp_path / "out.csv"
    cbwlc("train", tmp_path / "task.yaml", "model=linear", "logger=none", f"hydra.run.dir={run}")
    cbwlc("report", run)
    cbwlc("decide", run, path, "--out", out)
    for arms in (pl.read_parquet(run / "decisions.parquet")["arm"], pl.read_csv(out)["arm"]):
        assert arms.str.contains("ad0-").all() and arms.n_unique() == len(arms)
    assert kind == "vowpal" or share_that_fits(pl.read_csv(out)) > 0.85


def test_a_log_with_more_candidates_warms_a_run(train, tmp_path):
    offers(300).drop("shown").write_csv(tmp_path / "table.csv")
    as_log(offers(600, 6, seed=1)).write_csv(tmp_path / "log.csv")
    roles = "id: visit, arm: ad, reward: click"
    (tmp_path / "log.yaml").write_text(f"env: {{path: log.csv, {roles}, propensity: uniform}}")
    (tmp_path / "task.yaml").write_text(f"env: {{path: table.csv, {roles}}}")
    summary = train("task.yaml", "warm_start=log.yaml", "model=linear", "logger=none", "horizon=20")
    assert summary["mean_reward"] >= 0.75


def test_a_long_tables_arms_and_features_are_checked_as_any_column():
    keys = {"id": "visit", "arm": "ad", "reward": "click"}
    with pytest.raises(CbwlcError, match="row 1, column 'ad': an empty cell is no arm"):
        TableEnv(path=offers(5).with_columns(ad=pl.lit(None, pl.String)), **keys)
    table = offers(50)
    with pytest.warns(CbwlcWarning, match=r"'tea\.'"):
        TableEnv(
            path=pl.concat([table, table[:1].with_columns(ad=pl.lit("x"), topic=pl.lit("tea."))]),
            **keys,
        )


@pytest.mark.parametrize("form", ["table", "blanks", "flag", "users"])
def test_a_long_file_whose_offers_vary_is_guessed(form):
    rng = np.random.default_rng(0)
    offers = [rng.permutation(12)[: rng.integers(2, 6)] for _ in range(200)]
    ad, is_played = np.concatenate(offers), np.concatenate([own == own[0] for own in offers])
    data = {"request": np.arange(200).repeat(list(map(len, offers))), "campaign": ad // 3, "ad": ad}
    data["click"] = rng.integers(2, size=len(ad)) * 1.0
    expected = {"id": "request", "arm": "ad", "reward": "click"}
    if form == "blanks":
        data["click"][~is_played] = np.nan
    elif form == "flag":
        data |= {"shown": is_played * 1, "propensity": np.full(len(ad), 0.25)}
        expected["chosen"] = "shown"
    elif form == "users":  # an ordinary log, in which they come back
        data["ad"], expected = rng.permutation(ad), {"id": None}
    roles = Guesser(read_table(data)).guess()
    assert {key: roles.keys.get(key) for key in expected} == expected
    assert roles.kind == ("table" if form == "table" else "logged")


def test_a_trial_in_waves_is_not_taken_for_a_long_table():
    rng = np.random.default_rng(0)
    data = {"customer": np.arange(300).repeat(3), "campaign": ["spring", "summer", "fall"] * 300}
    data |= {"treatment": rng.integers(2, size=900), "converted": rng.integers(2, size=900)}
    roles = Guesser(read_table(data)).guess()
    assert (roles.kind, roles.keys["arm"]) == ("logged", "treatment")
