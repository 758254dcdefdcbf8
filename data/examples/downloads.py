"""Download example files once, check their hashes, and keep them in a cache."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

TIMEOUT_SECONDS = 30


def fetch_files(
    base_url: str,
    hashes: Mapping[str, str],
    *,
    dataset: str,
    path: str | os.PathLike[str] | None = None,
) -> dict[str, Path]:
    """Return the location of each file of a data set, downloading what the cache lacks.

    The cache is the folder named by the environment variable ``ECONZOO_DATA``, or else
    ``econzoo`` in the user's cache folder.

    Parameters
    ----------
    base_url : str
        The address of the folder that holds the files.
    hashes : mapping of str to str
        Each file's name and its SHA-256 in hexadecimal.
    dataset : str
        The data set's name, for messages and for its folder in the cache.
    path : path-like, optional
        A folder with a local copy, or one of the files in it. Nothing is then downloaded,
        and the copy is read as it is.

    Returns
    -------
    dict of str to pathlib.Path

    Raises
    ------
    FileNotFoundError
        If `path` lacks a file.
    ConnectionError
        If a file cannot be downloaded.
    ValueError
        If what was downloaded is not the pinned file.
    """
    if path is not None:
        return _local_copy(Path(path).expanduser(), list(hashes), dataset)
    try:
        import pooch
    except ImportError as error:
        raise ImportError(
            f"Downloading the {dataset} data needs pooch: pip install 'econzoo[examples]'."
        ) from error

    root = os.environ.get("ECONZOO_DATA") or pooch.os_cache("econzoo")
    folder = Path(root).expanduser() / dataset
    # Outside the loop below, so that a read-only cache is not reported as being offline.
    folder.mkdir(parents=True, exist_ok=True)
    advice = f"Get {', '.join(hashes)} from {base_url} and pass their folder as path=."
    for name, digest in hashes.items():
        if _has_hash(folder / name, digest):
            continue
        try:
            pooch.retrieve(
                f"{base_url.rstrip('/')}/{name}",
                known_hash=f"sha256:{digest}",
                fname=name,
                path=folder,
                downloader=pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS),
            )
        except PermissionError:
            raise
        except OSError as error:
            raise ConnectionError(
                f"Could not download {name} of the {dataset} data "
                f"({_reason(error)}), and it is not in the cache at {folder}. {advice}"
            ) from error
        except ValueError as error:
            raise ValueError(
                f"The download of {name} does not match its pinned SHA-256 hash and was "
                f"discarded: it is damaged, or a proxy answered in the server's place. {advice}"
            ) from error
    return {name: folder / name for name in hashes}


def _reason(error: OSError) -> str:
    status = getattr(getattr(error, "response", None), "status_code", None)
    return "are you offline?" if status is None else f"the server answered {status}"


def _has_hash(file: Path, digest: str) -> bool:
    return file.is_file() and hashlib.sha256(file.read_bytes()).hexdigest() == digest


def _local_copy(path: Path, names: list[str], dataset: str) -> dict[str, Path]:
    if not path.exists():
        raise FileNotFoundError(f"path={str(path)!r} does not exist.")
    if path.is_dir():
        present = {file.name.casefold(): file for file in path.iterdir()}
        found = {name: present.get(name.casefold(), path / name) for name in names}
    elif len(names) == 1:
        found = {names[0]: path}
    else:
        found = {name: path.with_suffix(Path(name).suffix) for name in names}
    missing = [file.name for file in found.values() if not file.is_file()]
    if missing:
        raise FileNotFoundError(
            f"The local copy of the {dataset} data at {path} lacks {', '.join(missing)}."
        )
    return found
