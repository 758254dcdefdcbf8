"""Production in the United States, from plm's Produc and libpysal's map of the states."""

from typing import Any

import pandas as pd

from econzoo.data.examples.r_data import read_rdataset


def load_us_states() -> tuple[pd.DataFrame, Any]:
    """The 48 contiguous states from 1970 to 1986 (Munnell 1990).

    Returns
    -------
    states : pandas.DataFrame
        One row per ``state`` and ``year``, with gross state product (``gsp``), public capital
        (``pcap``: the sum of ``hwy``, ``water`` and ``util``), private capital (``pc``),
        employment (``emp``), the unemployment rate (``unemp``) and the census ``region``.
    shapes : geopandas.GeoDataFrame
        The map, indexed by ``state``. As ``weights=`` it gives queen contiguity.
    """
    try:
        import geopandas
    except ImportError:
        raise ImportError(
            "This example's map needs geopandas. Install econzoo's 'examples' extra."
        ) from None
    from libpysal import examples

    states = read_rdataset("plm", "Produc")
    names = states["state"].str.replace("_", " ").str.title()
    states["state"] = names.replace("Tennesse", "Tennessee")
    shapes = geopandas.read_file(examples.get_path("us48.shp"))
    shapes = shapes.rename(columns={"STATE_NAME": "state", "STATE_ABBR": "code"})
    return states, shapes.set_index("state")[["code", "geometry"]].sort_index()
