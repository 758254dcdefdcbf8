"""Set up a virtual environment, then run the quickstart or the tests in it.

    python run.py quickstart
    python run.py test [arguments for pytest]

The environment is ``.venv`` beside this file, or the folder named by ``ECONZOO_VENV``.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("ECONZOO_VENV", ROOT / ".venv")).resolve()
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PACKAGES = ("custom_steps", "data", "functionals", "models")
COMMANDS = {
    "quickstart": ("examples", ["notebooks/quickstart.py"]),
    "test": ("test", ["-m", "pytest"]),
}


def digest(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()


def is_current(marker: Path, value: str) -> bool:
    return marker.exists() and marker.read_text() == value


def install(extra: str) -> None:
    marker, wanted = ENVIRONMENT / f"installed-{extra}", digest([ROOT / "pyproject.toml"])
    if is_current(marker, wanted):
        return
    print(f"Installing econzoo[{extra}] into {ENVIRONMENT} ...", flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    subprocess.run([PYTHON, "-m", "pip", "install", "-q", "-e", f"{ROOT}[{extra}]"], check=True)
    marker.write_text(wanted)


def forget_stale_kernels() -> None:
    """Numba notices an edit to a kernel's own file, but not to a kernel that it calls."""
    sources = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    marker = ENVIRONMENT / "kernels"
    now = digest([path for path in sources if b"njit" in path.read_bytes()])
    if marker.exists() and not is_current(marker, now):
        for package in PACKAGES:
            for cached in (ROOT / package).rglob("*.nb[ic]"):
                cached.unlink(missing_ok=True)
    marker.write_text(now)


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("econzoo needs Python 3.11 or later.")
    extra, arguments = COMMANDS[sys.argv[1]]
    install(extra)
    forget_stale_kernels()
    return subprocess.run([PYTHON, *arguments, *sys.argv[2:]], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
