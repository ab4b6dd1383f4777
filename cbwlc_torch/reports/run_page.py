"""The report on one run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from matplotlib.ticker import PercentFormatter

from cbwlc_torch.display import words
from cbwlc_torch.display.page import LONGEST_TICK, Section, add_legend, labels, render
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.offline.sections import policy_sections
from cbwlc_torch.reports.segments import segments
from cbwlc_torch.runs import experiment
from cbwlc_torch.runs.run_folder import RunFolder

POINTS = 200
ARMS_SHOWN = 9
LATE_ROWS = 200_000
Summary = Mapping[str, Any]


def decisions_column(folder: RunFolder, name: str) -> pl.Series:
    try:
        decisions = pl.scan_parquet(folder.decisions, glob=False)
        return (
            decisions.select(pl.nth(decisions.collect_schema().names().index(name)))
            .collect()
            .to_series()
        )
    except (OSError, ValueError, pl.exceptions.PolarsError) as error:
        raise CbwlcError(f"{folder.decisions} cannot be read: {error}") from error


def _running_total(values: pl.Series) -> tuple[np.ndarray, np.ndarray]:
    ends = np.unique(np.linspace(0, len(values), POINTS + 1).astype(int))
    return ends, np.append(0, values.to_numpy().cumsum())[ends]


def _reward(folder: RunFolder, summary: Summary) -> Section:
    rows = words.reward_rows(summary)
    section = Section(
        "Reward", words.notes(summary), rows=[(name, words.figure(value)) for name, value in rows]
    )
    ends, totals = _running_total(decisions_column(folder, "reward"))
    with section.chart("Reward per round", "round") as axes:
        step = max(1, len(ends) // 20)
        axes.stairs(
            np.diff(totals[::step]) / np.diff(ends[::step]),
            ends[::step],
            baseline=None,
            color="C0",
            alpha=0.4,
            label="recent",
        )
        axes.plot(ends[step:], totals[step:] / ends[step:], color="C0", label="mean so far")
        for key, name, style in (
            ("optimum", "optimum", "--"),
            ("context_free", "best context-free mix", ":"),
        ):
            if summary[key] is not None:
                name = (
                    "clairvoyant optimum"
                    if key == "optimum" and summary["optimum_kind"] == "clairvoyant"
                    else name
                )
                axes.axhline(summary[key], color="0.3", linestyle=style, linewidth=1, label=name)
        add_legend(axes)
    return section


def _spending(folder: RunFolder, summary: Summary) -> Section:
    limits = summary["limits"]
    section = Section(
        "Spending against pace",
        header=("resource", "limit", "used", ""),
        rows=[(c["resource"], *(words.limit_cells(c)[i] for i in (1, 0, 2))) for c in limits],
    )
    limits = [limit for limit in limits if "per" not in limit]
    for resource in dict.fromkeys(limit["resource"] for limit in limits):
        with section.chart(f"{resource}, total so far", "round") as axes:
            axes.plot(*_running_total(decisions_column(folder, resource)), label="used")
            for limit in (limit for limit in limits if limit["resource"] == resource):
                total = limit["bound"] * (
                    summary["horizon"] if limit["kind"].startswith("mean") else 1
                )
                name, style = ("cap", "--") if limit["kind"].endswith("most") else ("floor", ":")
                axes.plot(
                    [0, summary["horizon"]],
                    [0, total],
                    style,
                    color="0.3",
                    linewidth=1,
                    label=f"even pace to the {name}",
                )
            add_legend(axes)
    return section


def _worth(summary: Summary) -> Section:
    exact = any(limit["optimal_price"] is not None for limit in summary["limits"])
    rows = []
    for limit in (limit for limit in summary["limits"] if "per" not in limit):
        change = (
            "raising the cap by 1" if limit["kind"].endswith("most") else "lowering the floor by 1"
        )
        rows.append(
            [
                limit["resource"],
                change,
                words.figure(limit["price"]),
                *[words.figure(limit["optimal_price"])] * exact,
            ]
        )
    text = (
        "The extra total reward from one more unit of room, as the learner came to price it: its "
        "dual price, averaged with more weight on later rounds. It holds for small changes only. "
        "A price near 0 means that the limit does not bind."
    )
    header = [
        "resource",
        "change",
        "learned worth",
        *[f"at the {words.OPTIMUM_LABELS.get(summary['optimum_kind'])}"] * exact,
    ]
    return Section("What one more unit of each budget is worth", [text], header, rows)


def _arms(folder: RunFolder, summary: Summary, config: Mapping[str, Any]) -> Section:
    counts = {arm: count for arm, count in summary["arms"].items() if count}
    if summary.get("by_position"):  # the decisions have the candidates' own ids
        counts = dict(decisions_column(folder, "arm").value_counts().sort("arm").iter_rows())
    shown = sorted(counts, key=lambda arm: -counts[arm])[:ARMS_SHOWN]
    names = [*labels(shown), *["(others)"] * (len(counts) > len(shown))]
    arms = (
        decisions_column(folder, "arm")
        .replace_strict(shown, range(len(shown)), default=len(shown))
        .to_numpy()
    )
    totals = np.bincount(arms, minlength=len(names))
    paragraphs: list[str] = []
    section = Section("Who got which arm", paragraphs, ("arm", "rounds", "share"))
    section.rows = [
        (arm, f"{n:,}", f"{n / len(arms):.1%}")
        for arm, n in zip([*shown, "(others)"], totals, strict=False)
    ]
    with section.chart("Share of rounds over time", "round") as axes:
        parts = np.array_split(arms, min(30, len(arms)))
        shares = np.array([np.bincount(part, minlength=len(names)) / len(part) for part in parts])
        axes.stackplot(
            np.cumsum([0, *map(len, parts)]),
            np.vstack([shares, shares[-1]]).T,
            labels=names,
            step="post",
        )
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.margins(0)
        add_legend(axes)
    if not summary.get("context") or summary.get("by_position"):
        return section
    if experiment.fingerprints(config["env"]) != summary["fingerprints"]:
        paragraphs.append(
            "The data file has changed or gone, so the arms cannot be shown by context."
        )
        return section
    paragraphs.append(
        "By context, over the later half of the run, for the columns that best tell the arms apart."
    )
    late = slice(max(len(arms) // 2, len(arms) - LATE_ROWS), None)
    for name, groups, table in segments(
        config["env"],
        summary["context"],
        decisions_column(folder, "row").to_numpy()[late],
        arms[late],
    ):
        with section.chart(f"By {name}", "") as axes:
            shares = table / table.sum(1, keepdims=True)
            for arm, share in enumerate(shares.T):
                axes.barh(
                    range(len(groups)),
                    share,
                    left=shares[:, :arm].sum(1),
                    color=f"C{arm}",
                    label=names[arm],
                )
            axes.set_yticks(
                range(len(groups)),
                [
                    f"{g} ({n:,.0f})"
                    for g, n in zip(labels(groups, LONGEST_TICK), table.sum(1), strict=True)
                ],
            )
            axes.invert_yaxis()
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            add_legend(axes)
    return section


def run_page(folder: RunFolder) -> str:
    summary, config = folder.read_summary(), folder.read_config()
    if "rounds" not in summary:
        subtitle = f"Fitted on {summary['rows'] - summary['rows_dropped']:,} rows"
        return render(f"Policy {folder.path.absolute().name}", subtitle, policy_sections(summary))
    # After a final fit, the replay's learner is not what `decide` applies. Its figures would only
    # contradict the policy's, so they stay in summary.json.
    if sections := policy_sections(summary):
        sections.append(Section("The data", words.data_notes(summary)))
        played = f"Fitted on {summary['rows'] - summary['rows_dropped']:,} rows"
    else:
        sections, played = [_reward(folder, summary)], f"{summary['rounds']:,} rounds"
        if summary["limits"]:
            sections.append(_spending(folder, summary))
        if any("per" not in limit for limit in summary["limits"]):
            sections.append(_worth(summary))
        if any(summary["arms"].values()):
            sections.append(_arms(folder, summary, config))
    settings = ", ".join(f"{key}={value}" for key, value in config["settings"].items())
    return render(f"Run {folder.path.absolute().name}", f"{played}; {settings}", sections)
