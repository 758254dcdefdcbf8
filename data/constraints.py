"""Linear inequalities on coefficients, read from text such as ``"log(land) + log(labour) <= 1"``.

The text is matched against the terms' labels, and never evaluated.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from econzoo.data.labels import first_few, tidy

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_RELATIONS = {">=": 1.0, ">": 1.0, "≥": 1.0, "<=": -1.0, "<": -1.0, "≤": -1.0}


@dataclass(frozen=True)
class Constraints:
    """``lower <= matrix @ beta <= upper``, with no two rows parallel."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def interior_point(self, near: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A point strictly inside, and close to ``near`` in units of ``scale``."""
        size = len(near)
        lengths = np.tile(np.linalg.norm(self.matrix * scale, axis=1), 2)
        rows = np.vstack([self.matrix, -self.matrix]) * scale / lengths[:, None]
        room = np.r_[self.upper - self.matrix @ near, self.matrix @ near - self.lower] / lengths
        rows, room = rows[np.isfinite(room)], room[np.isfinite(room)]
        if np.all(room > 0.5):
            return near
        # The widest margin there is, up to one; then the shortest move that keeps half of it.
        bounds = [(None, None)] * size + [(None, 1.0)]
        widest = linprog(
            np.r_[np.zeros(size), -1.0], np.c_[rows, np.ones(len(rows))], room, bounds=bounds
        )
        if not widest.success or widest.x[-1] < 1e-6:
            raise ValueError(
                "The constraints contradict each other, or leave no room between them. To impose "
                "an equality, rewrite the formula, for example in ratios to one input."
            )
        move = linprog(np.ones(2 * size), np.c_[rows, -rows], room - widest.x[-1] / 2).x
        return near + scale * (move[:size] - move[size:])


def _squeeze(text: str) -> str:
    return re.sub(r"[\s`]", "", tidy(text)).replace('"', "'")


def _sides(text: str, terms: Sequence[str]) -> tuple[list[np.ndarray], list[float]]:
    """Each side's coefficients, with its constant last, and the relations between the sides."""
    labels = [_squeeze(term) for term in terms]
    names = "|".join(re.escape(label) for label in sorted(labels, key=len, reverse=True))
    item = re.compile(rf"([+-]?)(?:(?:({_NUMBER})\*)?({names})|({_NUMBER}))(?=[-+<>=≤≥]|$)")
    relation = re.compile("|".join(_RELATIONS))
    rest, sides = _squeeze(text), [np.zeros(len(terms) + 1)]
    relations: list[float] = []
    while match := item.match(rest):
        sign, factor, label, constant = match.groups()
        position = labels.index(label) if label else -1
        sides[-1][position] += float(sign + (factor or constant or "1"))
        rest = rest[match.end() :]
        if not rest and relations:
            return sides, relations
        if match := relation.match(rest):
            relations.append(_RELATIONS[match[0]])
            sides.append(np.zeros(len(terms) + 1))
            rest = rest[match.end() :]
    if rest.startswith("="):
        raise ValueError(
            f"The constraint {text!r} is an equality. Impose it by rewriting the formula, for "
            "example in ratios to one input."
        )
    raise ValueError(
        f"The constraint {text!r} cannot be read{f' from {rest!r} on' if rest else ''}. "
        f"Compare sums of numbers and terms with >= or <=, as in 'x + 2 * z <= 1'. The terms are "
        f"{first_few(terms, 20)}."
    )


def read_constraints(constraints: Sequence[str] | str | None, terms: Sequence[str]) -> Constraints:
    """Read inequalities between sums of numbers and terms; ``"0 <= x <= 1"`` is two of them."""
    texts = [constraints] if isinstance(constraints, str) else list(constraints or ())
    bounds: dict[tuple[float, ...], list[float]] = {}
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f"A constraint must be text such as 'x >= 0', not {text!r}.")
        sides, relations = _sides(text, terms)
        for left, right, relation in zip(sides, sides[1:], relations, strict=False):
            row = relation * (left - right)  # row @ (beta, 1) >= 0
            if not row[:-1].any():
                raise ValueError(f"The constraint {text!r} does not involve any term.")
            lead = row[np.flatnonzero(row)[0]]
            ends = bounds.setdefault(tuple(row[:-1] / lead + 0.0), [-np.inf, np.inf])
            if lead > 0:
                ends[0] = max(ends[0], -row[-1] / lead)
            else:
                ends[1] = min(ends[1], -row[-1] / lead)
    lower, upper = np.array(list(bounds.values())).reshape(-1, 2).T
    return Constraints(np.array(list(bounds)).reshape(-1, len(terms)), lower.copy(), upper.copy())
