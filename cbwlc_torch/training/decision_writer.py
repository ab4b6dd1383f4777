"""Decisions go to disk as they are made, and become Parquet at the end."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from cbwlc_torch.core import atomic
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Env
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.runs.run import Played

CHUNK_ROWS = 2**17


class DecisionWriter:
    """A file of fixed-size records, so that a resumed run can cut it back to its checkpoint."""

    def __init__(self, path: Path, problem: Problem, rounds: int, env: Env | None = None) -> None:
        self.path, self.problem, self.rounds, self.env = path, problem, rounds, env
        arm = ("<i4",) if problem.space is None else ("<f8", (len(problem.space.middle),))
        self.record = np.dtype(
            [
                ("row", "<i8"),
                ("arm", *arm),
                ("probability", "<f8"),
                ("outcomes", "<f8", (len(problem.outcomes),)),
            ]
        )
        size = rounds * self.record.itemsize
        if size and (not path.exists() or path.stat().st_size < size):
            raise CbwlcError(f"{path} is missing or cut short, so the run's decisions are lost.")
        with self._writing():
            self.file = path.open("ab")
            self.file.truncate(size)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CbwlcError(f"{self.path} cannot be written: {error.strerror}.") from error

    def add(self, played: Played) -> None:
        records = np.empty(len(played.rows), self.record)
        records["row"], records["arm"] = played.rows.numpy(), played.arm.numpy()
        records["probability"], records["outcomes"] = (
            played.probability.numpy(),
            played.outcomes.numpy(),
        )
        with self._writing():
            self.file.write(records.tobytes())
        self.rounds += len(records)

    def sync(self) -> None:
        with self._writing():
            self.file.flush()
            os.fsync(self.file.fileno())

    def close(self) -> None:
        with contextlib.suppress(OSError):  # whatever matters has been through `sync`
            self.file.close()

    def _frame(self, start: int) -> pl.DataFrame:
        count = min(CHUNK_ROWS, self.rounds - start)
        records = np.fromfile(self.path, self.record, count, offset=start * self.record.itemsize)
        if self.env and (ids := self.env.arm_ids(records["row"], records["arm"])) is not None:
            arm = pl.Series(ids, dtype=pl.String)
        elif self.problem.space is None:
            arm = pl.Series(self.problem.arms, dtype=pl.String).gather(records["arm"].copy())
        else:
            arm = pl.Series(
                [",".join(map(repr, point)) for point in records["arm"].tolist()], dtype=pl.String
            )
        names = ["reward", *(resource.name for resource in self.problem.resources)]
        columns: dict[str, Any] = {
            "round": np.arange(start, start + count),
            "row": records["row"].copy(),
            "arm": arm,
            "probability": records["probability"].copy(),
        }
        return pl.DataFrame(columns | dict(zip(names, records["outcomes"].T.copy(), strict=True)))

    def write_parquet(self, target: Path) -> None:
        self.sync()
        starts = range(0, max(1, self.rounds), CHUNK_ROWS)
        schema = self._frame(self.rounds).schema
        frames = register_io_source(lambda *_: map(self._frame, starts), schema=schema)
        with atomic.replacing(target) as draft:
            try:
                frames.sink_parquet(
                    draft, compression="snappy", statistics=False, row_group_size=CHUNK_ROWS
                )
            except pl.exceptions.PolarsError as error:
                raise OSError(str(error)) from error
