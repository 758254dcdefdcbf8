"""Reading a fitted equation as a demand function with constant elasticities."""

import re
from collections.abc import Hashable

from econzoo.data.labels import first_few, tidy

_LOG = re.compile(r"(?:np\.)?log\((.*)\)")


def _argument(term: str) -> str | None:
    """Return what `term` is the natural log of, if it is wholly one such call."""
    if (match := _LOG.fullmatch(term)) is None:
        return None
    depth = 0
    for character in match[1]:
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return None
    return match[1].strip("` ")


def check_logged(term: str, role: str) -> None:
    """Refuse a term that is visibly not a natural log. A bare column is taken on trust."""
    if _argument(term) is None and re.search(r"(?:^|:)[\w.]+\(", term):
        raise ValueError(
            f"The {role} {term!r} must be a natural log, as in log(x), or a column that holds one: "
            "welfare needs demand with constant elasticities."
        )


def find_term(name: Hashable, role: str, terms: list[str]) -> str:
    """Return the term that holds the log of price or of income, named by its label or column."""
    if not isinstance(name, str):
        raise TypeError(
            f"{role} must name the formula's term for log {role}, such as 'log({role})'; "
            f"not {type(name).__name__}."
        )

    def squeezed(text: str | None) -> str:
        return re.sub(r"[\s`]", "", tidy(text or ""))

    found = [term for term in terms if term == name]
    found = found or [term for term in terms if squeezed(term) == squeezed(name)]
    found = found or [term for term in terms if squeezed(_argument(term)) == squeezed(name) != ""]
    if len(found) != 1:
        raise ValueError(f"{role}={name!r} is not one of the terms {first_few(terms, 12)}.")
    term = found[0]
    check_logged(term, f"{role} term")
    level = _argument(term) or term
    inside = re.compile(rf"(?<![\w.]){re.escape(level)}(?![\w.])")
    # Besides its level, only a call or an interaction holds it: other labels name other columns.
    others = [other for other in terms if other != term]
    derived = [other for other in others if other == level or re.search(r"[(:]", other)]
    if also := [other for other in derived if inside.search(re.sub(r"\[.*?\]", "", other))]:
        raise ValueError(
            f"The {role} also enters {first_few(also)}, so its elasticity is not the one "
            f"coefficient of {term!r}. Use functionals.welfare with the elasticities you mean."
        )
    return term
