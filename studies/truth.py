"""Lining a simulation's true values up with the draws, by label where they have any."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from econzoo.data.labels import first_few, label_key, label_text


def in_order(name: str, value: Any, axes: list[list[str]], dims: tuple[Any, ...]) -> Any:
    """A true value as an array, whose axes and their elements are in the draws' order."""
    if isinstance(value, xr.DataArray):
        value = value.transpose(*dims) if set(dims) == set(value.dims) else value
        indexes = [value[dim].to_index() for dim in value.dims]
    elif isinstance(value, pd.Series | pd.DataFrame):
        indexes = value.axes
    else:
        return value
    array, own, wanted = value.to_numpy(), list(map(_keys, indexes)), list(map(_keys, axes))
    sets = [[set(keys) for keys in side] for side in (own, wanted)]
    if sets[0] != sets[1] and sets[0][::-1] == sets[1]:
        array, own = array.T, own[::-1]
    for axis, (ours, theirs) in enumerate(zip(own, wanted, strict=False)):
        if len(ours) != len(theirs) or len(set(ours)) < len(ours):
            continue
        if set(ours) == set(theirs):
            array = array.take(pd.Index(ours).get_indexer(theirs), axis=axis)
        elif not _are_positions(ours) and not _are_positions(theirs):
            # Labels of another spelling go by position, unless some show that order to be wrong.
            known = set(theirs)
            if moved := [a for a, b in zip(ours, theirs, strict=True) if a in known and a != b]:
                raise ValueError(
                    f"The truth of {name!r} has {first_few(moved)} in another place than the "
                    f"draws, and other labels that differ. Label it {first_few(theirs, 12)}."
                )
    return array


def _keys(labels: Any) -> list[Any]:
    return [label_key(label_text(label)) for label in labels]


def _are_positions(keys: list[Any]) -> bool:
    return bool(np.array_equal(keys, range(len(keys))))
