"""JSON Lines, and any other source of one dict for each row."""

import json
from array import array
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.table import MAX_FIELD, Table, check_size

BATCH_ROWS = 10_000


def json_objects(source: str, lines: Iterable[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            raise CbwlcError(
                f"{source}, line {number}: not one JSON object a line ({error})."
            ) from None
        if not isinstance(record, dict):
            raise CbwlcError(f"{source}, line {number}: expected one JSON object, {{...}}, a line.")
        yield number, record


def _cells(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    """Each value as text, since a key's type may differ by row. Nested keys join with a dot."""
    for key, value in record.items():
        name = prefix + str(key).strip()
        if isinstance(value, Mapping):
            yield from _cells(value, f"{name}.")
        elif isinstance(value, list | tuple | np.ndarray):
            yield (
                name,
                json.dumps(
                    np.asarray(value, dtype=object).tolist(), ensure_ascii=False, default=float
                ),
            )
        else:
            yield name, None if value is None else str(value)


def from_records(
    source: str, records: Iterable[tuple[int, Mapping[str, Any]]], format: Format
) -> Table:
    frames, lines = [], array("q")
    names: dict[str, None] = {}
    batch: list[dict[str, str | None]] = []

    def flush() -> None:
        columns = [pl.Series(name, [row.get(name) for row in batch], pl.String) for name in names]
        frames.append(pl.DataFrame(columns))
        batch.clear()

    for line, record in records:
        batch.append(dict(_cells(record)))
        names |= dict.fromkeys(batch[-1])
        lines.append(line)
        check_size(source, len(lines), len(names))
        if any(len(cell or "") > MAX_FIELD for cell in batch[-1].values()):
            raise CbwlcError(f"{source}, line {line}: a field is over {MAX_FIELD:,} characters.")
        if len(batch) == BATCH_ROWS:
            flush()
    flush()
    frame = pl.concat(frames, how="diagonal").lazy()
    return Table(source, frame, len(lines), format, np.asarray(lines))
