"""A base for graph operations that are written in NumPy and SciPy."""

import warnings
from typing import Any

from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from econzoo.custom_steps.hooks.deferred import PullbackOp


class NumpyOp(PullbackOp):
    """An Op that has only ``perform``, on purpose. Subclasses define ``pullback`` for gradients."""

    __props__: tuple[str, ...] = ()


@numba_funcify.register(NumpyOp)
def _call_perform(op: NumpyOp, node: Any, **kwargs: Any) -> Any:
    # PyTensor warns of the call back into Python, which the user can do nothing about.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return generate_fallback_impl(op, node)
