"""Compiles the kernel into the wheel. Without a C compiler the wheel is plain Python."""

import runpy
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compiling = runpy.run_path(str(Path(self.root, "cbwlc_torch/oracles/neural/compiling.py")))
        try:
            library = compiling["build"]()
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The kernel was not built, so training is slower: {error}")
            return
        build_data["artifacts"].append(library.relative_to(self.root).as_posix())
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["tag"], build_data["pure_python"] = f"py3-none-{platform}", False
