"""A table saved as people save it gives the same answer, or an error that says how to read it."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest

from support.example_tables import example
from support.saved import MODELS


def csv(table, **options):
    return table.to_csv(index=False, **options)


def dates(form):
    def save(table):
        if "time" in table:
            table = table.assign(time=pd.to_datetime(table["time"]).dt.strftime(form))
        return csv(table).encode()

    return save


# How it is saved, what read_csv is told, and the cure that the error must name if there is one.
SAVED = {
    "byte-order mark": (lambda t: csv(t).encode("utf-8-sig"), {}, None),
    "UTF-16 with tabs": (
        lambda t: csv(t, sep="\t").encode("utf-16"),
        {"encoding": "utf-16", "sep": "\t"},
        None,
    ),
    "Windows": (
        lambda t: csv(t, lineterminator="\r\n").encode("cp1252"),
        {"encoding": "cp1252"},
        None,
    ),
    "stray spaces": (lambda t: csv(t).replace(",", " , ").encode(), {}, None),
    "empty rows": (
        lambda t: csv(t).replace("\n", "\n" + "," * (t.shape[1] - 1) + "\n", 3).encode(),
        {},
        None,
    ),
    "with its index": (lambda t: t.to_csv().encode(), {}, None),
    "day first": (dates("%d/%m/%Y"), {}, None),
    "month names": (dates("%b %d, %Y"), {}, None),
    "decimal commas, read so": (
        lambda t: csv(t, sep=";", decimal=",").encode(),
        {"sep": ";", "decimal": ","},
        None,
    ),
    "decimal commas": (lambda t: csv(t, sep=";", decimal=",").encode(), {"sep": ";"}, "decimal="),
    "semicolons": (lambda t: csv(t, sep=";").encode(), {}, "sep=';'"),
    "capitals": (lambda t: csv(t.rename(columns=str.upper)).encode(), {}, "Did you mean"),
    "title row": (
        lambda t: ("Survey" + "," * (t.shape[1] - 1) + "\n" + csv(t)).encode(),
        {},
        "skiprows=",
    ),
}


@cache
def clean_answer(model):
    table, answer = example(model)
    return answer(pd.read_csv(io.StringIO(csv(table))))


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("model", MODELS)
def test_same_answer_or_the_cure(model, form):
    (table, answer), (save, options, cure) = example(model), SAVED[form]
    read = pd.read_csv(io.BytesIO(save(table)), **options)
    if cure is None:
        np.testing.assert_allclose(answer(read), clean_answer(model), rtol=1e-6)
    else:
        with pytest.raises(ValueError, match=cure):
            answer(read)


@pytest.mark.parametrize("model", ["frontier", "iv", "panel", "block_rate"])
def test_ids_read_in_the_wrong_encoding(model):
    table, answer = example(model)
    with pytest.raises(ValueError, match="encoding="):
        answer(pd.read_csv(io.BytesIO(csv(table).encode()), encoding="cp1252"))
