"""A JSON Lines log of choices and outcomes, which `env=logged` reads."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cbwlc_torch.core.database import refuse_store
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.live.waiting import Pending
from cbwlc_torch.tables.arm_columns import BARRED
from cbwlc_torch.tables.cells import plain_value

OWN_KEYS = ("choice_id", "arm", "propensity", "available", BARRED, "reward")


def _plain(value: Any) -> Any:
    value = plain_value(value)
    if isinstance(value, float) and math.isnan(value):
        return None
    return value if isinstance(value, str | int | float | list | tuple | None) else str(value)


def describe(
    context: Mapping[Any, Any], available: Sequence[str] | None, resources: Sequence[str]
) -> str:
    """What is known at the time of a choice, as JSON, so that later edits of `context` miss it."""
    record = {str(key): _plain(value) for key, value in context.items()}
    if taken := record.keys() & {*OWN_KEYS, *resources}:
        raise CbwlcError(
            f"The log has its own column {quoted(sorted(taken))}. Rename that context key."
        )
    return json.dumps(
        record if available is None else record | {"available": available}, default=_plain
    )


def line_for(
    entry: Pending, id: int | str, problem: Problem, outcomes: Sequence[float]
) -> str | None:
    """`available` is what the choice was really drawn from: the offer, less what was barred."""
    if entry.record is None:
        return None
    record, arms = json.loads(entry.record), problem.arms
    out = [arms[arm] for arm in entry.barred or ()]
    if barred := [arm for arm in record.get("available", arms) if arm in out]:
        record["available"] = [arm for arm in record.get("available", arms) if arm not in out]
        record[BARRED] = barred
    record |= {"choice_id": id, "arm": arms[entry.arm], "propensity": entry.probability}
    names = ["reward", *(resource.name for resource in problem.resources)]
    return json.dumps(record | dict(zip(names, map(_plain, outcomes), strict=True)))


def checked_path(log: str | Path) -> Path:
    """Refused now, rather than at the first feedback."""
    refuse_store(path := Path(log).absolute())
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise CbwlcError(f"The log {path} cannot be written. Check its folder.")
    return path


def append(path: Path, text: str) -> None:
    """Add a line. If the disk takes only part of it, that part is removed again."""
    line = f"{text}\n".encode()
    try:
        with path.open("ab", buffering=0) as file:
            end = file.tell()
            if file.write(line) != len(line):
                file.truncate(end)
                raise OSError(0, "the disk is full")
    except OSError as error:
        raise CbwlcError(f"{path} cannot be written: {error.strerror}.") from error
