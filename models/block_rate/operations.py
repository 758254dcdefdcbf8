"""The kernels as operations in a PyTensor graph."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented, undefined_grad
from pytensor.graph import Apply

from econzoo.custom_steps.block_rate.kernels import likelihood
from econzoo.custom_steps.block_rate.kernels.budgets import build_budget, separability
from econzoo.custom_steps.block_rate.kernels.households import draw_tastes
from econzoo.custom_steps.hooks.numpy_op import NumpyOp
from econzoo.data.tariff_table import TariffTable


def _writable(array: Any) -> np.ndarray:
    """The one kind of array that the kernels are compiled for."""
    return np.require(array, np.float64, ["C", "W"])


class _KernelOp(NumpyOp):
    """An operation with one float output, computed by :meth:`compute`.

    One call covers all households, so the detour through Python is cheap, and it reuses the cached
    kernels where linking them into each graph would compile them again.
    """

    ndim: ClassVar[int]

    def compute(self, *inputs: Any) -> np.ndarray:
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype="float64", shape=(None,) * self.ndim)
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [output])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = self.compute(*inputs)

    def cotangents(self, inputs: list[Any], output: Any, cotangent: Any) -> list[Any]:
        return [grad_not_implemented(self, k, value) for k, value in enumerate(inputs)]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return self.cotangents(inputs, outputs[0], cotangents[0])


class Budget(_KernelOp):
    """The households' budgets, from the three arrays of a TariffTable, the rows and incomes."""

    __props__ = ("linear",)
    ndim = 3

    def __init__(self, linear: bool) -> None:
        self.linear = linear

    def compute(self, *inputs: Any) -> np.ndarray:
        prices, limits, fixed, rows, income = inputs
        return build_budget(TariffTable(prices, limits, fixed), rows, income, self.linear)


class Separability(_KernelOp):
    """The matrix of the duality model's constraint on the two effects, from the budgets."""

    ndim = 2

    def compute(self, *inputs: Any) -> np.ndarray:
        return separability(inputs[0])


class _ChoiceOp(_KernelOp):
    __props__ = ("method", "linear")

    def __init__(self, method: int, linear: bool) -> None:
        self.method, self.linear = method, linear

    def arguments(self, budget: Any, y: Any, mean: Any, theta: Any) -> tuple[Any, ...]:
        if not len(budget) == len(y) == len(mean):  # the kernels do not check bounds
            raise ValueError(
                f"There are {len(budget)} incomes, {len(mean)} rows of terms and {len(y)} uses."
            )
        arrays = _writable(y), _writable(mean), tuple(map(float, theta))
        return _writable(budget), self.method, self.linear, *arrays


class Scores(_ChoiceOp):
    """Each household's log density and its derivatives, from the budgets, y, mean and theta.

    Only the column of log densities can itself be differentiated.
    """

    ndim = 2

    def compute(self, *inputs: Any) -> np.ndarray:
        return likelihood.score(*self.arguments(*inputs))

    def cotangents(self, inputs: list[Any], output: Any, cotangent: Any) -> list[Any]:
        weight = cotangent[:, likelihood.LOGP]
        derivatives = undefined_grad(output)  # a second derivative is an error, not zero
        return [
            grad_not_implemented(self, 0, inputs[0]),
            weight * derivatives[:, likelihood.BY_Y],
            weight * derivatives[:, likelihood.BY_MEAN],
            (weight[:, None] * derivatives[:, likelihood.BY_PRICE : likelihood.BY_MEAN]).sum(0),
        ]


class DrawUse(_ChoiceOp):
    """New households' use before noise, from the budgets, mean, theta and a seed."""

    ndim = 1

    def compute(self, *inputs: Any) -> np.ndarray:
        budget, mean, theta, seed = inputs
        if not (np.isfinite(theta).all() and np.isfinite(mean).all()):
            return np.full(len(mean), np.nan)
        unseen = np.full(len(mean), np.nan)
        rng = np.random.default_rng(int(seed))
        return draw_tastes(rng, *self.arguments(budget, unseen, mean, theta))[1]
