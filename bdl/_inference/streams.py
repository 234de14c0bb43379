"""Streams of batches."""

from collections.abc import Iterable, Iterator
from typing import Any


def passes(batches: Iterable[Any]) -> Iterator[Any]:
    """Batches without end, or for as long as an iterator lasts."""
    while True:
        empty = True
        for batch in batches:
            empty = False
            yield batch
        if empty or isinstance(batches, Iterator):
            return
