"""A table whose labels stay as the user wrote them, and are escaped on the way to LaTeX."""

from typing import Any

import numpy as np
import pandas as pd

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)


def escape(label: Any) -> Any:
    """Text as LaTeX that prints it; anything else as it is."""
    if not isinstance(label, str):
        return label
    text = label.translate(_ESCAPES)
    # At the start of a row, these would be read as an option of the rule or break before it.
    return "{}" + text if text.startswith(("[", "*", "(")) else text


def _figure(value: float) -> str:
    """Three decimals, or as many more as show two digits of a small number."""
    decimals = 1 - int(np.floor(np.log10(abs(value)))) if 0 < abs(value) < 0.01 else 3
    return f"{value:.{decimals}f}" if decimals <= 8 else f"{value:.1e}"


class Report(pd.DataFrame):
    """A DataFrame whose ``to_latex`` escapes its text and rounds its figures, unless told how."""

    @property
    def _constructor(self) -> type["Report"]:
        return Report

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As ``DataFrame.to_latex``. With ``escape=False``, labels pass through as LaTeX."""
        table = pd.DataFrame(self)
        if options.get("columns") is not None:
            table = table[list(options.pop("columns"))]
        if "float_format" not in options and "formatters" not in options:
            decimals = {"ESS": "{:.0f}", "inefficiency factor": "{:.1f}"}
            options["formatters"] = {c: decimals[c].format for c in table if c in decimals}
            options["float_format"] = _figure
        if options.pop("escape", True):
            table = table.map(escape).rename(index=escape, columns=escape)
            table = table.rename_axis(index=escape, columns=escape)
            if isinstance(formatters := options.get("formatters"), dict):
                options["formatters"] = {escape(name): f for name, f in formatters.items()}
        return table.to_latex(buf, **{"na_rep": "--", **options, "escape": False})
