"""A progress bar that appears only once a loop has proved slow."""

import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")

_PATIENCE_SECONDS = 2.0


def when_slow(items: Sequence[Item], description: str, progressbar: bool = True) -> Iterator[Item]:
    """Yield ``items``, with a bar on standard error for those left after two seconds."""
    began = time.monotonic()
    for done, item in enumerate(items):
        if progressbar and time.monotonic() - began > _PATIENCE_SECONDS:
            yield from track(
                items[done:], description, console=Console(stderr=True), transient=True
            )
            return
        yield item
