"""How often ``check`` raises an alarm, and how well ``sandwich`` covers.

A model's module, ``benchmarks/checks/<model>.py``, defines ``WORLDS``, a list of :class:`World`,
and if the model has a sandwich, ``sandwich(fits)``, which prints its figures.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class World(NamedTuple):
    """``fit(seed)`` draws data and samples them. ``alarm`` names the check that should fail.

    It is None where the model is right, and no check should.
    """

    name: str
    fit: Callable[[int], Any]
    alarm: str | None = None
