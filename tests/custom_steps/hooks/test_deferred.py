"""A deferred graph is the real one to everything that evaluates, differentiates or reads it."""

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pytensor.compile import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from econzoo.custom_steps.hooks.deferred import Deferred, deferred, expand
from support import iv, panel

X = pt.dvector("x")
AT = np.array([0.3, -1.2, 2.0])


def parts(x, total, index):
    """The second result derives from the first, as the second input does."""
    first = pt.sin(x[index]) * total
    return first, (first**2).sum() + pt.exp(x).sum()


def both():
    given = X, (X**2).sum(), pt.as_tensor([2, 0])
    return deferred(parts, *given, ndim=(1, 0)), parts(*given)


def value(output, mode="FAST_COMPILE"):
    return pytensor.function([X], output, mode=mode)(AT)


@pytest.mark.parametrize(
    "cost", [lambda a, b: a.sum(), lambda a, b: b, lambda a, b: b * a[0]], ids=["one", "two", "all"]
)
def test_values_and_two_derivatives(cost):
    found = []
    for results in both():
        total = cost(*results)
        gradient = pt.grad(total, X)
        found.append(np.hstack(value([total, gradient, pt.grad(gradient[0], X)])))
    np.testing.assert_allclose(*found)


def test_it_runs_without_rewrites_and_after_pickling():
    (_, ours), (_, theirs) = both()
    np.testing.assert_allclose(value(pt.grad(ours, X), Mode("py", None)), value(pt.grad(theirs, X)))
    x, copy = cloudpickle.loads(cloudpickle.dumps((X, ours)))
    assert copy.eval({x: AT}, mode="FAST_COMPILE") == pytest.approx(value(theirs))


def test_it_vectorises():
    rows = pt.stack([X, 2 * X])
    ours, theirs = (vectorize_graph(results[1], {X: rows}) for results in both())
    np.testing.assert_allclose(value(ours), value(theirs))


def test_expanding_keeps_the_inputs_and_the_original():
    (_, ours), (_, theirs) = both()
    nested = 2 * deferred(lambda total: deferred(pt.log, total, ndim=0), ours, ndim=0)
    [plain] = expand([nested])
    kinds = [{type(node.op) for node in toposort([graph])} for graph in (nested, plain)]
    assert [Deferred in found for found in kinds] == [True, False]
    assert value(plain) == pytest.approx(2 * np.log(value(theirs)))


@pytest.mark.parametrize("family", [iv, panel])
def test_choosing_a_fused_step_builds_no_density(family, monkeypatch):
    model = family.tiny_model()
    monkeypatch.setattr(Deferred, "graph", lambda *_: pytest.fail("a deferred part was built"))
    [chosen] = assign_step_methods(model)[1]
    assert chosen.__name__.endswith("Gibbs")
