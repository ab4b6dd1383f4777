"""What a run was made with, so that it can be made again."""

import platform
import subprocess
from importlib import metadata
from typing import Any

from cbwlc_torch import __version__
from cbwlc_torch.oracles.neural import kernel

LIBRARIES = ("torch", "lightning", "hydra-core", "numpy", "scipy", "polars")


def _git(folder: str, *arguments: str) -> str | None:
    try:
        done = subprocess.run(
            ["git", "-C", folder, *arguments], capture_output=True, timeout=10, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace").strip()


def provenance(command: list[str], folder: str) -> dict[str, Any]:
    """`folder` is where the command was given."""
    commit = _git(folder, "rev-parse", "HEAD")
    changed = commit and bool(_git(folder, "status", "--porcelain", "--untracked-files=no"))
    return {
        "command": command,
        "version": __version__,
        "python": platform.python_version(),
        "libraries": {name: metadata.version(name) for name in LIBRARIES},
        "compiled_kernel": kernel.LIBRARY is not None,
        "git": {"commit": commit, "has_changes": changed} if commit else None,
    }
