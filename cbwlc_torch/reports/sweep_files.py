"""What a sweep's report leaves beside its page: CSV tables, PDF figures and TensorBoard curves."""

import itertools
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from cbwlc_torch.core import atomic
from cbwlc_torch.display.page import Section, as_pdf
from cbwlc_torch.display.tags import tags
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports.comparisons import Row
from cbwlc_torch.tables.writer import write_table


def _write_curves(folder: Path, curves: Sequence[Row]) -> None:
    """A TensorBoard run for each setting, with the mean under the runs' own tag."""
    shutil.rmtree(folder, ignore_errors=True)
    settings = [
        list(rows) for _, rows in itertools.groupby(curves, lambda r: (r["task"], r["method"]))
    ]
    names = (
        "-".join(r[0][k] for k in ("task", "method") if r[0][k] != "all runs") for r in settings
    )
    for name, rows in zip(
        tags(name.replace(", ", "-") or "all" for name in names), settings, strict=True
    ):
        writer = EventFileWriter(str(folder / name))
        for row in rows:
            tag, mean, reach = row["curve"], row["mean"], row["mean_ci"]
            band = (
                {} if reach is None else {f"{tag}/low": mean - reach, f"{tag}/high": mean + reach}
            )
            values = [Summary.Value(tag=t, simple_value=v) for t, v in {tag: mean, **band}.items()]
            writer.add_event(Event(step=row["round"], summary=Summary(value=values)))
        writer.close()


def write_files(folder: Path, tables: Mapping[str, list[Row]], sections: Sequence[Section]) -> None:
    titled = [
        (f"{title}{section.title.partition(':')[2]}".lower().replace(", ", " "), figure)
        for section in sections
        for (title, _), figure in zip(section.charts, section.figures, strict=True)
    ]
    try:
        folder.mkdir(exist_ok=True)
        for name, rows in tables.items():
            if rows:
                frame = pl.DataFrame(rows, infer_schema_length=None)
                write_table(frame, folder / f"{name}.csv", from_text=False)
        for name, (_, figure) in zip(tags(title for title, _ in titled), titled, strict=True):
            with atomic.replacing(folder / f"{name}.pdf") as draft:
                draft.write_bytes(as_pdf(figure))
        _write_curves(folder / "tensorboard", tables["curves"])
    except OSError as error:
        raise CbwlcError(f"{folder} cannot be written: {error.strerror}.") from error
