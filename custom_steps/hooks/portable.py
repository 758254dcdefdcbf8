"""Keeping a model's densities through a pickle, as on the way to another process."""

from typing import Any

import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logcdf, _logprob

_DISPATCHERS = (_logprob, _logcdf, _support_point, _change_dist_size, _default_transform)


class Densities:
    """Pickled beside a model, this registers its ``pm.CustomDist`` classes where it is loaded.

    PyMC makes such a class on the fly, and registers its density only in that process.
    """

    def __init__(self, model: pm.Model) -> None:
        custom = (CustomDistRV, CustomSymbolicDistRV)
        kinds = {type(rv.owner.op) for rv in model.basic_RVs if isinstance(rv.owner.op, custom)}
        self._methods = [
            (position, kind, dispatcher.registry[kind])
            for position, dispatcher in enumerate(_DISPATCHERS)
            for kind in kinds
            if kind in dispatcher.registry
        ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for position, kind, method in self._methods:
            if kind not in _DISPATCHERS[position].registry:
                _DISPATCHERS[position].register(kind, method)
