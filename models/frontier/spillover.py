"""u = (I - rho W)^-1 e in the graph, without a dense array."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from scipy import sparse

from econzoo.custom_steps.hooks.numpy_op import NumpyOp
from econzoo.numerics.spillovers.factors import new_factors
from econzoo.numerics.spillovers.pattern import analyse
from econzoo.numerics.spillovers.solver import solve

T = TypeVar("T")


def kept_by_links(study: Callable[[sparse.csr_array], T]) -> Callable[..., T]:
    """``study`` as a function of W's size and links, kept by value since data may be reset."""

    @lru_cache(maxsize=2)
    def remembered(size: int, rows: bytes, columns: bytes, values: bytes) -> T:
        ends = np.frombuffer(rows, np.int32), np.frombuffer(columns, np.int32)
        return study(sparse.csr_array((np.frombuffer(values), ends), shape=(size, size)))

    def of_links(size: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> T:
        ends = (end.astype(np.int32, copy=False).tobytes() for end in (rows, columns))
        return remembered(size, *ends, values.tobytes())

    return of_links


pattern_of = kept_by_links(analyse)


class Spill(NumpyOp):
    """Solve with I - rho W, or with its transpose, for each column of a (unit, slot) matrix."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        rho, own, *links = map(pt.as_tensor_variable, inputs)
        return Apply(self, [rho, own, *links], [own.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        rho, own, *links = inputs
        pattern = pattern_of(len(own), *links)
        outputs[0][0] = solve(pattern, new_factors(pattern), rho, own, self.transposed)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False], [False], [False]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        rho, _, rows, columns, values = inputs
        adjoint = Spill(not self.transposed)(rho, cotangents[0], rows, columns, values)
        origins, targets = (columns, rows) if self.transposed else (rows, columns)
        by_rho = (values[:, None] * adjoint[origins] * outputs[0][targets]).sum()
        return [by_rho, adjoint, *(DisconnectedType()() for _ in range(3))]
