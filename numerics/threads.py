"""Holds BLAS to one thread, since chains that run side by side would fight over the rest."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    # Finding them takes milliseconds. SciPy's, which Numba calls, is loaded only by this import.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController().select(user_api="blas").lib_controllers


class one_thread:
    """A context, cheap enough to enter for every draw, that puts the user's setting back."""

    def __enter__(self) -> None:
        counts = ((library, library.get_num_threads()) for library in _libraries())
        self._changed = [(library, count) for library, count in counts if (count or 1) > 1]
        for library, _ in self._changed:
            library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, count in self._changed:
            library.set_num_threads(count)
