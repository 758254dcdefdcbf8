"""The docstrings' examples and the offline notebooks run."""

import doctest
import importlib
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = ("numerics", "data", "custom_steps", "models", "functionals", "plots", "studies")
WITH_EXAMPLES = sorted(
    ".".join(("econzoo", *path.relative_to(ROOT).with_suffix("").parts)).removesuffix(".__init__")
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)
# These three download their data, and the quickstart is run from the wheel by CI.
NOT_HERE = {"iv_antioquia", "easi_canada", "block_rate_santa_monica", "quickstart"}
NOTEBOOKS = sorted({path.stem for path in (ROOT / "notebooks").glob("*.py")} - NOT_HERE)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module):
    outcome = doctest.testmod(
        importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert outcome.failed == 0


@pytest.mark.filterwarnings("ignore::UserWarning")  # at this size, ArviZ rightly complains
@pytest.mark.parametrize("notebook", NOTEBOOKS)
def test_notebooks_run_to_the_end_and_draw(notebook, monkeypatch, tmp_path):
    monkeypatch.setenv("ECONZOO_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "notebooks" / f"{notebook}.py"), run_name="__main__")
    assert plt.get_fignums()
