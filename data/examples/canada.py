"""The Canadian household survey of Lewbel and Pendakur (2009)."""

import os

import numpy as np
import pandas as pd

from econzoo.data.examples.downloads import fetch_files
from econzoo.data.examples.r_data import read_r_table

BASE_URL = (
    "https://raw.githubusercontent.com/cran/easi/549332df4a71e62c98bfab67640d055ef8aba835/data/"
)
HASHES = {"hixdata.rda": "83ced79aa93666cbc38ad1cad73d0e0533c7b332ff49b9bc94afce7ec8934c5e"}

_GOODS = ("foodh", "foodr", "rent", "oper", "furn", "cloth", "tranop", "recr", "pers")
_OTHERS = ("age", "hsex", "carown", "time", "tran", "wgt")


def fetch_canada(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Return the budgets of the 4,847 Canadian households of Lewbel and Pendakur (2009).

    The file (GPL 2 or later, from the R package easi) is downloaded on first use, checked against
    a pinned hash and cached. ``ECONZOO_DATA`` moves the cache.

    Parameters
    ----------
    path : path-like, optional
        A local ``hixdata.rda``, or its folder, to read instead.

    Returns
    -------
    pandas.DataFrame
        The table is already normalised, so it suits ``reference=None``. The file's logs are
        turned into the levels that ``models.easi`` takes. The goods are food at home (``foodh``),
        food out (``foodr``), ``rent``, household operation (``oper``), furnishing (``furn``),
        clothing (``cloth``), transport (``tranop``), recreation (``recr``) and personal care
        (``pers``).

        ======================================================= ==========================
        ``sfoodh`` ... ``spers``                                budget shares
        ``pfoodh`` ... ``ppers``                                prices, in levels
        ``expenditure``                                         total spending, in levels
        ``age``, ``hsex``, ``carown``, ``time``, ``tran``       demographics
        ``wgt``                                                 survey weight
        ======================================================= ==========================

    Raises
    ------
    ConnectionError
        If the file is not cached and cannot be downloaded.
    """
    file = fetch_files(BASE_URL, HASHES, dataset="canada", path=path)["hixdata.rda"]
    logs = [*(f"p{good}" for good in _GOODS), "log_y"]
    table = read_r_table(file, "hixdata", [*(f"s{good}" for good in _GOODS), *logs, *_OTHERS])
    table[logs] = np.exp(table[logs])
    return table.rename(columns={"log_y": "expenditure"})
