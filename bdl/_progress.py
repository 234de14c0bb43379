"""Progress bars, shown on a terminal once the work has lasted a second."""

from collections.abc import Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")


def progress_bar(
    items: Iterable[Item], label: str, shown: bool, *, total: int | None = None
) -> Iterable[Item]:
    if not shown:
        return items
    from tqdm import tqdm

    bar: Any = tqdm(items, label, total=total, disable=None, leave=False, delay=1)
    return bar
