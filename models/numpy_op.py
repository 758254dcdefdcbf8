"""A base for graph operations that are written in NumPy and SciPy."""

import warnings
from typing import Any

from pytensor.graph import Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify


class NumpyOp(Op):
    """An Op that has only ``perform``, on purpose. Subclasses define ``pullback`` for gradients."""

    __props__: tuple[str, ...] = ()

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3

        def L_op(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
            if not hasattr(self, "pullback"):
                raise NotImplementedError(f"{self} has no gradient.")
            return self.pullback(inputs, outputs, cotangents)


@numba_funcify.register(NumpyOp)
def _call_perform(op: NumpyOp, node: Any, **kwargs: Any) -> Any:
    # PyTensor warns of the call back into Python, which the user can do nothing about.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return generate_fallback_impl(op, node)
