"""Variables of ``pymc.dims`` as plain tensors, which are all that the other modules can read."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from econzoo.custom_steps.general.conditionals.function import free_inputs


def _has_dims(value: Any) -> bool:
    # Importing pytensor.xtensor only to test a type would warn that it is experimental.
    return hasattr(getattr(value, "type", None), "dims")


def plain(value: Any, like: Any = None) -> Any:
    """The tensor of a variable with dims, laid out to broadcast with ``like``."""
    if not _has_dims(value):
        return value
    if like is not None:
        value = value.expand_dims([dim for dim in like.dims if dim not in value.dims])
        value = value.transpose(*like.dims)
    return value.values


def plain_transform(transform: Any) -> Any:
    """PyMC's ordinary transform with the same bounds as one of ``pymc.dims``."""
    if not type(transform).__module__.startswith("pymc.dims"):
        return transform
    from pymc.dims.distributions import transforms

    if isinstance(transform, transforms.IntervalTransform):
        return IntervalTransform(lambda *_: (transform.lower, transform.upper))
    twins = {
        transforms.LogTransform: LogTransform(),
        transforms.LogOddsTransform: LogOddsTransform(),
    }
    return twins.get(type(transform), transform)


class WithoutDims:
    """Rewrites graphs in plain inputs of the same names, the same ones in every call."""

    def __init__(self) -> None:
        self._inputs: dict[Any, Any] = {}

    def __call__(self, outputs: Sequence[Any]) -> list[Any]:
        if not any(map(_has_dims, ancestors(outputs))):
            return list(outputs)
        from pytensor.xtensor import as_xtensor

        given = [variable for variable in free_inputs(list(outputs)) if _has_dims(variable)]
        for old in given:
            self._inputs.setdefault(old, pt.tensor(old.name, dtype=old.dtype, shape=old.type.shape))
        labelled = {old: as_xtensor(self._inputs[old], dims=old.dims) for old in given}
        graphs = clone_replace([plain(output) for output in outputs], labelled)
        return list(rewrite_graph(graphs, include=("lower_xtensor",)))
