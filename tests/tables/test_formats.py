"""Tables from independent writers read back the same, and go out again as they came."""

import bz2
import datetime
import decimal
import gzip
import json
import lzma
import os
import random
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import arff
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
import vowpalwabbit
from backports import zstd
from hypothesis import given, settings
from hypothesis import strategies as st

from cbwlc_torch import CbwlcError, CbwlcWarning, envs
from cbwlc_torch.core import atomic
from cbwlc_torch.runs.experiment import fingerprints
from cbwlc_torch.tables.encoding.columns import Tokens
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.reading.reader import read_table
from cbwlc_torch.tables.writer import write_table


def packed(compress):
    return lambda frame, path: path.write_bytes(compress(frame.to_csv(index=False).encode()))


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "About the data")
        archive.writestr("data/t.csv", frame.to_csv(index=False))


def in_parts(frame, path):
    path.mkdir()
    (path / "_SUCCESS").touch()
    for number, part in enumerate((frame[:1], frame[:0], frame[1:])):
        part.to_csv(path / f"part-{number}.csv", index=False)


def as_arff(frame, path):
    types = [("count", "INTEGER"), ("size", "REAL"), ("word", "STRING")]
    path.write_text(
        arff.dumps({"relation": "r", "attributes": types, "data": frame.values.tolist()}), "utf-8"
    )


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "spaces": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False, quoting=2),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "rda": lambda frame, path: rdata.write_rda(path, {"t": frame}),
    "arrow": lambda frame, path: pl.DataFrame(frame.to_dict("list")).write_ipc(path),
    "arrows": lambda frame, path: pl.DataFrame(frame.to_dict("list")).write_ipc_stream(path),
    "arff": as_arff,
    "zip": zipped,
    "parts": in_parts,
    **{module.__name__: packed(module.compress) for module in (gzip, bz2, lzma, zstd)},
}
WORDS = st.text('abé ,;"1.', max_size=6).map(lambda text: f"w{text}z")
ROWS = st.tuples(st.integers(-999, 999), st.integers(-9999, 9999).map(lambda n: n / 8), WORDS)


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=8)
@given(st.lists(ROWS, min_size=2, max_size=6))
def test_any_table_reads_back_the_same(tmp_path_factory, kind, rows):
    path = tmp_path_factory.mktemp("format") / f"table.{kind}"
    WRITERS[kind](
        pd.DataFrame(rows, columns=["count", "size", "word"]).astype({"word": object}), path
    )
    table = read_table(path.rename(path.with_name("nameless")))
    assert table.named_columns == ["count", "size", "word"]
    numbers = [read_numbers(table, name).tolist() for name in ("count", "size")]
    assert list(zip(*numbers, table.text("word"), strict=True)) == rows


SEEDS = [
    b'a,b,c\n1,"x, y",2.5\n2,z,3\n3,w,4\nTotal,,9.5\n',
    b'a\tb\n1\t"x\n2\ty"\n3\t"p\nq"\n',
    b'"a" "b"\n"1" 2 "x y"\n"2" 3 z\n',
    b'{"a": 1, "b": {"c": [1, 2]}}\n{"a": "x", "b": null}\n',
    b"1:-1:0.5 t|e :0.9 a:b\n2:0:0.5 'u |e:2 x\n",
    b"shared |u x\n0:-1:0.5 |s id\n|n id\n\nshared |u y\n|s id\n0:0:0.5 |n id\n",
    b'{"_labelIndex":0,"_label_cost":1,"_label_probability":0.5,"pdrop":0.5,"c":{"_multi":[{"a":1}]}}\n',
]


@pytest.mark.parametrize("seed", range(len(SEEDS)))
def test_a_damaged_file_gives_a_table_or_our_error(tmp_path, seed):
    rng, path, outcomes = random.Random(seed), tmp_path / "fuzzed", set()
    pieces = [bytes([c]) for c in b"\"'|:,;\t\n {}[]0-\xff\0\\"] + [
        b"null",
        b"1e999",
        b"\\ud800",
        b"",
    ]
    for _ in range(150):
        data = bytearray(SEEDS[seed])
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(data))
            data[start : start + rng.randint(0, 3)] = rng.choice(pieces)
        path.write_bytes(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CbwlcWarning)
            try:
                table = read_table(path)
                outcomes.add(all(len(table.text(name)) == table.rows for name in table.columns))
            except CbwlcError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_labels_are_the_classes_and_codes_the_numbers(tmp_path):
    frame = pd.DataFrame({"arm": [1.0, 2, 1], "age": [30.0, 99, 41]})
    labels = {"arm": {1.0: "mail", 2.0: "call"}, "age": {99.0: "refused"}}
    pyreadstat.write_sav(
        frame, str(tmp_path / "t"), variable_value_labels=labels, missing_ranges={"age": [99]}
    )
    table = read_table(tmp_path / "t")
    assert (table.text("arm").to_list(), infer_type(table, "arm")) == (
        ["mail", "call", "mail"],
        "category",
    )
    assert read_numbers(table, "arm").tolist() == [1, 2, 1]
    assert table.column("age").to_list() == [30, None, 41]


def test_a_workbooks_numbers_are_never_read_again(tmp_path):
    book = openpyxl.Workbook()
    for row in (["A title"], ["group", "y"], ["a", 1.125], [None, "2,5"], ["b", 2.375]):
        book.active.append(row)
    for cells in ("A1:B1", "A3:A4"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert read_numbers(table, "y").tolist() == [1.125, 2.5, 2.375]
    assert table.text("group").to_list() == ["a", "a", "b"]
    book.active["B5"] = "=B3*2"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(CbwlcError, match="cell B5: a formula has no saved value"):
        read_table(tmp_path / "t.xlsx")


ODD = pl.DataFrame(
    {
        "age": [30, 60],
        "region": ["north", "south"],
        "code": ["1.10", "12e3"],
        "^id$": [2**53 + 3, 2**53 + 5],
        "wait": [datetime.timedelta(hours=1), None],
        "blob": [b"\xff", b"a"],
        "tags": [["a"], ["b", "c"]],
        "ragged": [[1], [2, 3]],
        "nested": [{"k": 1}, {"k": 2}],
        "price": [decimal.Decimal("1.10"), decimal.Decimal("2.25")],
        "at": [datetime.time(9), datetime.time(17)],
    }
)


def test_decide_hands_back_every_column_as_it_came(cbwlc, campaign_run):
    ODD.write_parquet("new.parquet")
    for ending in ("parquet", "csv", "jsonl", "xlsx"):
        cbwlc("decide", campaign_run / "run", "new.parquet", "--out", f"out.{ending}")
        out = read_table(f"out.{ending}")
        assert out.text("code").to_list() == ["1.10", "12e3"]
        assert out.text("^id$").to_list() == [str(2**53 + 3), str(2**53 + 5)]
    back = pl.read_parquet("out.parquet")
    assert [c.to_list() for c in back][:-1] == [c.to_list() for c in ODD]
    assert back.dtypes[:-1] == ODD.dtypes


def test_a_column_of_any_type_is_used_or_left_out_by_name():
    with pytest.warns(CbwlcWarning, match="left out") as said:
        env = envs.LabelsEnv(path=ODD, label="region")
    assert [str(w.message).split("'")[1] for w in said] == ["blob", "ragged", "nested"]
    assert [column.type for column in env.encoder.columns[:4]] == [
        "number",
        "category",
        "number",
        "number",
    ]


def test_decide_reads_with_the_runs_format_where_it_fits(train, cbwlc):
    Path("t.csv").write_text("x;y\n" + "1,100;a\n2,200;b\n" * 20)
    train(
        "env=labels",
        "env.path=t.csv",
        "env.label=y",
        "env.format={decimal:',',delimiter:';'}",
        "model=linear",
    )
    Path("other.csv").write_text("x,z\n1.1,0\n2.2,0\n")
    for name in ("t.csv", "other.csv"):
        cbwlc("decide", "run", name, "--out", "out.csv")
        assert pl.read_csv("out.csv")["arm"][:2].to_list() == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("city,usd\n,$\nA,1\nB,2\nC,4\nD,8\n", "units"),
        ("city,usd\n,-\nA,1\nB,2\nC,4\nD,8\n", "units"),
        ("city,usd\n----,---\nA,1\nB,2\nC,4\nD,8\n", "units"),
        ("city,usd\nA,1\nB,2\nC,4\nD,8\nTotal,15\n", "totals"),
        ("city,usd\nA,1\nB,2\nC,4\nD,８\n,15\n", "totals"),
    ],
)
def test_rows_of_units_and_totals_are_skipped_with_a_word(tmp_path, text, word):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    with pytest.warns(CbwlcWarning, match=f"a row of {word}"):
        assert read_numbers(read_table(tmp_path / "t.csv"), "usd").tolist() == [1, 2, 4, 8]


def test_no_row_is_merged_or_shifted_in_silence(tmp_path):
    text, path = 'x\tnote\n1\t"big\n2\tplain\n3\t5"\n', tmp_path / "t"
    path.write_text(text)
    assert read_table(path).text("note").to_list() == ['"big', "plain", '5"']
    path.write_text(text.replace("\t", ","))
    with pytest.warns(CbwlcWarning, match="quotes join 3 lines"):
        read_table(path)
    assert read_table(path, {"quotes": False}).rows == 3
    path.write_text("a  b c\n" + "1 2   3\n" * 20 + "4   6\n")
    with pytest.raises(CbwlcError, match="line 22: 2 fields"):
        read_table(path)


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"%PDF-1.4", "PDF"),
        (b"SQLite format 3\0", "SQLite"),
        (b"<html>", "web page"),
        (b"\x89HDF", "HDF5"),
    ],
)
def test_other_files_are_refused_by_their_real_name(tmp_path, start, name):
    (tmp_path / "t.csv").write_bytes(gzip.compress(start + b"a,b\n1,2\n"))
    with pytest.raises(CbwlcError, match=name):
        read_table(tmp_path / "t.csv")


def test_parts_take_columns_from_their_folders_and_a_change_shows(tmp_path):
    for region in ("north", "south"):
        (tmp_path / f"region={region}").mkdir()
        pl.DataFrame({"y": [1]}).write_parquet(tmp_path / f"region={region}" / "p.parquet")
    for path in (tmp_path, tmp_path / "*" / "*.parquet"):
        assert read_table(path).text("region").to_list() == ["north", "south"]
    before = fingerprints({"path": str(tmp_path)})
    pl.DataFrame({"y": [2]}).write_parquet(tmp_path / "region=south" / "p.parquet")
    assert fingerprints({"path": str(tmp_path)}) != before


def test_features_and_labels_are_those_of_vowpal_wabbits_parser(tmp_path):
    rng, workspace = random.Random(0), vowpalwabbit.Workspace("--cb 9 --quiet --noconstant")
    words = ["a", "b:2", "c:0", "d:-0.5", ":0.25", ":3", "e:text", "f=1"]
    lines = []
    for _ in range(200):
        spaces = (f"|{space} {' '.join(rng.choices(words, k=3))}" for space in ("x", "y:2", ""))
        label = f"{rng.randrange(4)}:{rng.choice([-1, 0, 2.5])}:0.25 "
        lines.append(label + rng.choice(["", "7", "'t-1 ", "tag"]) + " ".join(spaces))
    (tmp_path / "log").write_text("\n".join(lines))
    table, hashes = read_table(tmp_path / "log"), {}
    assert table.column("available").null_count() == 200
    for row, line in enumerate(lines):
        example, theirs = workspace.parse(line), {}
        (cost,) = example.get_label(vowpalwabbit.LabelType.CONTEXTUAL_BANDIT).costs
        assert (table.text("arm")[row], table.column("reward")[row]) == (
            str(cost.action),
            -cost.cost,
        )
        ours = Tokens.weigh(table.text("features")[row])
        for index, value in example.iter_features():
            theirs[index] = theirs.get(index, 0) + value
        assert len(ours) == len(theirs)
        for (name, value), (index, weight) in zip(ours.items(), theirs.items(), strict=True):
            assert (hashes.setdefault(name, index), value) == (index, pytest.approx(weight))
        workspace.finish_example(example)


def test_an_action_is_its_features_with_their_namespaces_in_any_order(tmp_path):
    blocks = [
        "0:-1:0.5 |sports id b\n|news id b",
        "shared |u x",
        "|news b id\n0:0:0.5 |sports b id",
    ]
    (tmp_path / "log.vw").write_text("\n\n".join(blocks))
    with pytest.warns(CbwlcWarning, match="1 examples have no actions"):
        assert read_table(tmp_path / "log.vw").text("arm").to_list() == ["sports^b sports^id"] * 2


def test_plain_json_means_what_it_does_to_vowpal_wabbit(tmp_path):
    actions = [{"id": "a"}, {"id": "b"}]
    flat = {"_labelIndex": 1, "_label_Action": 2, "_label_Cost": -1, "_label_Probability": 0.25}
    events = [
        flat | {"_multi": actions},
        {"_multi": [actions[0] | {"_label": "0:2:0.5"}, actions[1]]},
    ]
    (tmp_path / "log").write_text("".join(json.dumps(event) + "\n" for event in events))
    workspace = vowpalwabbit.Workspace("--cb_adf --json --quiet")
    for event, row in zip(events, read_table(tmp_path / "log").frame.collect().rows(), strict=True):
        labels = [
            e.get_label(vowpalwabbit.LabelType.CONTEXTUAL_BANDIT)
            for e in workspace.parse(json.dumps(event))
        ]
        ((index, cost),) = [(i, c) for i, label in enumerate(labels[1:]) for c in label.costs]
        assert row[:3] == (f"id={'ab'[index]}", -cost.cost, cost.probability)


def test_events_that_were_dropped_at_random_count_as_vowpal_wabbit_weighs_them(tmp_path):
    event = {"_labelIndex": 0, "_label_probability": 0.5, "c": {"_multi": [{"a": 1}, {"b": 1}]}}
    events = [event | {"_label_cost": 0, "pdrop": 0.9}, event | {"_label_cost": -1}] * 40
    (tmp_path / "log").write_text("\n".join(map(json.dumps, events)))
    with pytest.warns(CbwlcWarning, match="pdrop"):
        assert read_numbers(read_table(tmp_path / "log"), "reward").mean() == pytest.approx(
            40 / 440
        )


def test_a_write_keeps_permissions_and_follows_a_link(tmp_path):
    (target := tmp_path / "private").touch(0o640)
    (link := tmp_path / "link").symlink_to(target)
    atomic.write_text(link, "new")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )


def test_a_packed_table_has_no_time_stamp_so_equal_plans_are_equal_files(tmp_path):
    write_table(pl.DataFrame({"arm": ["a", "b"]}), tmp_path / "plan.csv.gz")
    with gzip.open(tmp_path / "plan.csv.gz") as file:
        assert (file.read(), file.mtime) == (b"arm\na\nb\n", 0)


def test_init_needs_no_pytorch_and_errors_survive_a_windows_code_page(tmp_path):
    pl.DataFrame({"x": np.arange(30) % 7, "label": ["a", "b"] * 15}).write_csv(tmp_path / "t.csv")
    code = """if True:
        import sys
        from cbwlc_torch.cli import main
        from cbwlc_torch.reports.terminal import say
        main(["init", "t.csv"])
        say("\\u2500")
        assert "torch" not in sys.modules"""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True
    )
    assert (done.returncode, done.stdout[-7:]) == (0, b"\\u2500\n"), done.stderr


def test_json_lines_with_a_stray_first_line_are_refused_as_json(tmp_path):
    (tmp_path / "t.jsonl").write_text('// export\n{"a": 1, "b": "x"}\n{"a": 2, "b": "y"}\n')
    with pytest.raises(CbwlcError, match="line 1: not one JSON object"):
        read_table(tmp_path / "t.jsonl")


def test_a_stata_column_with_a_missing_value_keeps_its_labels(tmp_path):
    frame = pd.DataFrame({"arm": pd.Categorical(["letter", None, "call"]), "y": [1, 2, 3]})
    frame.to_stata(tmp_path / "trial.dta", write_index=False)
    assert list(read_table(tmp_path / "trial.dta").text("arm")) == ["letter", None, "call"]
