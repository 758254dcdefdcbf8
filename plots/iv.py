"""Pictures of the spatial IV model. For welfare, see `choropleth` and `welfare_by_group`."""

from collections.abc import Hashable
from typing import Any

from matplotlib.axes import Axes

from econzoo.data.stored import Sampled
from econzoo.functionals.iv.effects import spatial_effects
from econzoo.plots.maps import choropleth


def effects_map(
    idata: Sampled, shapes: Any, *, unit: Hashable = None, ax: Axes | None = None, **options: Any
) -> Axes:
    """Map the spatial effects, with their uncertainty.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From sampling `spatial_iv` with weights.
    shapes, unit, ax, **options
        As for `choropleth`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    return choropleth(spatial_effects(idata), shapes, unit=unit, ax=ax, **options)
