"""One table in many files: a folder or a pattern of parts, as Spark and warehouses export them."""

import glob
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from cbwlc_torch.core.database import refuse_store
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.tables.cells import joined
from cbwlc_torch.tables.table import NoRows, Table

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def is_clutter(parts: Sequence[str]) -> bool:
    """Marks and checksums such as _SUCCESS and .part-0.crc, and what archivers add."""
    return any(part.startswith((".", "_")) and "=" not in part for part in parts)


def files_of(path: Path) -> list[Path]:
    """The file itself, or the parts in a folder or under a pattern, in order."""
    if path.is_dir():
        if (path / "_delta_log").is_dir():
            raise CbwlcError(f"{path} is a Delta table, whose parts may be stale. Export it first.")
        found = [p for p in path.rglob("*") if not is_clutter(p.relative_to(path).parts)]
    elif path.exists() or not glob.has_magic(str(path)):
        return [path] * path.is_file()
    else:
        matches = map(Path, glob.glob(str(path), recursive=True))
        found = [match for match in matches if not is_clutter([match.name])]
    for file in found:
        refuse_store(file)
    return sorted((p for p in found if p.is_file()), key=lambda p: (p.parent, len(p.name), p.name))


def _partitions(file: Path, root: Path) -> dict[str, str | None]:
    """Folders such as region=north stand for a column."""
    below = file.parent.parts[
        len(root.parts)
        if root.is_dir()
        else next(i for i, part in enumerate(root.parts) if glob.has_magic(part)) :
    ]
    pairs = (part.partition("=") for part in below if "=" in part)
    return {unquote(k): None if v == NULL_PARTITION else unquote(v) for k, _, v in pairs}


def read_parts(root: Path, files: Sequence[Path], read: Callable[[Path], Table]) -> Table:
    tables, frames = [], []
    for file in files:
        try:
            table = read(file)
        except NoRows:
            continue
        added = {k: v for k, v in _partitions(file, root).items() if k not in table.columns}
        frame = table.frame.with_columns(pl.lit(v, pl.String).alias(k) for k, v in added.items())
        tables.append(table)
        frames.append(frame)
        names = [set(f.collect_schema().names()) for f in (frames[0], frame)]
        # Records name their own keys, so a part may lack some, as a line may.
        is_alike = names[0] == names[1] or (table.format.kind == "jsonl" and names[0] & names[1])
        if table.format.kind != tables[0].format.kind or not is_alike:
            differing = quoted(sorted(names[0] ^ names[1])) or "format"
            raise CbwlcError(
                f"{file} and {tables[0].source} are not parts of one table: they differ in "
                f"{differing}. Name the parts by a pattern, such as {root.name}/*{file.suffix}."
            )
    if not tables:
        raise NoRows(f"{root} is empty: it has no data rows.")
    schemas = [dict(frame.collect_schema()) for frame in frames]
    if all(schema == schemas[0] for schema in schemas):
        whole = pl.concat(frames, how="diagonal")
    else:
        parts = [frame.collect() for frame in frames]
        columns = [
            joined(name, [p.get_column(name, default=pl.Series([None] * len(p))) for p in parts])
            for name in dict.fromkeys(itertools.chain(*schemas))
        ]
        whole = pl.DataFrame(columns).lazy()
    first, rows = tables[0], sum(table.rows for table in tables)
    origins = [(table.source, table.rows) for table in tables]
    spills = [table.spill for table in tables]
    return Table(
        str(root), whole, rows, first.format, types=first.types, spill=spills, parts=origins
    )
