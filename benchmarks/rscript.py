"""Run a peer in R."""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

_ABSENT = 3
_OPENING = """
if (!requireNamespace("{package}", quietly = TRUE)) quit(status = {absent})
arguments <- as.integer(commandArgs(TRUE)); set.seed(1)
read <- function(name) unname(as.matrix(read.table(name)))
"""
_CLOSING = """
write.table(draws, "draws", row.names = FALSE, col.names = FALSE); write(seconds, "seconds")
"""


def run_r(
    package: str, script: str, matrices: Mapping[str, Any], *arguments: int
) -> tuple[np.ndarray, float] | None:
    """The ``draws`` and ``seconds`` that a script sets, or None without R or its package.

    The script finds each matrix by ``read(name)``, and the numbers in ``arguments``.
    """
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, value in matrices.items():
            np.savetxt(folder / key, value)
        opening = _OPENING.format(package=package, absent=_ABSENT)
        (folder / "run.R").write_text(opening + script + _CLOSING)
        command = ["Rscript", "run.R", *map(str, arguments)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode == _ABSENT:
            return None
        if done.returncode:
            raise RuntimeError(f"{package} failed:\n{done.stderr}")
        return np.loadtxt(folder / "draws"), float(np.loadtxt(folder / "seconds"))
