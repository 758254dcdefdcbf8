"""One log density for the joint, and another for leave-one-out cross-validation.

With a latent value per observation, or observations that depend on each other, the terms that
add up to the joint density are of no use to ``az.loo``. But PyMC takes both ``model.logp()`` and
``pm.compute_log_likelihood`` from the observed variable's one ``logp``. They differ in one way:
only the second compiles the terms themselves as an output.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.graph.fg import Output
from pytensor.graph.rewriting.basic import GraphRewriter

from econzoo.custom_steps.hooks.deferred import PullbackOp


class Pointwise(PullbackOp):
    """Its first input, unless it is itself an output of the compiled function."""

    __props__ = ()

    def make_node(self, joint: Any, held_out: Any) -> Apply:
        return Apply(self, [joint, joint.type.filter_variable(held_out)], [joint.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = inputs[0].copy()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [cotangents[0], DisconnectedType()()]


class _ResolvePointwise(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        nodes = [node for node in fgraph.apply_nodes if isinstance(node.op, Pointwise)]
        for node in nodes:
            for client, index in list(fgraph.clients.get(node.outputs[0], ())):
                is_output = isinstance(client.op, Output)
                fgraph.change_node_input(client, index, node.inputs[is_output], reason="pointwise")


# Ahead of the rewrites that could turn a sum over one term into an output.
optdb.register("econzoo_pointwise", _ResolvePointwise(), "fast_run", "fast_compile", position=-1)


def pointwise(joint: Any, held_out: Any) -> Any:
    """The value that an observed variable's ``logp`` should return, as its very last operation.

    Parameters
    ----------
    joint : tensor
        Terms whose sum is the variable's log density. Sums and gradients see only these.
    held_out : tensor
        Of the same shape: the log density of each observation given the others, with its own
        latent values integrated out. ``pm.compute_log_likelihood`` sees these.
    """
    return Pointwise()(pt.as_tensor_variable(joint), pt.as_tensor_variable(held_out))
