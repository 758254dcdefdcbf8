"""A test of stability that gradients pass by.

PyTensor cannot differentiate complex eigenvalues, and nutpie rewrites `disconnected_grad` away
before it takes the gradient. So the test is an Op of its own.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.link.numba.dispatch import numba_funcify

from econzoo.custom_steps.hooks.numpy_op import NumpyOp
from econzoo.numerics.compiling import kernel


def _all_stable(matrices: np.ndarray) -> np.ndarray:
    stable = np.zeros(len(matrices), dtype=np.bool_)
    for k in range(len(matrices)):
        if np.isfinite(matrices[k]).all():
            stable[k] = np.abs(np.linalg.eigvals(matrices[k].astype(np.complex128))).max() < 1
    return stable


class IsStable(NumpyOp):
    """Whether all eigenvalues lie inside the unit circle, for each of a stack of matrices."""

    def make_node(self, matrices: Any) -> Apply:
        return Apply(self, [matrices], [pt.tensor(dtype="bool", shape=matrices.type.shape[:1])])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = _all_stable(inputs[0])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [DisconnectedType()()]


@numba_funcify.register(IsStable)
def _compiled(op: IsStable, **_: Any) -> Any:
    return kernel(_all_stable)


def is_stable(matrices: Any) -> Any:
    """`IsStable` for a matrix with any leading dimensions."""
    stack = matrices.reshape((-1, matrices.shape[-2], matrices.shape[-1]))
    stable = IsStable()(stack)
    return stable[0] if matrices.ndim == 2 else stable.reshape(tuple(matrices.shape)[:-2])
