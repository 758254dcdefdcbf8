"""Read and check the formula, the table and the weights of an IV model."""

import warnings
from dataclasses import dataclass
from functools import cached_property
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
from econzoo.models.iv.strength import WEAK_F, first_stage_f, moran_z, residuals
from econzoo.numerics.adjacency import Adjacency, read_adjacency, symmetric_weights

Form = Literal["structural", "reduced"]

_FORM = "'y ~ w + [x1 + x2 ~ z1 + z2]'"
_EXACT = 1e-9
# Moran's z beyond which a column counts as smooth on the map.
_SMOOTH = 3.0


@dataclass(frozen=True)
class Options:
    """The factory's choices of model."""

    form: Form
    spatial_first_stage: bool

    def __post_init__(self) -> None:
        check_options(self)
        if self.spatial_first_stage and self.form == "reduced":
            raise ValueError('spatial_first_stage=True is for form="structural".')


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

    @cached_property
    def modelled(self) -> tuple[int, ...]:
        """The endogenous regressors that do not follow from the instruments and earlier ones."""
        known, kept = self.instruments.to_numpy(), []
        for j, column in enumerate(self.endogenous.to_numpy().T):
            if not _follows(column, known):
                known = np.c_[known, column]
                kept.append(j)
        return tuple(kept)

    @property
    def staged(self) -> pd.DataFrame:
        """The endogenous regressors that have a first stage."""
        return self.endogenous.iloc[:, list(self.modelled)]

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


def _follows(column: np.ndarray, known: np.ndarray) -> bool:
    return bool(np.linalg.norm(residuals(column, known)) < _EXACT * np.linalg.norm(column))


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
    for term, column in spec.endogenous.items():
        if _follows(column.to_numpy(), spec.instruments.to_numpy()):
            raise ValueError(
                f"The first stage fits exactly, so it has no error to model: {term!r} is a "
                "function of the instruments alone, and so exogenous. Write it outside the bracket."
            )
    y, everything = spec.response.to_numpy(), pd.concat([spec.instruments, spec.staged], axis=1)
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


def _warn_if_smooth(spec: Specification) -> None:
    if spec.graph is None or spec.options.spatial_first_stage:
        return
    exogenous = spec.exogenous.to_numpy()
    errors = residuals(spec.staged.to_numpy(), spec.instruments.to_numpy())
    fitted = residuals(spec.staged.to_numpy() - errors, exogenous)
    if (
        smooth := np.minimum(*(moran_z(part, spec.graph) for part in (errors, fitted))) > _SMOOTH
    ).any():
        warnings.warn(
            f"What the instruments explain of {first_few(spec.staged.columns[smooth])}, and what "
            "they leave, are both smooth on the map, so the intervals may be far too narrow. Pass "
            "spatial_first_stage=True.",
            UserWarning,
            stacklevel=4,
        )


def specify(
    formula: str, data: pd.DataFrame, weights: Any, unit: Any, options: Options
) -> Specification:
    """Return the checked columns and neighbours, or raise an error that names the cause."""
    left, right = split_formula(formula)
    exogenous_text, endogenous_text, excluded_text = split_bracket(right)
    if options.spatial_first_stage and (weights is None or not endogenous_text):
        raise ValueError(f"spatial_first_stage=True needs weights, and a bracket as in {_FORM}.")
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
        _warn_if_smooth(spec)
    return spec
