"""JSON Lines, a JSON array, and any other source of one dict for each row."""

import json
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import polars as pl

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.cells import column_of, joined
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.table import MAX_FIELD, Table, check_size

BATCH_CELLS = 500_000
DEEPEST = 50
SPACE = re.compile(r"\s*")


def warn_of_half_line(source: str, number: int) -> None:
    warn(f"{source}, line {number}: the last line is only half written, and is skipped.")


def json_array(source: str, text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """The records of `[{...}, {...}]`, one at a time, each with the line on which it starts."""
    decoder, at, line = json.JSONDecoder(), 0, 1

    def skip_to(position: int) -> str:
        """Past white space, to the next character."""
        nonlocal at, line
        end = SPACE.match(text, position).end()  # type: ignore[union-attr]
        at, line = end, line + text.count("\n", at, end)
        return text[at : at + 1]

    if (mark := skip_to(0)) != "[":
        raise CbwlcError(f"{source} is one JSON object. Save an array of them, or JSON Lines.")
    while mark != "]" and skip_to(at + 1) != "]":
        try:
            record, end = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            raise CbwlcError(f"{source} is not a whole JSON array: {error}.") from None
        if not isinstance(record, dict):
            raise CbwlcError(f"{source}, line {line}: each item must be a JSON object, {{...}}.")
        yield line, record
        if (mark := skip_to(end)) not in (",", "]"):
            raise CbwlcError(f"{source}, line {line}: the JSON array lacks a comma, or its end.")
    if skip_to(at + 1):
        raise CbwlcError(f"{source}, line {line}: more follows the end of the JSON array.")


def json_objects(source: str, lines: Iterable[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            if number > 1 and line.lstrip()[0] == "{" and not line.endswith("\n"):
                warn_of_half_line(source, number)
                return
            raise CbwlcError(
                f"{source}, line {number}: not one JSON object a line ({error})."
            ) from None
        if not isinstance(record, dict):
            raise CbwlcError(f"{source}, line {number}: expected one JSON object, {{...}}, a line.")
        yield number, record


def flattened(
    record: Mapping[Any, Any], prefix: str = "", depth: int = 0
) -> Iterator[tuple[str, Any]]:
    """Nested keys join with a dot."""
    for key, value in record.items():
        name = prefix + str(key).strip()
        if isinstance(value, dict | Mapping) and depth < DEEPEST:
            yield from flattened(value, f"{name}.", depth + 1)
        else:
            yield name, value


def from_records(
    source: str, records: Iterable[tuple[int, Mapping[str, Any]]], format: Format
) -> Table:
    """Only the cells that are there are kept until the end, so that too many keys cost little."""
    lines, cells = array("q"), 0
    rows: dict[str, array[int]] = defaultdict(lambda: array("q"))
    fresh: dict[str, list[Any]] = defaultdict(list)
    parts: dict[str, list[pl.Series]] = defaultdict(list)

    def flush() -> None:
        for name, values in fresh.items():
            parts[name].append(column_of("cell", values))
        fresh.clear()

    for line, record in records:
        for name, value in flattened(record):
            own = rows[name]
            if own and own[-1] == len(lines):
                raise CbwlcError(f"{source}, line {line}: two keys are both read as {name!r}.")
            if isinstance(value, str) and len(value) > MAX_FIELD:
                raise CbwlcError(
                    f"{source}, line {line}: a field is over {MAX_FIELD:,} characters."
                )
            own.append(len(lines))
            fresh[name].append(value)
            if (cells := cells + 1) % BATCH_CELLS == 0:
                flush()
        lines.append(line)
        check_size(source, len(lines), len(rows))
    flush()
    columns = []
    for name, own in rows.items():
        column = joined("cell", parts.pop(name))
        if len(own) < len(lines):
            places = np.full(len(lines), len(own))
            places[own] = np.arange(len(own))
            column = column.append(column.clear(1)).gather(places)
        columns.append(column.alias(name.encode(errors="replace").decode()))
    return Table(source, pl.DataFrame(columns).lazy(), len(lines), format, np.asarray(lines))
