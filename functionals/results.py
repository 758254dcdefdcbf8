"""Reading what ``pm.sample`` returned, whether an ``InferenceData`` or a ``DataTree``."""

import json
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from econzoo.data.arguments import check_count
from econzoo.data.labels import first_few
from econzoo.data.stored import (
    FINGERPRINTS,
    FORMAT_VARIABLE,
    FORMAT_VERSION,
    ORDER_PREFIX,
    SETTINGS_DIM,
    SPARSE_PARTS,
    fingerprint,
)


def read_group(idata: Any, name: str) -> xr.Dataset | None:
    """One group of a sampling result as a Dataset, or None if it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if not callable(getattr(idata, "groups", None)):
        raise TypeError(
            f"Expected the result of pm.sample (or of az.from_netcdf), not {type(idata).__name__}."
        )
    return idata[name] if name in idata.groups() else None


def thin(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """At most ``draws`` evenly spaced draws of each chain; all of them for None."""
    if draws is None:
        return posterior
    check_count("draws", draws)
    stored = posterior.sizes["draw"]
    kept = min(int(draws), stored)
    return posterior.isel(draw=np.arange(kept) * stored // kept)


@dataclass(frozen=True)
class Result:
    """The parts of a sampling result that functionals use.

    ``result[name]`` is a variable's draws, with ``chain`` and ``draw`` first.
    """

    posterior: xr.Dataset
    constants: xr.Dataset
    observed: xr.Dataset
    settings: dict[str, Any]

    def __contains__(self, name: str) -> bool:
        return name in self.posterior.data_vars or name in self.constants.data_vars

    def __getitem__(self, name: str) -> xr.DataArray:
        if name in self.posterior.data_vars:
            return self.posterior[name].transpose("chain", "draw", ...)
        for fixed in (self.constants, self.observed):
            if name in fixed.data_vars:  # set by pm.do or pm.observe
                value = fixed[name]
                value = value.squeeze([d for d in value.dims if d == f"{name}_dim_0"], drop=True)
                draws = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")}
                return value.expand_dims(draws)
        raise ValueError(
            f"This result has no draws of {name!r}. If pm.sample was given var_names, add it there."
        )

    def sparse(self, name: str, size: int) -> sparse.csr_array:
        """A square matrix that the factory stored with ``store_sparse``."""
        rows, columns, values = (self.constants[f"{name}_{p}"].to_numpy() for p in SPARSE_PARTS)
        return sparse.csr_array((values, (rows, columns)), shape=(size, size))


def _check_whole(posterior: xr.Dataset, constants: xr.Dataset, sizes: dict[str, int]) -> None:
    for dim, size in sizes.items():
        if ORDER_PREFIX + dim not in constants:  # pruned by pm.do
            continue
        whole = np.array_equal(constants[ORDER_PREFIX + dim], np.arange(size))
        if not whole or (
            dim in posterior.coords and not np.array_equal(posterior[dim], constants[dim])
        ):
            raise ValueError(
                f"This result was cut or reordered along {dim!r}, and no longer matches its "
                "model. Pass the whole result, and select from what comes back."
            )


def _warn_if_overwritten(idata: Any, constants: xr.Dataset, built: dict[str, float]) -> None:
    """PyMC 6 replaces constant_data with the model's present data when it extends a result."""
    if all(read_group(idata, f"{kind}_predictive") is None for kind in ("posterior", "prior")):
        return
    stored = {name: fingerprint(constants[name]) for name in built if name in constants}
    if changed := [name for name in stored if not math.isclose(stored[name], built[name])]:
        warnings.warn(
            f"The result's {first_few(changed)} differ from what the factory was given. If "
            "pm.set_data came after pm.sample, predictive sampling has overwritten the data of the "
            "fit, and these figures are wrong: predict with predictions=True instead.",
            stacklevel=4,
        )


def read_result(idata: Any, factory: str, draws: int | None = None) -> Result:
    """Check that ``idata`` came from the named factory, and open it.

    Parameters
    ----------
    idata : InferenceData or DataTree
    factory : str
        The name that the factory gave to ``stamp``, such as ``"spatial_frontier"``.
    draws : int, optional
        Keep this many evenly spaced draws of each chain.
    """
    constants = read_group(idata, "constant_data")
    if constants is None or FORMAT_VARIABLE not in constants:
        raise ValueError(
            f"This needs the result of sampling models.{factory}, with its constant_data group. "
            "The result given does not say which econzoo model made it."
        )
    version = int(constants[FORMAT_VARIABLE].to_numpy().item())
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result is in format {version}, and this econzoo reads up to format "
            f"{FORMAT_VERSION}. Upgrade econzoo."
        )
    settings = json.loads(str(constants[SETTINGS_DIM].to_numpy().item()))
    if settings["model"] != factory:
        raise ValueError(
            f"This needs the result of models.{factory}, but was given that of "
            f"models.{settings['model']}."
        )
    posterior = read_group(idata, "posterior")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("This result has no posterior with chain and draw: run pm.sample first.")
    _check_whole(posterior, constants, settings["dim_sizes"])
    _warn_if_overwritten(idata, constants, settings.get(FINGERPRINTS, {}))
    observed = read_group(idata, "observed_data")
    observed = xr.Dataset() if observed is None else observed
    return Result(thin(posterior, draws), constants, observed, settings)
