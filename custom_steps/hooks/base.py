"""The base of every step here: one life cycle for a chain, on PyMC 5 and 6 alike."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

Point = dict[str, np.ndarray]
Stats = dict[str, Any]


class ChainStep(BlockedStep):
    """A step whose whole state is rebuilt at the start of every chain.

    PyMC hands one instance to all chains, in turn or in copies. A subclass keeps nothing
    between chains except what :meth:`reset_chain` sets, so that a seed gives the same draws
    for any ``cores``. It calls :meth:`reset_chain` itself at the end of its ``__init__``.

    Attributes
    ----------
    rng : numpy.random.Generator
        This chain's generator.
    tune : bool
        Whether the chain is warming up.
    shown_stat : str or None
        The statistic that the progress bar shows as "Accept".
    """

    _state_class = StepMethodState
    default_blocked = True
    shown_stat: ClassVar[str | None] = None

    def __init__(self, vars: Any = None, model: pm.Model | None = None, rng: Any = None) -> None:
        self.model = pm.modelcontext(model)
        if vars is None:
            vars = self.model.value_vars
        self.vars = get_value_vars_from_user_vars(vars, self.model)
        self.rng = get_random_generator(rng)
        self.tune = True

    def reset_chain(self) -> None:
        """Forget all that an earlier chain learned."""

    def set_rng(self, rng: Any) -> None:
        """Begin a chain (the hook of PyMC 5)."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain (the hook of PyMC 6)."""
        self.set_rng(rng)

    def __reduce__(self) -> tuple[Any, ...]:
        # PyMC's own recipe runs __new__ again, which inspects the model.
        return _blank, (type(self),), self.__dict__

    @classmethod
    def _progressbar_config(cls, n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        if cls.shown_stat is None:
            return [], {}
        column = TextColumn("{task.fields[accept_share]:0.2f}", table_column=Column("Accept"))
        return [column], {"accept_share": [0.0] * n_chains}

    @classmethod
    def _make_progressbar_update_functions(cls) -> Sequence[Callable[[Stats], Stats]]:
        name = cls.shown_stat
        return (lambda stats: {} if name is None else {"accept_share": stats[name]},)


def _blank(cls: type) -> Any:
    return object.__new__(cls)


def register_step(step_class: type) -> None:
    """Let plain ``pm.sample`` consider a step. Its ``competence`` must refuse others' variables."""
    if step_class not in STEP_METHODS:
        STEP_METHODS.append(step_class)
