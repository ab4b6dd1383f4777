"""A sweep's tables: means over seeds, paired differences, slopes and curves, with 95% intervals."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.offline.estimates.estimators import mean_over_seeds
from cbwlc_torch.reports.sweep_jobs import Job, grouped, is_of_the_task

Row = dict[str, Any]
CURVE_POINTS = 100


def by_task_and_method(
    jobs: Sequence[Job], keys: Sequence[str]
) -> Iterator[tuple[str, dict[str, list[Job]]]]:
    methods = [key for key in keys if not is_of_the_task(key)]
    for task, own in grouped(jobs, [key for key in keys if key not in methods]).items():
        yield task, grouped(own, methods)


def _estimate(name: str, values: Sequence[Any]) -> Row:
    """`NAME_ci` is half the width of Student's interval."""
    is_known = values and None not in values
    mean, reach = mean_over_seeds(values) if is_known else (None, None)
    return {name: mean, f"{name}_ci": reach}


def runs(jobs: Sequence[Job], keys: Sequence[str]) -> list[Row]:
    return [
        {"run": job.name}
        | {key: str(job.settings.get(key)) for key in (*keys, "seed")}
        | job.figures
        for job in jobs
    ]


def means(jobs: Sequence[Job], keys: Sequence[str]) -> list[Row]:
    rows = []
    for task, methods in by_task_and_method(jobs, keys):
        for method, own in methods.items():
            rows.append(row := {"task": task, "method": method, "seeds": len(own)})
            for name in own[0].figures:
                row |= _estimate(name, [job.figures[name] for job in own])
    return rows


def baseline_among(jobs: Sequence[Job], keys: Sequence[str], wanted: str | None) -> str:
    """The method that has all of the settings in `wanted`, or else the sweep's first."""
    methods = grouped(jobs, [key for key in keys if not is_of_the_task(key)])
    if wanted is None:
        return next(iter(methods))
    pairs = [part.strip().partition("=") for part in wanted.split(",")]
    found = [
        name
        for name, own in methods.items()
        if all(str(own[0].settings.get(key)) == value for key, _, value in pairs)
    ]
    if len(found) != 1:
        raise CbwlcError(
            f"--baseline {wanted} fits {len(found)} of the sweep's methods, and must fit one: "
            f"{quoted(methods)}."
        )
    return found[0]


def paired(jobs: Sequence[Job], keys: Sequence[str], baseline: str) -> list[Row]:
    """Each method less the `baseline`, over the seeds that both have run on the same task."""
    rows = []
    for task, methods in by_task_and_method(jobs, keys):
        theirs = {job.settings["seed"]: job.figures for job in methods.pop(baseline, ())}
        for method, own in methods.items():
            pairs = [(j.figures, theirs[s]) for j in own if (s := j.settings["seed"]) in theirs]
            row = {"task": task, "method": method, "baseline": baseline, "seeds": len(pairs)}
            for name in own[0].figures:
                each = [(a[name], b[name]) for a, b in pairs]
                row |= _estimate(name, [None if a is None or b is None else a - b for a, b in each])
            rows += [row] * bool(pairs)
    return rows


def slope(horizons: np.ndarray, regrets: np.ndarray) -> tuple[float | None, float | None]:
    """Of the log of the mean of `regrets` [seeds, horizons] against the log of the horizon.

    A single seed's regret may be negative, so the interval is the jackknife's over seeds.

    >>> round(slope(np.array([100, 400]), np.array([[10.0, 20.0]]))[0], 9)
    0.5
    """

    def fitted(some: np.ndarray) -> float:
        mean = some.mean(0)
        return np.polyfit(np.log(horizons), np.log(mean), 1)[0] if mean.min() > 0 else np.nan

    if np.isnan(found := float(fitted(regrets))) or (seeds := len(regrets)) < 2:
        return None if np.isnan(found) else found, None
    without_each = [fitted(np.delete(regrets, seed, 0)) for seed in range(seeds)]
    reach = float(stdtrit(seeds - 1, 0.975) * np.sqrt((seeds - 1) * np.var(without_each)))
    return found, None if np.isnan(reach) else reach


def best_regret(jobs: Sequence[Job]) -> str | None:
    """The expected one, if all of these know it."""
    known = (
        n for n in ("expected_regret", "regret") if all(j.figures[n] is not None for j in jobs)
    )
    return next(known, None)


def slopes(jobs: Sequence[Job], keys: Sequence[str]) -> list[Row]:
    rows = []
    for task, methods in by_task_and_method(jobs, [key for key in keys if key != "horizon"]):
        for method, own in methods.items():
            groups = list(grouped(own, ["horizon"]).values())
            if len(groups) < 2 or not (name := best_regret(own)):
                continue
            by_seed = [{job.settings["seed"]: job.figures[name] for job in g} for g in groups]
            if seeds := [seed for seed in by_seed[0] if all(seed in each for each in by_seed)]:
                horizons = np.array([np.mean([j.summary["horizon"] for j in g]) for g in groups])
                found = slope(horizons, np.array([[each[s] for each in by_seed] for s in seeds]))
                row = {"task": task, "method": method, "of": name, "seeds": len(seeds)}
                rows.append(row | dict(zip(("slope", "slope_ci"), found, strict=True)))
    return rows


def curves(jobs: Sequence[Job], keys: Sequence[str]) -> list[Row]:
    """Runs have their points at different rounds, so each is interpolated onto one grid."""
    rows = []
    for task, methods in by_task_and_method(jobs, keys):
        for method, own in methods.items():
            if not (each := [job.curves for job in own if job.curves]):
                continue
            end = min(found["round"][-1] for found in each)
            grid = np.unique(np.linspace(0, end, CURVE_POINTS + 1).round())
            for tag in (t for t in each[0] if t != "round" and all(t in found for found in each)):
                lines = [np.interp(grid, np.r_[0, c["round"]], np.r_[0, c[tag]]) for c in each]
                rows += [
                    {"task": task, "method": method, "curve": tag, "round": int(at)}
                    | _estimate("mean", values)
                    for at, values in zip(grid, np.transpose(lines).tolist(), strict=True)
                ]
    return rows
