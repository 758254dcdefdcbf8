"""Checks on the arguments of public functions, so that one fault has one message everywhere."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Raise unless the argument ``name`` is one of ``choices``."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {allowed}, not {value!r}.")


def check_flag(name: str, value: Any) -> None:
    """Raise unless the argument ``name`` is true or false; the text "False" would be true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless the argument ``name`` is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: Any) -> None:
    """Raise unless the argument ``name`` lies strictly between 0 and 1."""
    if not (isinstance(value, Real | np.ndarray) and 0 < float(value) < 1):
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")
