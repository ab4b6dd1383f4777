"""What files and frames carry beside their values: comments, indexes, masks and escapes."""

import json
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cbwlc_torch import CbwlcError, CbwlcWarning
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.tables.guessing.roles import Guesser
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.reading.reader import read_table
from cbwlc_torch.tables.writer import write_table

RECORDS = [{"x": n, "name": f"née {n}", "y": n % 2} for n in range(1, 8)]
CSV = pl.DataFrame(RECORDS).write_csv()
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def read(folder, content):
    (path := folder / "data").write_bytes(content if type(content) is bytes else content.encode())
    return read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        "# exported on Monday, by Finance, in full\n" + CSV,
        "#v2\n\n# one; two; three\n" + CSV,
        "# three words here\n" + CSV.replace("née ", "née").replace(",", " "),
        "# a log\n" + LINES,
    ],
)
def test_arrays_and_comments(tmp_path, content):
    table = read(tmp_path, content)
    assert table.columns == ["x", "name", "y"]
    assert read_numbers(table, "x").tolist() == list(range(1, 8))


def test_a_header_may_start_with_a_hash(tmp_path):
    assert read(tmp_path, "#" + CSV).columns == ["#x", "name", "y"]


@pytest.mark.parametrize("content", ['[{"x": 1}, {"x": 2}', '[{"x": 1}, 2]', '[{"x": 1}] []'])
def test_a_damaged_array_is_refused(tmp_path, content):
    with pytest.raises(CbwlcError, match="line 1"):
        read(tmp_path, content)


@pytest.mark.parametrize("content", [CSV + "8,n", CSV + '8,"n, ', LINES + '{"x": 8, "na'])
def test_a_half_written_last_line_is_skipped_with_a_warning(tmp_path, content):
    with pytest.warns(CbwlcWarning) as said:
        table = read(tmp_path, content)
    assert any("half written" in str(warning.message) for warning in said)
    assert table.text("name").to_list() == [record["name"] for record in RECORDS]


def test_an_unnamed_parquet_index_is_no_context(tmp_path):
    pl.DataFrame({"x": [1], "__index_level_0__": [7]}).write_parquet(tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet").named_columns == ["x"]


def test_an_arff_integer_keeps_its_fraction(tmp_path):
    table = read(tmp_path, "@relation r\n@attribute n integer\n@data\n2.7\n3\n")
    assert read_numbers(table, "n").tolist() == [2.7, 3]


def test_a_workbooks_escapes_survive_both_ways(tmp_path):
    texts = ["a\x0bb", "_x000B_", "_x005F_x000B_", "one\r\ntwo", "_x0041\x01"]
    write_table(pl.DataFrame({"t": texts}), tmp_path / "t.xlsx", from_text=False)
    assert read_table(tmp_path / "t.xlsx").text("t").to_list() == texts


def test_masks_and_indexes_of_arrays_count():
    masked = np.ma.masked_equal([[1, 99], [2, 3]], 99)
    assert read_table(masked).column("x1").to_list() == [None, 3]
    one, other = pd.Series([1, 2], ["a", "b"]), pd.Series([20, 10], ["b", "a"])
    assert read_table({"x": one, "y": other}).column("y").to_list() == [10, 20]
    with pytest.raises(CbwlcError, match="another index"):
        read_table({"x": one, "y": other.reset_index(drop=True)})


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("signup_date", [45_000 + n for n in range(60)], "day numbers"),
        ("salary", [30_000 + 700 * n for n in range(60)], None),
        ("state", ["Calif.", "Calif", "Ohio"] * 20, "read apart"),
        ("size", ["ＸＬ", "XL", "S"] * 20, "read apart"),
        ("income", [f"{1000 + 37.25 * n}" for n in range(60)], "in quotes"),
        ("zip", [f"0{1000 + n}" for n in range(60)], None),
    ],
)
def test_a_column_that_looks_like_something_else_is_warned_of(name, cells, expected):
    log = {name: cells, "arm": [0, 1] * 30, "y": [1] * 60}
    with warnings.catch_warnings(record=True, action="always") as said:
        LoggedEnv(path=log, arm="arm", reward="y", propensity="uniform")
    assert [expected in str(warning.message) for warning in said] == [True] * bool(expected)


@pytest.mark.parametrize("arm", ["w", "treat", "Z", "d"])
def test_the_usual_notations_are_known_and_a_weak_guess_is_marked(arm):
    log = {"age": range(40), "sex": [0, 0, 1, 1] * 10, arm: [0, 1] * 20, "Y": [0, 1, 1, 1] * 10}
    roles = Guesser(read_table(log)).guess()
    assert (roles.kind, roles.keys["arm"], roles.keys["reward"]) == ("logged", arm, "Y")
    assert ("arm" in roles.notes) == (len(arm) == 1) and "GUESS" in roles.notes["reward"]
