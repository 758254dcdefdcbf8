"""Reading what ``pm.sample`` returned, whether an ``InferenceData`` or a ``DataTree``."""

import importlib
import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import xarray as xr

from econzoo.data.arguments import check_count
from econzoo.data.labels import first_few
from econzoo.data.stored import PACKAGES
from econzoo.equations.migrate import UPGRADES, Old, old_stamp
from econzoo.equations.spec import (
    FORMAT_VARIABLE,
    FORMAT_VERSION,
    ORDER_PREFIX,
    RECORD_DIM,
    Lacking,
    Role,
    Spec,
    Stamp,
    decode,
    fingerprint,
)

S = TypeVar("S", bound=Spec)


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
class Result(Generic[S]):
    """The parts of a sampling result that functionals use.

    ``result[name]`` is a variable's draws, with ``chain`` and ``draw`` first.
    """

    posterior: xr.Dataset
    constants: xr.Dataset
    observed: xr.Dataset
    spec: S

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
        raise Lacking(
            f"This result has no draws of {name!r}. If pm.sample was given var_names, add it there."
        )

    @property
    def count(self) -> int:
        """The number of draws, in all chains."""
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def flat(self, name: str) -> np.ndarray:
        """A variable's draws along one axis, which counts through the chains."""
        values = self[name].to_numpy()
        return values.reshape(self.count, *values.shape[2:])


def _check_intact(idata: Any, posterior: xr.Dataset, constants: xr.Dataset, stamp: Stamp) -> None:
    """Refuse a result whose draws or data are no longer those of the factory's model."""
    for dim, size in stamp.dim_sizes.items():
        if ORDER_PREFIX + dim not in constants:  # pruned by pm.do
            continue
        moved = dim in posterior.coords and not np.array_equal(posterior[dim], constants[dim])
        if moved or not np.array_equal(constants[ORDER_PREFIX + dim], np.arange(size)):
            raise ValueError(
                f"This result was cut or reordered along {dim!r}, and no longer matches its "
                "model. Pass the whole result, and select from what comes back."
            )
    built = stamp.fingerprints
    if replaced := [name for name in built if name in posterior]:
        raise ValueError(
            f"This model was edited: pm.do made {first_few(replaced)} depend on other variables, "
            "and econzoo's functionals read only the factory's equations. ArviZ, report and "
            "pm.sample_posterior_predictive follow the edit."
        )
    # PyMC 6 replaces constant_data with the model's present data when it extends a result.
    if all(read_group(idata, f"{kind}_predictive") is None for kind in ("posterior", "prior")):
        return
    stored = {name: fingerprint(constants[name]) for name in built if name in constants}
    if changed := [name for name in stored if not math.isclose(stored[name], built[name])]:
        message = (
            f"The result's {first_few(changed)} differ from what the factory was given. If "
            "pm.set_data came after pm.sample, predictive sampling has overwritten the data of the "
            "fit: sample again, and predict with predictions=True."
        )
        # These are our own steps' statistics, and they sample only the factory's data.
        if {*(read_group(idata, "sample_stats") or [None])} <= {"acceptance_rate", "diverging"}:
            raise ValueError(message)
        warnings.warn(message, stacklevel=4)


@contextmanager
def _reading_the_record() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        why = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"This result's record of its model, {RECORD_DIM!r} in constant_data, is damaged: "
            f"{why}. Open an untouched copy, or fit the model again."
        ) from error


def _read_json(idata: Any) -> tuple[int, dict[str, Any]] | None:
    """The format and the JSON of a result; None for draws that no factory of ours made."""
    bare = isinstance(idata, np.ndarray | xr.DataArray | xr.Dataset)
    constants = None if bare else read_group(idata, "constant_data")
    if constants is None or FORMAT_VARIABLE not in constants:
        return None
    with _reading_the_record():
        if (version := int(constants[FORMAT_VARIABLE].item())) <= FORMAT_VERSION:
            record = json.loads(str(constants[RECORD_DIM].item()))
            return version, record | {"model": str(record["model"])}
    raise ValueError(
        f"This result is in format {version}, and this econzoo reads up to format "
        f"{FORMAT_VERSION}. Upgrade econzoo."
    )


def _read_stamp(version: int, record: dict[str, Any], kind: type[Spec]) -> Stamp:
    with _reading_the_record():
        stamp = old_stamp(record, kind) if version < FORMAT_VERSION else record
        return msgspec.convert(stamp, Stamp, from_attributes=True)


def spec_class(idata: Any) -> type[Spec] | None:
    """The Spec of the model that made a result; None for any other draws."""
    if (found := _read_json(idata)) is None:
        return None
    if (factory := found[1]["model"]) not in PACKAGES:
        raise ValueError(f"This econzoo has no model {factory!r}. Upgrade econzoo.")
    importlib.import_module(f"econzoo.equations.{PACKAGES[factory]}.spec")
    return next(kind for kind in Spec.__subclasses__() if kind.factory == factory)


def read_roles(idata: Any, draws: xr.Dataset) -> dict[str, Role]:
    """The role of each variable in ``draws``. All are parameters, unless a model of ours says."""
    dims = {str(name): draws[name].dims for name in draws.data_vars}
    if (found := _read_json(idata)) is None or (kind := spec_class(idata)) is None:
        return dict.fromkeys(dims, "parameter")
    return _read_stamp(*found, kind).roles_of(dims)


def read_result(idata: Any, kind: type[S], draws: int | None = None) -> Result[S]:
    """Open a result of the model whose Spec is ``kind``, in whichever format it was saved.

    ``draws`` keeps that many evenly spaced draws of each chain.
    """
    posterior, constants, observed = (
        xr.Dataset() if (group := read_group(idata, name)) is None else group
        for name in ("posterior", "constant_data", "observed_data")
    )
    if (found := _read_json(idata)) is None:
        raise ValueError(
            f"This needs the result of sampling models.{kind.factory}, with its constant_data "
            "group. The result given does not say which econzoo model made it."
        )
    version, record = found
    if record["model"] != kind.factory:
        raise ValueError(
            f"This needs the result of models.{kind.factory}, but was given that of "
            f"models.{record['model']}."
        )
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("This result has no posterior with chain and draw: run pm.sample first.")
    stamp, posterior = _read_stamp(version, record, kind), thin(posterior, draws)
    _check_intact(idata, posterior, constants, stamp)
    with _reading_the_record():
        if version < FORMAT_VERSION:
            old = Old(version, record, constants, observed, posterior)
            stamp.spec, posterior = UPGRADES[kind.factory](old), old.posterior
        stored = {name: each[name] for each in (observed, constants) for name in each.variables}
        spec = decode(kind, stamp.spec, stored)
    return Result(posterior, constants, observed, spec)
