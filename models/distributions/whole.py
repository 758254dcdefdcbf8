"""The base of random variables that are drawn whole, by a NumPy function."""

import warnings
from typing import Any

from pytensor.tensor.random.op import RandomVariable


def drawn_in_python(name: str) -> str:
    """Silence PyTensor's warning for the random variables whose names begin so; returns ``name``.

    Each draw is one call on whole arrays, so leaving compiled code for it costs nothing.
    """
    warnings.filterwarnings("ignore", f"Numba will use object mode to run {name}", UserWarning)
    return name


drawn_in_python("econzoo_")


class WholeRV(RandomVariable):
    """A multivariate random variable without batch dimensions, named ``econzoo_...``."""

    def make_node(self, rng: Any, size: Any, *parameters: Any) -> Any:
        node = super().make_node(rng, size, *parameters)
        if self.batch_ndim(node):
            raise ValueError(
                f"{self._print_name[0]} is one variable with {self.ndim_supp} dimension(s): "
                "neither its parameters nor its shape may have more."
            )
        return node
