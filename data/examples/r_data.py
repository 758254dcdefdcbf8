"""Reading a table from one of R's data files."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd


def read_r_table(file: Path, name: str, columns: Sequence[str]) -> pd.DataFrame:
    """The named columns of the data frame ``name`` in an ``.rda`` file, as floats."""
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            f"Reading {file.name} needs rdata: pip install 'econzoo[examples]'."
        ) from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # old files state no encoding
            table = rdata.read_rda(file).get(name)
    except (ValueError, NotImplementedError, EOFError) as error:
        raise ValueError(f"{file} is not an R data file.") from error
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(map(str, table.columns)):
        raise ValueError(f"{file} does not hold the table {name!r} with its usual columns.")
    return pd.DataFrame({column: table[column].to_numpy(float) for column in columns})
