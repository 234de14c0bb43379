"""Finds the objects that torch puts around an optimizer or a model without telling it."""

import gc
from typing import Any


def instances_of(kind: type) -> list[Any]:
    """Every live instance of `kind`. This reads the whole heap, so call it once, not each step."""
    # `isinstance` would wake lazy proxies, which compute their `__class__`.
    return [value for value in gc.get_objects() if issubclass(type(value), kind)]
