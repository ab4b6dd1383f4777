import base64
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest
import yaml
from conftest import campaign, campaign_means
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cbwlc_torch.tables.reading.reader import read_table


def init(cbwlc, source, *arguments):
    text = cbwlc("init", source, *arguments).out
    Path("task.yaml").write_text(text)
    task = yaml.safe_load(text)
    return task["defaults"][0]["override /env"], task["env"], text


@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        (
            "llm_routing.csv",
            "table",
            {
                "arms": ["llama", "mistral", "gemini"],
                "reward": "quality_{arm}",
                "resources": {"usd": "usd_{arm}"},
            },
        ),
        ("pendigits.csv.gz", "labels", {"label": "digit"}),
        (
            "thornton.csv",
            "logged",
            {
                "arm": "offer",
                "reward": "collected",
                "propensity": "estimate",
                "context": ["distance_km", "age"],
            },
        ),
        (
            "open_bandit.csv.gz",
            "logged",
            {"arm": "item", "reward": "click", "propensity": "propensity"},
        ),
    ],
)
def test_init_guesses_a_task_that_runs(cbwlc, train, name, kind, expected):
    guessed_kind, env, _ = init(cbwlc, f"bundled:{name}")
    assert (guessed_kind, {key: env[key] for key in expected}) == (kind, expected)
    assert train("task.yaml", "horizon=300", "model=means")["rounds"] > 0


def test_init_flags_ids_and_columns_that_give_things_away(cbwlc):
    frame = campaign(2000).with_columns(
        customer=pl.int_range(2000) + 5000,
        mailbox=pl.format("u{}@example.org", pl.int_range(2000)),
        template=pl.col("offer").str.head(1),
        basket=pl.col("bought") * (pl.int_range(2000) % 3 == 0) * 9.5,
    )
    frame.select("offer", pl.exclude("offer")).write_csv("log.csv")
    _, env, text = init(cbwlc, "log.csv")
    assert env["context"] == ["age", "region"]
    for line in ("an id: customer, mailbox", "drawn at random: template", "the outcome: basket"):
        assert line in text


def test_init_says_when_it_guesses_blindly(cbwlc):
    campaign(300).rename({"bought": "NCB14", "paid": "other"}).write_csv("log.csv")
    text = init(cbwlc, "log.csv")[2]
    assert "reward: NCB14  # A BLIND GUESS" in text
    assert text.count("BLIND") == 1


def test_a_run_says_when_its_figures_mean_little_or_a_bound_is_out_of_reach(cbwlc, campaign_run):
    job = ["horizon=200", "model=means", "budget.limits.cost={mean_at_most: 9, mean_at_least: 4}"]
    out = cbwlc("train", campaign_run / "task.yaml", *job).out
    assert "too few for the figures" in out
    assert "no policy can meet" in out


def test_evaluate_estimates_the_policy_that_decide_applies(cbwlc, campaign_run):
    run = campaign_run / "run"
    result = cbwlc("evaluate", run, campaign_run / "other.yaml", "--json")
    assert result.err == ""
    found = json.loads(result.out)
    cbwlc("decide", run, campaign_run / "other.csv", "--out", "plan.parquet")
    plan = pl.read_parquet("plan.parquet")
    assert plan.drop("arm").equals(pl.read_csv(campaign_run / "other.csv"))
    assert found["arms"] == dict(plan["arm"].value_counts().rows())
    assert (plan["arm"] != "none").sum() == 1200

    arm = plan["arm"].replace_strict({"none": 0, "letter": 1, "gift": 2}).to_numpy()
    truth = campaign_means(plan["age"].to_numpy())[np.arange(3000), arm].mean()
    assert truth > 0.29
    assert found["reward"]["dr"]["mean"] == pytest.approx(truth, abs=0.04)
    assert found["reward"]["ips"]["mean"] == pytest.approx(
        (plan["bought"] * (plan["arm"] == plan["offer"]) / plan["chance"]).mean()
    )
    assert found["reward"]["logging"]["mean"] == pytest.approx(plan["bought"].mean())
    assert set(found["resources"]["cost"]) == {"dr", "ips", "snips", "dm", "logging"}


def test_evaluate_knows_the_training_log_in_another_file(cbwlc, campaign_run):
    pl.read_csv(campaign_run / "log.csv").tail(2000).write_parquet("copy.parquet")
    result = cbwlc(
        "evaluate", campaign_run / "run", campaign_run / "task.yaml", "env.path=copy.parquet"
    )
    assert "The run trained on 2,000 of these rows" in result.out
    assert "doubly robust" in result.out


def test_decide_takes_other_limits_and_explores_into_a_new_log(cbwlc, train, campaign_run):
    run, people = campaign_run / "run", campaign(3000, 5).select("age", "region")
    people.write_csv("new.csv")
    cbwlc(
        "decide",
        run,
        "new.csv",
        "budget.limits.letters.at_most=1500",
        "--out",
        "a.csv",
        "budget.limits.cost=null",
    )
    assert (pl.read_csv("a.csv")["arm"] != "none").sum() == 1500
    cbwlc("decide", run, "new.csv", "--out", "b.csv", "--explore", "0.15")
    explored = pl.read_csv("b.csv")
    assert 1000 < (explored["arm"] != "none").sum() <= 1200
    explored.with_columns(bought=pl.int_range(3000) % 2).write_csv("next.csv")
    assert init(cbwlc, "next.csv")[1]["propensity"] == "propensity"
    assert train("task.yaml", "model=means")["replay"]["rows_read"] == 3000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "new.csv"], "the data file itself"),
        (["--out", "plan.doc"], "must end in"),
        (["--out", "a.csv", "budget.limits.leters.at_most=5"], "Did you mean 'letters'"),
        (
            ["--out", "a.csv", "budget.limits.letters={at_least: 50, at_most: null}"],
            "cannot be met",
        ),
        (["--out", "a.csv", "model=linear"], "unknown option"),
    ],
)
def test_decide_refuses_mistakes(cbwlc, campaign_run, arguments, message):
    campaign(20).write_csv("new.csv")
    assert message in cbwlc("decide", campaign_run / "run", "new.csv", *arguments, status=2).err
    assert [path.name for path in Path().iterdir()] == ["new.csv"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text())
        self.charts = [base64.b64decode(source.split(",")[1]).decode() for source in self.sources]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_on_a_run_is_whole_and_self_contained(cbwlc, campaign_run):
    cbwlc("report", campaign_run / "run")
    page = Page(campaign_run / "run" / "report.html")
    for words in (
        "The policy earns",
        "one more unit",
        "Who got which arm",
        "at most 0.4 a round",
    ):
        assert words in page.text
    assert all(source.startswith("data:image/svg+xml") for source in page.sources)
    assert any("By age" in chart for chart in page.charts)


def test_the_report_without_a_final_fit_is_of_the_learner(cbwlc, train, campaign_run):
    train(campaign_run / "task.yaml", "final_fit=false", "model=linear", "game.block=20")
    cbwlc("report", "run")
    page = Page(Path("run/report.html"))
    for words in ("Reward", "Spending against pace", "one more unit", "Who got which arm"):
        assert words in page.text
    assert any("By age" in chart for chart in page.charts)


def test_the_report_on_a_sweep_ranks_marks_and_draws_the_curve(cbwlc):
    grid = [
        "seed=0,1",
        "budget.limits.wood.mean_at_most=0.1,0.9",
        "preset=paper",
        "game.eta=1e-9",
        "primal.gamma=99",
    ]
    cbwlc(
        "train", "-m", "env=knapsacks", "horizon=100", "model=means", *grid, "hydra.sweep.dir=sweep"
    )
    cbwlc("report", "sweep")
    page = Page("sweep/report.html")
    assert re.search(r"mean_at_most=0\.1.* to .*broke a limit in 2 of 2", page.text)
    assert "mean_at_most=0.9" in page.charts[0]  # the learning curves
    assert "a run that broke a limit" in page.charts[1]


HOSTILE = [
    "=1+cmd|'/c calc'!A1",
    "<script>alert(1)</script>",
    "[bold red]x[/]\x1b[2J",
    "${oc.env:HOME}",
    "$\\frac{$/..",
]


def test_users_text_stays_text_everywhere(cbwlc):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(
        {
            "${oc.env:HOME} <b>": rng.choice(HOSTILE, 900),
            "=sum": rng.normal(size=900).round(2),
            "arm": rng.choice(HOSTILE, 900),
        }
    )
    frame.with_columns(reward=rng.integers(2, size=900)).write_csv("log.csv")
    init(cbwlc, "log.csv")
    out = cbwlc("train", "task.yaml", "model=linear", "hydra.run.dir=run").out
    assert "${oc.env:HOME} <b>" in out
    assert set(json.loads(Path("run/summary.json").read_text())["arms"]) == set(HOSTILE)
    shares = [
        tag
        for tag in EventAccumulator("run").Reload().Tags()["scalars"]
        if tag.startswith("arm_share/")
    ]
    assert len(shares) == 5
    assert all(re.fullmatch(r"arm_share/[\w-]+", tag) for tag in shares)

    cbwlc("report", "run")
    page = Page("run/report.html")
    assert HOSTILE[1] in page.text
    assert not {"script", "b"} & page.tags
    assert not any("<script" in chart for chart in page.charts)

    out = cbwlc("decide", "run", "log.csv", "--out", "plan.csv", "--explore", "1").out
    assert "[bold red]x[/]\\x1b[2J" in out
    raw = pl.read_csv("plan.csv")
    assert "'=sum" in raw.columns
    assert "'" + HOSTILE[0] in raw["arm"]
    assert raw["'=sum"].equals(frame["=sum"], check_names=False)
    assert read_table("plan.csv").column("old_arm").to_list() == frame["arm"].to_list()

    cbwlc("decide", "run", "log.csv", "--out", "plan.xlsx")
    cells = openpyxl.load_workbook("plan.xlsx").active["A"]
    assert HOSTILE[0] in {cell.value for cell in cells}
    assert {cell.data_type for cell in cells} == {"s"}
