"""A file as people save it gives the same decisions as a clean one."""

import datetime
import gzip
import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import torch

from cbwlc_torch import CbwlcError, CbwlcWarning, envs
from cbwlc_torch.tables.dates import read_dates
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.reading import grid
from cbwlc_torch.tables.reading.reader import read_table

HEADER = ["income", "city", "joined", "arm", "chance", "won"]
ROWS = [
    [1234.5, "Zürich", "2024-03-25", "Café", 0.25, 1],
    [20000.0, "Málaga", "2024-01-02", "none", 0.75, 0],
    [None, "Zürich", "2023-12-31", "none", 0.75, 1],
    [7.25, None, "2024-02-29", "Café", 0.25, 0],
]


def text(delimiter=",", header=HEADER, missing="", **spell):
    def cell(name, value):
        return missing if value is None else spell.get(name, str)(value)

    lines = [header, *([cell(*pair) for pair in zip(HEADER, row, strict=True)] for row in ROWS)]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def dated(pattern):
    return lambda value: datetime.date.fromisoformat(value).strftime(pattern)


def load(source, **options):
    keys = {"arm": "arm", "reward": "won", "propensity": "chance", "resources": {"n": {"café": 2}}}
    return envs.LoggedEnv(path=source, **keys | options)


def essence(source):
    """Everything that a run takes from a file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CbwlcWarning)
        env = load(source)
    return [
        t.tolist()
        for t in (
            env.contexts[torch.arange(4)],
            env.logged_arm,
            env.outcomes,
            env.chance,
            env.order,
        )
    ]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


VARIANTS = {
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 with the high byte first": text().join(["\ufeff", ""]).encode("utf-16-be"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "gzip": gzip.compress(text("\t").encode(), mtime=0),
    "semicolons and decimal commas": text(";", income=german, chance=german),
    "sep line": "sep=;\n" + text(";"),
    "currency and per cent": text(income=lambda v: f'"${v:,.2f}"', chance=lambda v: f"{v:.0%}"),
    "spaced thousands": text(";", income=lambda v: german(v).replace(".", "\u00a0") + " €"),
    "title": "Spring campaign, exported\n\n" + text(),
    "Markdown fence": "```csv\n" + text() + "```\n",
    "padded title": "Spring campaign,,,,,\n,,,,,\n" + text(),
    "blank rows": text().replace("\n", "\n\n,,,,,\n"),
    "trailing delimiters": text().replace("\n", ",\n"),
    "index column": "".join(
        f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(text().splitlines())
    ),
    "spaces and case": text(", ", [f" {name.upper()} " for name in HEADER], arm=str.upper),
    "mixed spellings of an arm": text().replace("Café", "CAFÉ ", 1),
    "yes and no": text(won=lambda v: ["no", "Yes"][v]),
    "TRUE and FALSE": text(won=lambda v: ["FALSE", "TRUE"][v]),
    **{f"missing as {word}": text(missing=word) for word in ("NA", "#N/A", "null", "-", "NaN")},
    **{
        f"dates as {p}": text(";", joined=dated(p))
        for p in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%b %d, %Y",
            "%d-%b-%y",
            "%Y-%m-%dT01:00:00+01:00",
        )
    },
    "json lines": "".join(json.dumps(dict(zip(HEADER, row, strict=True))) + "\n" for row in ROWS),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(name, saved):
    assert essence(saved(VARIANTS[name], "variant.txt")) == essence(saved(text()))


def test_the_clean_file_reads_as_written(saved):
    env = load(saved(text()))
    assert env.problem.arms == ("Café", "none")
    assert env.outcomes.tolist() == [[1, 2], [0, 0], [1, 0], [0, 2]]
    assert [column.type for column in env.encoder.columns] == ["number", "category", "date"]


def test_other_containers_read_as_the_clean_file(saved, tmp_path, monkeypatch):
    clean = essence(saved(text()))
    frame = pl.DataFrame(ROWS, HEADER, orient="row").with_columns(pl.col("joined").str.to_date())
    frame.write_parquet(tmp_path / "log[1].parquet")
    book = openpyxl.Workbook()
    for row in (["Spring campaign"], [], HEADER, *frame.iter_rows()):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    table = pd.DataFrame(ROWS, columns=HEADER).astype(
        {"joined": "datetime64[ns]", "arm": "category"}
    )
    arrays = {
        name: np.array(cells, dtype=object) for name, *cells in zip(HEADER, *ROWS, strict=True)
    }
    for source in (tmp_path / "log[1].parquet", tmp_path / "log.xlsx", frame, table, arrays):
        assert essence(source) == clean
    monkeypatch.setattr(grid, "CELLS_IN_MEMORY", 1)
    assert essence(saved(text())) == clean


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("word", "encoding"), [("Привет", "cp1251"), ("Győr", "cp1250"), ("Café", "cp1252")]
)
def test_a_code_page_is_refused_at_its_line_until_it_is_named(saved, word, encoding, end):
    path = saved(end.join(["a,b", *["plain,1"] * 20_000, f"{word},1", ""]).encode(encoding))
    with pytest.raises(CbwlcError, match=r"line 20002: .*env\.format\.encoding"):
        read_table(path)
    assert read_table(path, {"encoding": encoding}).column("a")[-1] == word


def test_utf_16_without_a_mark_is_refused_until_it_is_named(saved):
    path = saved("a,b\nx,1\n".encode("utf-16-be"))
    with pytest.raises(CbwlcError, match=r"env\.format\.encoding"):
        read_table(path)
    assert read_table(path, {"encoding": "utf-16-be"}).column("a")[0] == "x"


def test_ambiguity_is_named_with_the_key_that_settles_it(saved):
    path = saved("amount;day\n1.234;01/02/2024\n5;03/04/2024\n")
    with pytest.raises(
        CbwlcError,
        match=r"row 1 \(line 2\), column 'amount': '1.234' is ambiguous.*env.format.decimal",
    ):
        read_numbers(read_table(path), "amount")
    with pytest.raises(CbwlcError, match=r"'01/02/2024' is ambiguous.*env.format.dates"):
        read_dates(read_table(path), "day")
    settled = read_table(path, {"decimal": ",", "dates": "day_first"})
    assert read_numbers(settled, "amount").tolist() == [1234, 5]
    assert (
        read_dates(settled, "day")[0]
        == datetime.datetime(2024, 2, 1, tzinfo=datetime.UTC).timestamp()
    )


def test_accountants_numbers():
    cells = ["($1,200.50)", "-$3", "−4", "7%", "1'000", "12,34,567", "2e-3", "5-"]
    assert read_numbers(read_table({"a": cells}), "a").tolist() == [
        -1200.5,
        -3,
        -4,
        0.07,
        1000,
        1234567,
        0.002,
        -5,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            text().replace("0.75", "0", 1),
            r"log.csv, row 2 \(line 3\), column 'chance': '0' is not a propensity",
        ),
        (text().replace("0.75", "1.5", 1), "'1.5' is not a propensity"),
        (text().replace("0.75", "", 1), "column 'chance': an empty cell is not a propensity"),
        (
            text().replace("0.75,0", "0.75,maybe"),
            r"row 2 \(line 3\), column 'won': 'maybe' is not a number",
        ),
        (text().replace("0.75,0", "0.75,inf"), "'inf' is infinite"),
        (text().replace("0.75,0", "0.75,"), "missing outcome.*env.missing_outcomes"),
        (text().replace("won", "wonn"), "unknown column 'won'. Did you mean 'wonn'"),
        (text().replace("Café", "Cafe"), "unknown arm 'café'. Did you mean 'Cafe'"),
        (text().replace("city", "income"), "'income' twice"),
        (text().replace("0.75,0", "0.75,0,9"), "line 3: 7 fields under a header of 6|unnamed_7"),
        (text().replace("Málaga", '"Málaga'), "line 3: unexpected end of data"),
        (text().replace("Málaga", "x" * 1_000_001), "line 3: field larger"),
        (text(income=lambda v: f"{'$€'[v > 2000]}{v}"), "another currency"),
        (
            text(";", income=lambda v: "7,5" if v < 10 else str(v))
            + text(";").split("\n", 1)[1] * 4,
            "'7,5' is not a number",
        ),
        (
            ",".join(f"c{i}" for i in range(20_001)) + "\n" + "1," * 20_000 + "1",
            "the limit is 20,000",
        ),
        ("", "is empty"),
        (",".join(HEADER), "is empty"),
        (gzip.compress(text().encode(), mtime=0)[:-20], "damaged gzip"),
        (b"PAR1 and no more", "not a whole Parquet"),
        (b"\x7fELF\0\0\0\0\x01\x02" * 9, "not a text file"),
        ('{"a": 1}\n{"a": \n', "line 2: not one JSON object"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "bytes",
)
def test_bad_input_is_refused_with_its_place(saved, content, message):
    with pytest.raises(CbwlcError, match=message):
        load(saved(content))


def test_missing_outcomes_are_dropped_and_counted_if_the_task_says_so(saved):
    env = load(saved(text().replace("0.75,0", "0.75,NA")), missing_outcomes="drop", shuffle=False)
    assert env.order.tolist() == [0, 2, 3]
    assert env.facts()["rows_dropped"] == 1


def test_arms_may_combine_recoded_columns_and_outcomes_may_be_sums():
    data = {
        "a": ["Y", "N", "Y"],
        "b": ["H", "M", "M"],
        "code": [3, 1, 9],
        "p": [1, 0, 0],
        "q": [1, 1, 0],
    }
    env = envs.LoggedEnv(
        path=data,
        arm=["a", "b"],
        reward="code",
        propensity={"Y+M": 0.5, "N+M": 0.5},
        resources={"bleeds": ["p", "q"]},
        recode={"b": {"H": "M"}, "code": {3: 1, 1: 0, 9: None}},
        missing_outcomes="drop",
    )
    assert env.problem.arms == ("N+M", "Y+M")
    assert env.outcomes[env.usable_rows].tolist() == [[1, 2], [0, 1]]


def test_numeric_arms_with_gaps_sort_as_numbers_and_compare_as_text():
    env = envs.LabelsEnv(
        path={"y": [10, 9, 300, 9]}, label="y", resources={"r": {"9": 1, 300.0: 2}}
    )
    assert env.problem.arms == ("9", "10", "300")
    assert env.problem.resources[0].prices == (1, 0, 2)


@pytest.mark.parametrize("available", ["can_{arm}", "offered"])
def test_an_unavailable_arm_is_never_played_and_needs_no_outcome(available):
    from cbwlc_torch import Recipe, Run

    data = {
        "r_a": [1.0, None] * 50,
        "r_b": [0.0] * 100,
        "can_a": ["yes", "no"] * 50,
        "can_b": [1] * 100,
        "offered": ["a|b", "b"] * 50,
    }
    run = Run(
        envs.TableEnv(
            path=data, arms=["a", "b"], reward="r_{arm}", available=available, context=[]
        ),
        Recipe(model="means"),
    )
    for rounds in run.blocks():
        played = run.step(rounds)
        assert (played.probability[played.rows % 2 == 1] == 1).all()
        assert (played.arm[played.rows % 2 == 1] == 1).all()
    assert run.summary()["optimum"] == 0.5


def test_an_outcome_cannot_be_context(saved):
    with pytest.raises(CbwlcError, match="'won' holds the arm or an outcome"):
        load(saved(text()), context=["income", "won"])


def test_every_column_type_encodes_alike_by_table_and_by_row():
    rng = np.random.default_rng(0)
    rows = [
        {
            "heavy": None if i % 50 == 0 else float(rng.lognormal(0, 3)),
            "postcode": f"0{rng.integers(300)}",
            "day": datetime.date(2024, 1, 1) + datetime.timedelta(i),
            "note": " ".join(f"word{w}" for w in rng.integers(400, size=6)),
            "vector": rng.normal(size=5).round(3).tolist(),
        }
        for i in range(500)
    ]
    table = read_table(rows)
    fitted, contexts = Encoder.fit(table, table.columns)
    assert [column.type for column in fitted.columns] == [
        "number",
        "category",
        "date",
        "text",
        "embedding",
    ]
    encoder, encoded = Encoder.from_plain(fitted.to_plain()), contexts[torch.arange(500)].numpy()
    assert (
        np.subtract(*np.quantile(encoded[:, 0], [0.75, 0.25])) > 0.8
    )  # the tail has not crushed the rest
    for index in range(60):
        row = np.zeros(encoder.width, "f4")
        encoder.encode_row(rows[index], row)
        assert row == pytest.approx(encoded[index], abs=1e-5)
    unseen = encoder.encode(read_table([rows[0] | {"postcode": "never seen", "vector": None}]))
    assert unseen[torch.tensor([0])].isfinite().all()


def columns_of(table, *names):
    return [table.column(name).to_list() for name in names]


def test_vowpal_wabbit_single_line(saved):
    table = read_table(saved("2:1.5:0.25 |user age:3 new\n1:0.5 3:-1:0.5 'tag| old\n", "log.dat"))
    assert columns_of(table, "arm", "reward", "propensity", "available") == [
        ["2", "3"],
        [-1.5, 1.0],
        [0.25, 0.5],
        [None, '["1", "3"]'],
    ]
    assert table.column("features")[0] == "user^age:3.0 user^new"


def test_vowpal_wabbit_multi_line_knows_actions_by_their_features(saved):
    log = "shared |u rain\n|a tea\n0:-1:0.4 |a soup\n\nshared |u sun\n0:0:0.5 |a soup\n|a ice\n"
    env = envs.LoggedEnv(
        path=saved(log, "log.dat"),
        arm="arm",
        reward="reward",
        propensity="propensity",
        available="available",
    )
    assert env.problem.arms == ("ice", "soup", "tea")
    assert (env.logged_arm.tolist(), env.outcomes.flatten().tolist()) == ([1, 1], [1, 0])
    assert env.mask.tolist() == [[False, True, True], [True, True, False]]
    assert len(env.problem.arm_features) == 3


def test_vowpal_wabbit_dsjson(saved):
    event = {
        "_label_cost": -2,
        "_label_probability": 0.8,
        "_label_Action": 2,
        "_labelIndex": 1,
        "a": [2, 1],
        "c": {
            "user": {"city": "San Jose", "age": 30},
            "_multi": [{"_tag": "tea"}, {"_tag": "soup"}],
        },
    }
    table = read_table(saved(json.dumps(event), "log.json"))
    assert columns_of(table, "arm", "reward", "propensity", "features") == [
        ["soup"],
        [2.0],
        [0.8],
        ["user^city=San_Jose user^age:30.0"],
    ]


@pytest.mark.parametrize("cells", [1, 9, 1000])
def test_rows_are_taken_whole_however_few_columns_fit_at_once(monkeypatch, cells):
    monkeypatch.setattr("cbwlc_torch.tables.table.MOST_CELLS_AT_ONCE", cells)
    frame = pl.DataFrame({name: np.arange(4) + 10 * at for at, name in enumerate("abcde")})
    taken = read_table(frame).take(np.array([3, 0]))
    assert taken.frame.collect().rows() == [(3, 13, 23, 33, 43), (0, 10, 20, 30, 40)]
