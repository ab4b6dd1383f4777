"""Rows and cells that look like something else, and logs that cannot be read."""

import json
from decimal import Decimal

import pandas as pd
import pytest

from cbwlc_torch import CbwlcError, CbwlcWarning
from cbwlc_torch.cli import overrides
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.reading.reader import read_table


def read(tmp_path, text):
    (tmp_path / "t").write_text(text, "utf-8")
    return read_table(tmp_path / "t")


@pytest.mark.parametrize(
    "text",
    [
        "brand,litres\nA,3\nB,4\nA,9\nB,2\nTotal,5\n",
        "brand,litres\nA,3\nB,4\nA,9\nB,2\nC,18\n",
        "brand,litres\n,pending\nB,4\nA,9\nB,2\nC,1\n",
    ],
)
def test_a_row_that_only_looks_like_totals_or_units_stays(tmp_path, text):
    assert read(tmp_path, text).rows == 5


@pytest.mark.parametrize(
    "last", ["Total,1.00,2.5", "Summe:,1.01,", ",1.0,10", "Total (4 rows),1,10\nMean,.25,2.5"]
)
def test_totals_may_be_rounded_and_stand_beside_means(tmp_path, last):
    with pytest.warns(CbwlcWarning, match="totals"):
        assert read(tmp_path, f"k,a,b\nA,.12,1\nB,.38,2\nC,.25,3\nD,.25,4\n{last}\n").rows == 4


def test_decimals_are_numbers_and_long_ids_keep_their_digits():
    table = read_table(pd.DataFrame({"p": [Decimal("1.50"), None], "id": [Decimal(2**60 + 1)] * 2}))
    assert infer_type(table, "p") == "number"
    assert table.frame.collect().rows() == [(1.5, 2**60 + 1), (None, 2**60 + 1)]


def test_parts_of_records_may_have_spare_keys(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"x": 1}\n')
    (tmp_path / "b.jsonl").write_text('{"x": 2, "batch": 7}\n')
    assert read_table(tmp_path).frame.collect().rows() == [(1, None), (2, 7)]


def test_names_on_the_command_line_stay_text():
    given = ["env.resources.mails={Yes: 1, 010: 2}", "env.recode.y={no: 0}", "env.control=off"]
    assert overrides.parse(given, ["env"])["env"] == {
        "resources": {"mails": {"Yes": 1, "010": 2}},
        "recode": {"y": {"no": "0"}},
        "control": "off",
    }


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("slates shared -1 |u a\nslates action 0 |d b\nslates slot 0:0.5 |p\n", "slates"),
        ("ca 185.1:0.6:0.002 | a b\n", "ca"),
        ('{"_label_cost": 1, "c": {"_multi": [{"a": 1}], "_slots": [{}]}}\n', "slates"),
        ('{"_label_ca": {"cost": 1, "pdf_value": 0.1, "action": 3}, "c": {"x": 1}}\n', "ca"),
    ],
)
def test_slates_and_continuous_actions_are_refused_by_name(tmp_path, text, kind):
    with pytest.raises(CbwlcError, match=rf"line 1: .*\({kind}\)"):
        read(tmp_path, text)


def test_a_tagged_action_keeps_each_events_features(tmp_path):
    def event(n):
        actions = [{"_tag": tag, "A": {"price": n + k}} for k, tag in enumerate("ab", 1)]
        label = {"_label_cost": -1, "_label_probability": 0.5, "_labelIndex": n % 2}
        return json.dumps(label | {"c": {"_multi": actions}})

    table = read(tmp_path, "\n".join(map(event, range(30))) + "\n")
    assert "price:30.0" in table.text("candidates")[29]
    log = LoggedEnv(path=table, arm="arm", reward="reward", propensity="propensity")
    assert log.problem.candidate_features


def test_one_groups_bound_can_be_named_after_its_kind():
    found = overrides.parse(["limits.cost.usd.at_most.acme.com=9"], ["limits"])
    assert found == {"limits": {"cost.usd": {"at_most": {"acme.com": 9}}}}


def test_a_mapping_needs_no_space_after_its_colons_as_in_hydra():
    found = overrides.parse(["limits.usd.at_most={acme:9,globex:null}"], ["limits"])
    assert found["limits"] == {"usd": {"at_most": {"acme": 9, "globex": None}}}
