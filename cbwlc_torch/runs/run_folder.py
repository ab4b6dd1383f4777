"""The files of a run's folder."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from cbwlc_torch.core import atomic
from cbwlc_torch.errors import CbwlcError


@dataclass(frozen=True)
class RunFolder:
    """Names, locks and reads the files of the run in the folder `path`."""

    path: Path

    @classmethod
    def of(cls, run: str | Path) -> "RunFolder":
        """From the folder, or from any file in it."""
        path = Path(run)
        if not path.exists():
            raise CbwlcError(f"{path}: no such run.")
        return cls(path if path.is_dir() else path.parent)

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def checkpoint(self) -> Path:
        return self.path / "last.ckpt"

    @property
    def summary(self) -> Path:
        return self.path / "summary.json"

    @property
    def decisions(self) -> Path:
        return self.path / "decisions.parquet"

    @property
    def curves(self) -> Path:
        return self.path / "curves.csv"

    @property
    def spool(self) -> Path:
        return self.path / "decisions.partial"

    @property
    def provenance(self) -> Path:
        return self.path / "provenance.json"

    @property
    def error(self) -> Path:
        return self.path / "error.txt"

    @property
    def place_in_sweep(self) -> Path:
        return self.path / "sweep.json"

    def read_place_in_sweep(self) -> dict[str, Any]:
        """The keys that are `varied` in its sweep, and the folder that is `named` after them."""
        file = self.place_in_sweep
        return dict(json.loads(file.read_text(encoding="utf-8"))) if file.exists() else {}

    def claim(self, config: Mapping[str, Any]) -> None:
        """Start a run here, unless one has been started here before."""
        try:
            if any(file.exists() for file in (self.checkpoint, self.summary, self.decisions)):
                raise FileExistsError
            self.path.mkdir(parents=True, exist_ok=True)
            self.config.touch(exist_ok=False)
        except FileExistsError:
            raise CbwlcError(
                f"{self.path} already holds a run. Continue it with `cbwlc resume`, or choose "
                "another hydra.run.dir."
            ) from None
        except OSError as error:
            raise CbwlcError(f"{self.path} cannot be written: {error.strerror}.") from error
        atomic.write_text(
            self.config, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
        )

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps two processes from running in one folder. The lock ends with its process."""
        import filelock  # slow to import, and most commands take no lock

        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise CbwlcError(f"{self.path} is being run by another process.") from None
        except (OSError, NotImplementedError):
            pass  # the folder is read-only, or on a network file system without locks
        try:
            yield
        finally:
            lock.release()
            if self.summary.exists() or not self.checkpoint.exists():  # nothing is left to guard
                with contextlib.suppress(OSError):
                    os.unlink(lock.lock_file)

    def read_config(self) -> dict[str, Any]:
        try:
            config = yaml.safe_load(self.config.read_text(encoding="utf-8"))
        except (OSError, ValueError, yaml.YAMLError):
            config = None
        if not isinstance(config, dict):
            raise CbwlcError(f"{self.path} is not a run's folder: it has no readable config.yaml.")
        return config

    def read_summary(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.summary.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError) as error:
            raise CbwlcError(
                f"{self.path} has no readable summary.json. Finish the run with `cbwlc resume`."
            ) from error
