"""Building kernel.c. Installing does it. After an edit, run:

    python -m cbwlc_torch.oracles.neural.compiling

The installer runs this file by its path, so it imports only the standard library.
"""

import os
import shlex
import subprocess
import zlib
from pathlib import Path

SOURCE = Path(__file__).with_name("kernel.c")
# Not -ffast-math, which would change how the whole process treats small numbers.
FLAGS = ("-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")


def library_path() -> Path:
    """Named after the source's content, so that a build of another version is never loaded."""
    return SOURCE.with_name(f"kernel-{zlib.crc32(SOURCE.read_bytes()):08x}.so")


def build() -> Path:
    """With the compiler that CC names, or `cc`."""
    library = library_path()
    compiler = shlex.split(os.environ.get("CC", "cc"))
    subprocess.run([*compiler, *FLAGS, str(SOURCE), "-o", str(library), "-lm"], check=True)
    for outdated in set(SOURCE.parent.glob("kernel-*.so")) - {library}:
        outdated.unlink()
    return library


if __name__ == "__main__":
    print(build())
