"""The jobs of a sweep. Two are one setting only if their configs differ in just the seed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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

    def bounds(self) -> dict[tuple[str, str], float]:
        return {(c["resource"], c["kind"]): c["stated_bound"] for c in self.summary["limits"]}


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
