"""The jobs of a sweep. Two are one setting only if their configs differ in just the seed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.runs.run_folder import RunFolder


def _flat(config: Any, prefix: str = "") -> dict[str, str]:
    if not isinstance(config, Mapping):
        return {prefix[:-1]: str(config)}
    return {k: v for key, part in config.items() for k, v in _flat(part, f"{prefix}{key}.").items()}


@dataclass(frozen=True)
class Job:
    """One finished run of a sweep."""

    name: str
    folder: RunFolder
    config: Mapping[str, str]  # flat, and without the seed
    settings: Mapping[str, Any]
    summary: Mapping[str, Any]

    @property
    def reward(self) -> float:
        """Over the whole horizon, so that a run that stopped early gains nothing by it."""
        return float(self.summary["total_reward"] / self.summary["horizon"])

    @property
    def broken(self) -> list[Mapping[str, Any]]:
        return [limit for limit in self.summary["limits"] if limit["violation"] > 0]

    @cached_property
    def curves(self) -> dict[str, np.ndarray]:
        """By tag. A run from before they were kept has none."""
        if not self.folder.curves.is_file():
            return {}
        try:
            frame = pl.read_csv(self.folder.curves.read_bytes()).cast(pl.Float64)
        except (OSError, pl.exceptions.PolarsError) as error:
            raise CbwlcError(f"{self.folder.curves} cannot be read: {error}") from error
        return {column.name: column.to_numpy() for column in frame}

    @property
    def figures(self) -> dict[str, float | None]:
        """What methods are compared by. The violation is the worst limit's, as a share of it."""
        misses = (limit["relative_violation"] for limit in self.summary["limits"])
        regrets = {key: self.summary.get(key) for key in ("regret", "expected_regret")}
        return {"reward": self.reward, **regrets, "violation": max([0.0, *misses])}

    def bounds(self) -> dict[tuple[str, str], float]:
        return {(c["resource"], c["kind"]): c["stated_bound"] for c in self.summary["limits"]}


def is_of_the_task(key: str) -> bool:
    """Whether a setting changes what is to be solved, and not how."""
    return key == "horizon" or key.partition(".")[0] == "env" or key.startswith("budget.limits")


def varied(jobs: Sequence[Job]) -> list[str]:
    """The settings that differ between jobs, less the parts that a swept preset has chosen."""
    every = dict.fromkeys(key for job in jobs for key in job.settings if key != "seed")
    keys = [key for key in every if len(grouped(jobs, [key])) > 1]
    by_preset = len(grouped(jobs, ["preset"]))
    parts = [key for key in ("model", "primal", "dual", "budget") if "preset" in keys]
    return [k for k in keys if k not in parts or len(grouped(jobs, ["preset", k])) > by_preset]


def grouped(jobs: Sequence[Job], keys: Sequence[str]) -> dict[str, list[Job]]:
    """The jobs by their values of `keys`, under labels such as "model=mlp, seed=0"."""
    groups = defaultdict(list)
    for job in jobs:
        groups[", ".join(f"{key}={job.settings.get(key)}" for key in keys) or "all runs"].append(
            job
        )
    return groups


def read_jobs(path: Path) -> tuple[list[Job], list[tuple[str, str]]]:
    """The finished jobs at any depth; and the others' names, with why they are not."""
    jobs, unfinished = [], []
    found = {file.parent for name in ("config.yaml", "error.txt") for file in path.rglob(name)}
    for folder in map(RunFolder, sorted(found, key=lambda p: (len(str(p)), p))):
        name = folder.path.relative_to(path).as_posix()
        if folder.summary.is_file():
            config = folder.read_config()
            flat = _flat({k: v for k, v in config.items() if k not in ("seed", "settings")})
            jobs.append(Job(name, folder, flat, config["settings"], folder.read_summary()))
        elif folder.error.is_file():
            lines = folder.error.read_text(encoding="utf-8").strip().splitlines()
            unfinished.append((name, f"{lines[0]}: {lines[-1]}"))
        elif not name.startswith("."):
            unfinished.append((name, "not finished; `cbwlc resume` continues it"))
    return _told_apart(jobs), unfinished


def _told_apart(jobs: list[Job]) -> list[Job]:
    """Config keys join the settings until equal settings mean equal configs."""
    for key in dict.fromkeys(key for job in jobs for key in job.config):
        names = list(dict.fromkeys(name for job in jobs for name in job.settings if name != "seed"))
        if any(len({j.config.get(key) for j in g}) > 1 for g in grouped(jobs, names).values()):
            jobs = [replace(j, settings={**j.settings, key: j.config.get(key)}) for j in jobs]
    return jobs
