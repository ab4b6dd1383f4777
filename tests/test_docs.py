"""The documentation's commands and code run, and what it points to exists."""

import importlib
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "".join(page.read_text() for page in PAGES)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_tutorial_runs(cbwlc):
    printed = ""
    for block in blocks(ROOT / "docs" / "tutorial.md", "bash"):
        if not block.startswith("cbwlc"):
            subprocess.run(
                block.replace("python", shlex.quote(sys.executable), 1), shell=True, check=True
            )
            continue
        for line in block.splitlines():
            command, _, target = line.partition(" > ")
            result = cbwlc(*shlex.split(command)[1:])
            assert result.err == ""
            printed += result.out
            if target:
                Path(target).write_text(result.out)
    assert "is within the noise" in printed
    assert pl.read_csv("offers.csv").columns[-1] == "arm"
    assert pl.read_csv("trial.csv")["propensity"].min() == 0.025
    assert "Who got which arm" in Path("run/report.html").read_text()
    assert "Reward against budget" in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(block, names)
    assert {"Bandit", "Policy", "Run"} & names.keys()


def test_the_researchers_first_comparison_runs(cbwlc):
    for line in blocks(ROOT / "docs" / "research.md", "bash")[0].splitlines():
        cbwlc(*shlex.split(line.replace("500,2000 seed=0,1,2", "40,80 logger=none"))[1:])
    assert pl.read_csv("compare/report/paired.csv")["baseline"].to_list() == ["preset=linucb"] * 2


def test_the_routing_example_keeps_each_months_budget(tmp_path, capsys):
    runpy.run_path(ROOT / "examples" / "route_prompts.py")["main"](tmp_path / "router.ckpt")
    months = re.findall(r"quality ([\d.]+), \$([\d.]+) of", capsys.readouterr().out)
    assert len(months) == 3
    assert all(float(spent) <= 0.303 for _, spent in months)
    assert float(months[-1][0]) > 0.85


@pytest.mark.parametrize(
    "package",
    [
        "",
        ".oracles",
        ".primals",
        ".duals",
        ".budgets",
        ".envs",
        ".evaluation",
        ".training",
        ".checks",
        ".spaces",
        ".resources",
    ],
)
def test_every_public_name_exists_and_is_documented(package):
    module = importlib.import_module(f"cbwlc_torch{package}")
    assert [
        name for name in module.__all__ if not (hasattr(module, name) and f"`{name}" in MANUAL)
    ] == []


def test_links_and_the_papers_table_point_to_what_exists():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
        for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", page.read_text()):
            titles = re.findall(
                r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M
            )
            anchors = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
            assert anchor in anchors, (page.name, target, anchor)
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    table = (ROOT / "docs" / "paper.md").read_text()
    assert [
        name for name in re.findall(r"`(test_\w+)`", table) if f"def {name}(" not in tests
    ] == []
    assert [
        name
        for name in re.findall(r"`([\w/]+\.py)`", table)
        if not (ROOT / "cbwlc_torch" / name).exists()
    ] == []
