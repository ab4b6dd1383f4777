"""The report on a sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from cbwlc_torch.display import words
from cbwlc_torch.display.page import Section, add_legend, render
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.offline.estimates.estimators import mean_over_seeds
from cbwlc_torch.reports import comparisons, regret_sections
from cbwlc_torch.reports.regret_sections import MOST_CURVES, draw_band
from cbwlc_torch.reports.run_page import decisions_column
from cbwlc_torch.reports.sweep_files import write_files
from cbwlc_torch.reports.sweep_jobs import Job, grouped, is_of_the_task, read_jobs, varied
from cbwlc_torch.reports.winners import winner

CURVE_POINTS, FILES = 50, "report"


def _ranking(jobs: Sequence[Job], keys: Sequence[str]) -> Section:
    ranked = []
    for name, group in grouped(jobs, keys).items():
        mean, reach = mean_over_seeds([job.reward for job in group])
        interval = (
            "one seed"
            if reach is None
            else f"{words.figure(mean - reach)} to {words.figure(mean + reach)}"
        )
        breaks = [
            f"run {job.name}: {c['resource']} {words.verdict(c)}"
            for job in group
            for c in job.broken
        ]
        if len(breaks) > 5:
            breaks[4:] = [f"and {len(breaks) - 4} more"]
        count = sum(bool(job.broken) for job in group)
        verdict = (
            f"broke a limit in {count} of {len(group)} ({'; '.join(breaks)})" if count else "kept"
        )
        if stopped := sum(job.summary["stopped_early"] for job in group):
            verdict += f"; stopped early in {stopped} of {len(group)}"
        ranked.append((mean, name, words.figure(mean), interval, str(len(group)), verdict))
    ranked.sort(key=lambda row: -row[0])
    return Section(
        "Ranking",
        [
            *([] if any(map(is_of_the_task, keys)) else winner(grouped(jobs, keys))),
            "By total reward over the planned rounds, with Student's 95% interval over seeds. "
            "A run that broke a limit may owe its reward to that.",
        ],
        ("", "settings", "reward", "95% interval", "runs", "limits"),
        [(str(place), *row[1:]) for place, row in enumerate(ranked, 1)],
    )


def _policy_ranking(jobs: Sequence[Job], keys: Sequence[str]) -> list[Section]:
    """Seeds share one log, so they do not narrow an interval: its ends are averaged."""
    ranked = []
    for name, group in grouped([job for job in jobs if "policy" in job.summary], keys).items():
        figures = []
        for key in ("reward", "gain"):
            found = [e for job in group if (e := job.summary["policy"][key])]
            figures.append({p: fmean(e[p] for e in found) for p in found[0]} if found else None)
        cells = [words.with_interval(estimate) if estimate else "" for estimate in figures]
        ranked.append((-figures[0]["mean"] if figures[0] else 0, name, *cells, str(len(group))))
    text = (
        "By what the final policy earns a round on held-out rows, with the log's 95% interval. "
        "The best of many settings looks a little better than it is."
    )
    header = "", "settings", "reward", "gain over the best fixed mix", "runs"
    rows = [(str(place), *map(str, row[1:])) for place, row in enumerate(sorted(ranked), 1)]
    return [Section("Ranking of the final policies", [text], header, rows)] if rows else []


def _learning(jobs: Sequence[Job], keys: Sequence[str], colours: Mapping[str, str]) -> Section:
    groups = sorted(grouped(jobs, keys).items(), key=lambda g: -fmean(job.reward for job in g[1]))
    text = "The mean reward so far, with Student's 95% band over seeds"
    text += f", for the best {MOST_CURVES} settings." if len(groups) > MOST_CURVES else "."
    section = Section("Learning curves", [text])
    with section.chart("Reward per round", "round", 3.2 + 0.16 * len(groups[:MOST_CURVES])) as axes:
        for name, group in groups[:MOST_CURVES]:
            if not (rounds := min(job.summary["rounds"] for job in group)):
                continue
            ends = np.unique(np.linspace(0, rounds, CURVE_POINTS + 1)[1:].astype(int).clip(1))
            curves = [
                decisions_column(job.folder, "reward").to_numpy().cumsum()[ends - 1] / ends
                for job in group
            ]
            points = [mean_over_seeds(values) for values in zip(*curves, strict=True)]
            mean, reach = np.array([(mean, reach or 0) for mean, reach in points]).T
            draw_band(axes, ends.tolist(), mean, reach, name, colours.get(name))
        add_legend(axes)
    return section


def _curves(jobs: Sequence[Job], keys: Sequence[str], colours: Mapping[str, str]) -> Section:
    section = Section("Reward against budget")
    for resource, kind in dict.fromkeys(limit for job in jobs for limit in job.bounds()):
        having = [job for job in jobs if (resource, kind) in job.bounds()]
        if len({job.bounds()[resource, kind] for job in having}) < 2:
            continue
        own = f"budget.limits.{resource}.{kind}."
        with section.chart("Reward against budget", words.bound_label(resource, kind), 3.4) as axes:
            for name, group in grouped(
                having, [key for key in keys if not own.startswith(f"{key}.")]
            ).items():
                bounds = sorted({job.bounds()[resource, kind] for job in group})
                points = [
                    mean_over_seeds([j.reward for j in group if j.bounds()[resource, kind] == b])
                    for b in bounds
                ]
                means, reaches = zip(*((mean, reach or 0) for mean, reach in points), strict=True)
                axes.errorbar(
                    bounds,
                    means,
                    reaches,
                    marker="o",
                    capsize=3,
                    label=f" {name}",
                    color=colours.get(name),
                )
            if broke := [job for job in having if job.broken]:
                axes.plot(
                    [job.bounds()[resource, kind] for job in broke],
                    [job.reward for job in broke],
                    "x",
                    color="#b3261e",
                    label="a run that broke a limit",
                )
            add_legend(axes)
    if not section.charts:
        section.paragraphs = [
            "Sweep over a bound to see this, as in -m budget.limits.usd.at_most=10,20,40."
        ]
    return section


def sweep_page(path: Path, baseline: str | None = None) -> str:
    """It also writes the tables and figures to the sweep's folder `report`."""
    jobs, unfinished = read_jobs(path)
    if not jobs:
        raise CbwlcError(f"{path} is not a run, and holds no finished runs.")
    every = dict.fromkeys(key for job in jobs for key in job.settings if key != "seed")
    keys, sections = varied(jobs), list[Section]()
    of_env = [key for key in keys if key.partition(".")[0] == "env"]
    of_method = [key for key in keys if not is_of_the_task(key)]
    colours = regret_sections.colours_of(list(grouped(jobs, of_method)))
    for env, own in grouped(jobs, of_env).items():  # rewards on different envs do not compare
        rest = [key for key in keys if key not in of_env]
        # With one method, the bounds or horizons are themselves what is compared.
        apart = [key for key in rest if is_of_the_task(key)] if of_method else []
        within = [key for key in rest if key not in apart]
        for task, some in grouped(own, [*of_env, *apart]).items():
            found = [
                *_policy_ranking(some, within),
                _ranking(some, within),
                _learning(some, within, colours),
            ]
            sections += [
                replace(s, title=s.title + f": {task}" * bool(of_env or apart)) for s in found
            ]
        if not of_env or any("limits" in key for key in rest):
            curves = _curves(own, rest, colours)
            sections.append(replace(curves, title=curves.title + f": {env}" * bool(of_env)))
    tables = {
        "runs": comparisons.runs(jobs, keys),
        "means": comparisons.means(jobs, keys),
        "paired": comparisons.paired(jobs, keys, comparisons.baseline_among(jobs, keys, baseline)),
        "slopes": comparisons.slopes(jobs, keys),
        "curves": comparisons.curves(jobs, keys),
    }
    compared = regret_sections.tables(tables["means"], tables["paired"], tables["slopes"])
    compared += regret_sections.charts(tables["curves"], colours)
    sections = compared + sections if of_env else sections + compared
    write_files(path / FILES, tables, sections)
    if unfinished:
        sections.append(Section("Jobs without a result", header=("job", "why"), rows=unfinished))
    same = (key for key in every if len(grouped(jobs, [key])) == 1)
    common = ", ".join(f"{key}={jobs[0].settings.get(key)}" for key in same)
    return render(f"Sweep {path.absolute().name}", f"{len(jobs)} runs; {common}", sections)
