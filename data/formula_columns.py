"""The columns that a formula names, hidden from Python behind aliases.

Python misreads names such as ``yield`` and ``farm.size`` and respells some letters, and formulaic
restores quoted names by replacing text, which corrupts one that contains another. So neither sees
a column's name: each gets an alias, which no other text contains.
"""

import ast
import re
import uuid

import pandas as pd
from formulaic.parser.algos import tokenize

from econzoo.data.formula_text import QUOTED
from econzoo.data.tables import get_column, holds_numbers

# A name, unless it is an attribute or part of a number. Accents may be characters of their own.
_WORD = r"(?<![\w.])(?:[^\W\d]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"
_QUOTED_OR_WORD = re.compile(rf"{QUOTED.pattern}|({_WORD})")
_CALL_OR_KEYWORD = re.compile(r"\(|\s*=(?!=)")


class Aliased:
    """A formula's ``text`` with an alias for each column, and the way back."""

    def __init__(self, text: str, table: pd.DataFrame) -> None:
        self._columns, self._prefix = table.columns, f"_{uuid.uuid4().hex}_"
        self._names: list[str] = []
        self._code = " ".join(t.token for t in tokenize(text) if t.kind.value == "python")
        self.text = _QUOTED_OR_WORD.sub(self._replace, text)

    def _replace(self, match: re.Match[str]) -> str:
        quoted, word = match.groups()
        if quoted is not None:
            return f" {self._alias(quoted)} "
        parts = (word or "").split(".")
        longest = len(parts) - bool(_CALL_OR_KEYWORD.match(match.string, match.end()))
        for size in range(longest, 0, -1):  # what follows the column is a method, as in x.max()
            name = ".".join(parts[:size])
            if word and name in self._columns and (name == word or name not in ("np", "contr")):
                return self._alias(name) + word[len(name) :]
        return match[0]

    def _alias(self, name: str) -> str:
        if name not in self._names:
            self._names.append(name)
        return f"{self._prefix}{self._names.index(name)}_"

    def column(self, alias: str) -> str:
        """The column that a name in ``text`` stands for."""
        if alias.startswith(self._prefix):
            return self._names[int(alias[len(self._prefix) : -1])]
        return alias

    def restore(self, text: str) -> str:
        """A label or message in the user's names, which are in backticks if code needs that."""

        def spelled(match: re.Match[str]) -> str:
            name = self._names[int(match[1])]
            before, after = text[: match.start()][-1:], text[match.end() :][:1]
            alone = before in ("", ":", "'", "`") and after in ("", ":", "[", "'", "`")
            return f"`{name}`" if not alone and ("." in name or f"`{name}`" in self._code) else name

        return re.sub(rf"{self._prefix}(\d+)_", spelled, text)

    def used_by(self, code: str, table: pd.DataFrame, functions: set[str]) -> dict[str, bool]:
        """The names in a Python factor, and whether each is computed with (not just a category)."""
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {call.func for call in calls}
        as_labels = {c.args[0] for c in calls if getattr(c.func, "id", "") == "C" and c.args}
        for node in nodes:
            if isinstance(node, ast.Compare):
                operands = [node.left, *node.comparators]
                if any(isinstance(getattr(operand, "value", 0), str) for operand in operands):
                    as_labels.update(operands)
        used: dict[str, bool] = {}
        for node in nodes:
            if isinstance(node, ast.Name) and node not in called and node.id not in functions:
                used[node.id] = used.get(node.id, False) or node not in as_labels
        for call in (c for c in calls if getattr(c.func, "id", "") == "Q" and c.args):
            if isinstance(name := call.args[0], ast.Constant):
                used[str(name.value)] = holds_numbers(get_column(table, name.value))
        return used
