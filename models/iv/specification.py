"""Read and check the formula, the table and the weights of an IV model."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from formulaic import Formula

from econzoo.data.arguments import check_options
from econzoo.data.formulas import (
    check_rank,
    read_design,
    read_response,
    split_formula,
    split_sum,
    split_top_level,
)
from econzoo.data.labels import first_few, tidy
from econzoo.data.layout import read_layout
from econzoo.data.tables import read_table
from econzoo.data.weights import read_weights
from econzoo.models.iv.strength import WEAK_F, first_stage_f, residuals
from econzoo.numerics.adjacency import Adjacency, read_adjacency, symmetric_weights

Form = Literal["structural", "reduced"]

_FORM = "'y ~ w + [x1 + x2 ~ z1 + z2]'"


@dataclass(frozen=True)
class Options:
    """The factory's choices of model."""

    form: Form

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True)
class Specification:
    """The model's columns, with one row per unit in the order of `units`."""

    options: Options
    response: pd.Series
    exogenous: pd.DataFrame
    endogenous: pd.DataFrame
    excluded: pd.DataFrame
    graph: Adjacency | None

    @property
    def reduced(self) -> bool:
        """Whether the reduced form is fitted; with nothing endogenous the two forms are one."""
        return self.options.form == "reduced" and self.endogenous.shape[1] > 0

    @property
    def units(self) -> pd.Index:
        """The units' labels, sorted."""
        return self.response.index

    @property
    def regressors(self) -> pd.DataFrame:
        """The exogenous regressors, then the endogenous ones."""
        return pd.concat([self.exogenous, self.endogenous], axis=1)

    @property
    def instruments(self) -> pd.DataFrame:
        """The exogenous regressors, then the excluded instruments."""
        return pd.concat([self.exogenous, self.excluded], axis=1)


def split_bracket(right: str) -> tuple[str, str, str]:
    """Return the exogenous, endogenous and instrument parts of ``w + [x ~ z]``."""
    exogenous: list[str] = []
    brackets = []
    for part in split_sum(right):
        head, *removed = split_top_level(part, "-")
        if head.startswith("[") and head.endswith("]"):
            brackets.append(head[1:-1])
            if removed:
                exogenous.append(" - ".join(["" if exogenous else "1", *removed]))
        else:
            exogenous.append(part)
    if len(brackets) > 1:
        raise ValueError(f"Put all endogenous regressors in one bracket, as in {_FORM}.")
    sides = split_top_level(brackets[0], "~") if brackets else ["", ""]
    if brackets and (len(sides) != 2 or not all(sides)):
        raise ValueError(
            f"The bracket [{brackets[0]}] must hold the endogenous regressors, a '~' and their "
            f"instruments, as in {_FORM}."
        )
    text = " + ".join(exogenous).replace("+  -", "-") or "1"
    unquoted = "".join(text.split("`")[::2])
    if "~" in unquoted.replace("(~", "(") or len(split_top_level(text, "|")) > 1:
        raise ValueError(f"Instruments go in a square bracket that stands alone, as in {_FORM}.")
    return text, sides[0], sides[1]


def _columns(text: str, table: pd.DataFrame) -> pd.DataFrame:
    design = read_design(text, table, check=False)
    return pd.DataFrame(design.matrix, columns=pd.Index(design.terms, dtype=object))


def _added(base: str, more: str, known: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that `more` adds to `base`; read together, categories drop one level."""
    if not more:
        return known.iloc[:, :0]
    both = _columns(f"{base} + {more}", table)
    if lost := [term for term in known if term not in both]:
        raise ValueError(
            f"The bracket's {more!r} removes or recodes the exogenous {first_few(lost)}. "
            "Write the intercept, and the main effects of interactions, outside the bracket."
        )
    return both.drop(columns=known.columns)


def _check_roles(spec: Specification, named: pd.Index) -> None:
    if twice := [term for term in named if term in spec.exogenous and term != "Intercept"]:
        raise ValueError(
            f"{first_few(twice)} is both exogenous and endogenous: write it only in the bracket."
        )
    if twice := [term for term in spec.endogenous if term in spec.excluded]:
        raise ValueError(f"{first_few(twice)} is endogenous, so it cannot be an instrument.")
    needed, given = spec.endogenous.shape[1], spec.excluded.shape[1]
    if needed == 0:
        raise ValueError(f"The bracket names no endogenous regressor. Write it as in {_FORM}.")
    if given < needed:
        raise ValueError(
            f"Too few instruments: {needed} endogenous ({first_few(spec.endogenous)}) but "
            f"{given} excluded from the equation ({first_few(spec.excluded) or 'none'}). Each "
            "endogenous regressor needs an instrument that is not itself a regressor."
        )


def _check_variation(spec: Specification) -> None:
    if spec.regressors.shape[1] == 0:
        raise ValueError("The formula has no terms, not even an intercept.")
    everything = pd.concat([spec.instruments, spec.endogenous], axis=1)
    if len(everything) < everything.shape[1] + 2:
        raise ValueError(
            f"There are {everything.shape[1]} regressors and instruments but only "
            f"{len(everything)} rows to estimate them from."
        )
    for columns in (spec.regressors, spec.instruments):
        check_rank(columns.to_numpy(), list(columns))
    try:
        check_rank(everything.to_numpy(), list(everything))
    except ValueError as error:
        raise ValueError(
            f"The first stage fits exactly, so it has no error to model. {error} A regressor "
            "that is a function of the instruments is exogenous."
        ) from None
    y = spec.response.to_numpy()
    if np.linalg.norm(residuals(y, everything.to_numpy())) <= 1e-11 * np.linalg.norm(y):
        raise ValueError(
            f"The response {spec.response.name!r} is constant, or an exact function of the "
            "regressors and instruments."
        )


def _warn_if_leaked(endogenous: str, others: str, table: pd.DataFrame) -> None:
    """Warn of ``I(x**2) + [x ~ z]``, where a function of x is taken to be exogenous."""

    def columns(text: str) -> set[str]:
        return {str(name) for name in Formula(tidy(text)).required_variables} & set(table.columns)

    trusted = columns(others)
    for part in split_sum(endogenous):
        if (used := columns(part)) and used <= trusted:
            warnings.warn(
                f"{part!r} is endogenous, but every column in it ({first_few(sorted(used))}) is "
                "also in an exogenous term or an instrument. A square or an interaction of an "
                "endogenous regressor is endogenous too: move it into the bracket.",
                UserWarning,
                stacklevel=4,
            )


def _warn_if_weak(spec: Specification) -> None:
    parts = (spec.endogenous, spec.exogenous, spec.excluded)
    statistics = first_stage_f(*(part.to_numpy() for part in parts)).conditional
    weak = [
        f"{term!r} has a first-stage F of {value:.2f}"
        for term, value in zip(spec.endogenous, statistics, strict=True)
        if value < WEAK_F
    ]
    if weak:
        given = " given the other endogenous regressors" if len(statistics) > 1 else ""
        warnings.warn(
            f"The instruments are weak: {', '.join(weak)}{given}, below {WEAK_F:g}. The posterior "
            "is then wide, and its tails depend on the priors.",
            UserWarning,
            stacklevel=4,
        )


def specify(
    formula: str, data: pd.DataFrame, weights: Any, unit: Any, options: Options
) -> Specification:
    """Return the checked columns and neighbours, or raise an error that names the cause."""
    left, right = split_formula(formula)
    exogenous_text, endogenous_text, excluded_text = split_bracket(right)
    table = read_table(data)
    layout = read_layout(table, unit)
    response = read_response(left, table)
    if len(response.terms) != 1:
        raise ValueError(f"This model has one response, not {first_few(response.terms)}.")
    exogenous = _columns(exogenous_text, table)
    parts = [
        _added(exogenous_text, text, exogenous, table) for text in (endogenous_text, excluded_text)
    ]
    graph = None
    if weights is not None:
        graph = read_adjacency(symmetric_weights(read_weights(weights, layout)))

    def by_unit(columns: Any) -> Any:
        return columns.iloc[layout.row_order].set_axis(layout.units)

    spec = Specification(
        options,
        by_unit(pd.Series(response.matrix[:, 0], name=response.terms[0])),
        by_unit(exogenous),
        by_unit(parts[0]),
        by_unit(parts[1]),
        graph,
    )
    if endogenous_text:
        _check_roles(spec, _columns(endogenous_text, table).columns)
    _check_variation(spec)
    if endogenous_text:
        _warn_if_leaked(endogenous_text, f"{exogenous_text} + {excluded_text}", table)
        _warn_if_weak(spec)
    return spec
