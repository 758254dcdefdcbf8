"""The diagnostics that econometric papers report, for the result of any sampling run."""

from econzoo.functionals.diagnostics.convergence import (
    geweke,
    heidelberger_welch,
    inefficiency_factor,
)
from econzoo.functionals.diagnostics.deviance import dic
from econzoo.functionals.diagnostics.run_length import raftery_lewis
from econzoo.functionals.diagnostics.signs import sign_odds
from econzoo.functionals.diagnostics.table import report

__all__ = [
    "dic",
    "geweke",
    "heidelberger_welch",
    "inefficiency_factor",
    "raftery_lewis",
    "report",
    "sign_odds",
]
