"""The file in which a study saves each replication as it finishes: one line of JSON for each."""

import json
from pathlib import Path
from typing import Any

import numpy as np

Record = dict[str, Any]

# A record's digest of its simulation. It tells repeats apart, and may change with any library.
DIGEST = "digest"

_FORMAT = "econzoo study 1"


class Journal:
    """A study's finished replications. Without a path they are only kept in memory.

    Attributes
    ----------
    records : dict
        Each replication's record, by its number.
    random_seed : int
        The seed given, or else that of the saved study, or else a fresh one.
    """

    def __init__(self, path: str | Path | None, settings: dict[str, Any], random_seed: Any) -> None:
        self.path = None if path is None else Path(path)
        self.records: dict[int, Record] = {}
        self._gap = ""  # closes a line that a killed run left unfinished
        saved = self._read()
        if random_seed is None and saved is not None:
            random_seed = saved["random_seed"]
        elif not isinstance(random_seed, int | np.integer):
            random_seed = np.random.default_rng(random_seed).integers(2**62)
        if random_seed < 0:
            raise ValueError(f"random_seed must not be negative, but is {random_seed}.")
        self.random_seed = int(random_seed)
        header = {"format": _FORMAT, **settings, "random_seed": self.random_seed}
        if saved is not None and self.records:
            changed = [key for key in header if saved.get(key) != header[key]]
            if changed:
                raise ValueError(
                    f"{self.path} holds a study with {changed[0]}={saved.get(changed[0])!r}, not "
                    f"{header[changed[0]]!r}. Give another path, or delete it to start again."
                )
        elif self.path is not None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_text(json.dumps(header) + "\n", encoding="utf-8")

    def add(self, replication: int, record: Record) -> None:
        """Keep a record, and have it on disk before returning."""
        self.records[replication] = record
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(self._gap + json.dumps([replication, record]) + "\n")
            self._gap = ""

    def _read(self) -> dict[str, Any] | None:
        if self.path is None or not self.path.exists():
            return None
        if self.path.is_dir():
            raise ValueError(f"path must name a file, but {self.path} is a folder.")
        text = self.path.read_text(encoding="utf-8", errors="replace")
        if not text:
            return None
        header, *lines = map(_parse, text.split("\n"))
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise ValueError(f"{self.path} is not a saved study, and is left as it is.")
        self.records = {line[0]: line[1] for line in lines if isinstance(line, list)}
        if self.records and not text.endswith("\n"):
            self._gap = "\n"
        return header


def _parse(line: str) -> Any:
    try:
        return json.loads(line)
    except ValueError:
        return None


def same_record(first: Any, second: Any) -> bool:
    """Whether two records agree, but for rounding."""
    if isinstance(first, dict):
        keys, others = ([key for key in record if key != DIGEST] for record in (first, second))
        return keys == others and all(same_record(first[key], second[key]) for key in keys)
    a, b = np.asarray(first), np.asarray(second)
    if a.shape != b.shape or a.dtype.kind != "f":
        return np.array_equal(a, b)
    return np.allclose(a, b, rtol=1e-6, atol=1e-12, equal_nan=True)
