"""The parts of a sweep's report that compare methods by regret."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from cbwlc_torch.display import words
from cbwlc_torch.display.page import Section, add_legend
from cbwlc_torch.reports.comparisons import Row

MOST_CURVES, MOST_LIMITS = 10, 4
FIGURES = ("reward", "regret", "expected_regret", "violation")
TITLES = {"regret/total": "Regret", "regret/expected": "Expected regret"}


def _cell(row: Row, name: str) -> str:
    if (mean := row[name]) is None:
        return ""
    if not (reach := row[f"{name}_ci"]):
        return words.figure(mean)
    rounded = words.rounded({"mean": mean, "low": mean - reach, "high": mean + reach})[0]
    return f"{rounded} ± {words.figure(float(f'{reach:.2g}'))}"


def _table(title: str, text: str, rows: Sequence[Row], figures: Sequence[str]) -> list[Section]:
    names = [key for key in ("task", "method") if any(row[key] != "all runs" for row in rows)]
    figures = [name for name in figures if any(row[name] is not None for row in rows)]
    cells = [
        [*(row[key] for key in names), str(row["seeds"]), *(_cell(row, name) for name in figures)]
        for row in rows
    ]
    header = [*names, "seeds", *(name.replace("_", " ") for name in figures)]
    return [Section(title, [text], header, cells)] if rows else []


def tables(means: Sequence[Row], paired: Sequence[Row], slopes: Sequence[Row]) -> list[Section]:
    about_means = (
        "Means over seeds, with Student's 95% interval. Regret is the optimum's total reward less "
        "the run's. Expected regret counts each played arm's mean reward instead. The "
        "violation is the share by which the worst limit was missed, which can buy a low regret."
    )
    about_pairs = (
        f"Each less {paired[0]['baseline'] if paired else ''}, seed by seed on the same rounds. An "
        "interval that holds 0 shows no difference. Choose another baseline with --baseline."
    )
    about_slopes = (
        "Of the log of the mean regret, expected where that is known, against the log of the "
        "horizon. 0.5 is a square root. It is left out where a mean regret is not above 0."
    )
    return [
        *_table("Regret and violation", about_means, means, FIGURES),
        *_table("Paired differences", about_pairs, paired, FIGURES),
        *_table("Slope against the horizon", about_slopes, slopes, ["slope"]),
    ]


def colours_of(methods: Sequence[str]) -> dict[str, str]:
    """One for each method, to keep on every chart of a report."""
    if (count := len(methods)) <= colormaps["tab10"].N:
        return {name: f"C{place}" for place, name in enumerate(methods)}
    return {name: to_hex(colormaps["turbo"](i / (count - 1))) for i, name in enumerate(methods)}


def draw_band(
    axes: Axes,
    x: Sequence[float],
    mean: np.ndarray,
    reach: np.ndarray,
    name: str,
    colour: str | None,
) -> None:
    (line,) = axes.plot(x, mean, label=f" {name}", color=colour)
    axes.fill_between(
        x, mean - reach, mean + reach, color=line.get_color(), alpha=0.15, linewidth=0
    )


def _title(tag: str) -> str:
    if tag in TITLES:
        return TITLES[tag]
    _, resource, kind = tag.split("/")
    return f"Violation of the {'floor' if 'least' in kind else 'cap'} on {resource}"


def charts(curves: Sequence[Row], colours: Mapping[str, str]) -> Iterator[Section]:
    """For each task, a chart for each kind of curve, with a line for each method."""
    lines: dict[str, dict[str, dict[str, list[Row]]]] = defaultdict(lambda: defaultdict(dict))
    for row in curves:
        lines[row["task"]][row["curve"]].setdefault(row["method"], []).append(row)
    text = (
        "Totals so far, with Student's 95% band over seeds. A violation is the use beyond an even "
        f"pace; below 0 the limit is kept. Up to {MOST_CURVES} methods are drawn."
    )
    for task, by_tag in lines.items():
        section = Section("Against the rounds" + f": {task}" * (task != "all runs"), [text])
        for tag, methods in list(by_tag.items())[: len(TITLES) + MOST_LIMITS]:
            shown = list(methods.items())[:MOST_CURVES]
            with section.chart(_title(tag), "round") as axes:
                for method, rows in shown:
                    mean, reach = np.array([(r["mean"], r["mean_ci"] or 0) for r in rows]).T
                    draw_band(
                        axes,
                        [row["round"] for row in rows],
                        mean,
                        reach,
                        method,
                        colours.get(method),
                    )
                axes.axhline(0, color="0.3", linewidth=0.5)
                add_legend(axes)
        yield section
