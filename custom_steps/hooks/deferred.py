"""Parts of a graph that are built only if it is compiled.

To choose its steps, ``pm.sample`` builds a model's log density and gradient, and for a fused step
then throws both away. That can take longer than the sampling. A deferred part is one node, and so
is its gradient. The first rewrite of any compilation puts the real graph in its place.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, FunctionGraph, Op
from pytensor.graph.replace import _vectorize_node, vectorize_graph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import toposort


class PullbackOp(Op):
    """An Op whose gradient is its ``pullback``, on PyTensor 2 as well as 3."""

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
            if not hasattr(self, "pullback"):
                raise NotImplementedError(f"{self} has no gradient.")
            return self.pullback(inputs, outputs, cotangents)


class Deferred(PullbackOp):
    """Stands for ``build(*inputs)``, whose results have the given types."""

    def __init__(self, build: Callable[..., Any], types: Sequence[Any]) -> None:
        self.build, self.types = build, list(types)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [kind() for kind in self.types])

    def graph(self, inputs: Sequence[Any]) -> list[Any]:
        """The real results."""
        built = self.build(*inputs)
        results = built if isinstance(built, list | tuple) else [built]
        return [
            kind.filter_variable(pt.as_tensor_variable(result).astype(kind.dtype))
            for kind, result in zip(self.types, results, strict=True)
        ]

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        # Reached only in a mode without rewrites.
        results = expand(self.graph([pt.constant(value) for value in inputs]))
        values = pytensor.function([], results, mode="FAST_COMPILE")()
        for output, value in zip(outputs, values, strict=True):
            output[0] = value

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[_moves(variable)] * len(self.types) for variable in node.inputs]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        moving = [i for i, variable in enumerate(inputs) if _moves(variable)]
        used = [i for i, g in enumerate(cotangents) if not isinstance(g.type, DisconnectedType)]
        op = Deferred(partial(_pull_back, self, moving, used), [inputs[i].type for i in moving])
        found = op(*inputs, *(cotangents[i] for i in used), return_list=True)
        gradients = dict(zip(moving, found, strict=True))
        return [gradients.get(i, DisconnectedType()()) for i in range(len(inputs))]


def _moves(variable: Any) -> bool:
    return not isinstance(variable, Constant) and variable.dtype.startswith("float")


def _pull_back(op: Deferred, moving: list[int], used: list[int], *given: Any) -> list[Any]:
    inputs, cotangents = given[: -len(used)], given[-len(used) :]
    # One input, or one result, may derive from another: copies keep their derivatives apart.
    copies = [v.copy() if i in moving else v for i, v in enumerate(inputs)]
    results = op.graph(copies)
    known = {
        results[i].copy(): results[i].type.filter_variable(cotangent)
        for i, cotangent in zip(used, cotangents, strict=True)
    }
    wanted = [copies[i] for i in moving]
    return pt.grad(None, wanted, known_grads=known, disconnected_inputs="ignore")


def deferred(build: Callable[..., Any], *inputs: Any, ndim: int | Sequence[int]) -> Any:
    """Stand in for ``build(*inputs)``, a float tensor with ``ndim`` dimensions.

    ``build`` may hold NumPy arrays, but must take every tensor as an argument. If it returns
    several results, ``ndim`` has a number for each.
    """
    ranks = [ndim] if isinstance(ndim, int) else ndim
    types = [pt.TensorType("float64", (None,) * rank) for rank in ranks]
    return Deferred(build, types)(*(pt.as_tensor_variable(value) for value in inputs))


def expand(outputs: Sequence[Any]) -> list[Any]:
    """The same graph with its deferred parts built, for code that reads it. Changes nothing."""
    new: dict[Any, Any] = {}
    for node in toposort(outputs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, Deferred):
            new.update(zip(node.outputs, expand(node.op.graph(inputs)), strict=True))
        elif not new.keys().isdisjoint(node.inputs):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [new.get(variable, variable) for variable in outputs]


@_vectorize_node.register(Deferred)
def _vectorize(op: Deferred, node: Apply, *batched: Any) -> list[Any]:
    pairs = list(zip(node.inputs, batched, strict=True))
    core = [new if new.ndim == old.ndim else old.type() for old, new in pairs]
    wider = {old: new for old, new in zip(core, batched, strict=True) if old is not new}
    results = expand(op.graph(core))
    return vectorize_graph(results, wider) if wider else results


class _Expand(GraphRewriter):
    def apply(self, fgraph: FunctionGraph) -> None:
        while nodes := [node for node in fgraph.toposort() if isinstance(node.op, Deferred)]:
            for node in nodes:
                pairs = zip(node.outputs, node.op.graph(node.inputs), strict=True)
                fgraph.replace_all(pairs, reason="deferred")


optdb.register("econzoo_deferred", _Expand(), "fast_run", "fast_compile", position=-2)
