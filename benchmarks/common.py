"""What the benchmark commands share."""

import itertools
import multiprocessing
import os
import platform
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from cbwlc_torch import CbwlcWarning


def on_one_thread() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CbwlcWarning)


def in_parallel(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int
) -> list[Any]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, on_one_thread) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = name[1] if name else platform.processor()
    software = f"Python {platform.python_version()}, torch {torch.__version__}"
    return f"{processor}, {os.cpu_count()} cores, {software}"


def with_interval(values: Sequence[float]) -> str:
    """The mean over seeds, and half the width of its 95% interval."""
    # Not at the top, since a benchmark's worker may run on a checkout that lacks this module.
    from cbwlc_torch.offline.estimates.estimators import mean_over_seeds

    mean, reach = mean_over_seeds(values)
    return f"{mean:.3g}" + ("" if reach is None else f" ± {float(f'{reach:.1g}'):g}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
