"""Finds the objects that torch puts around an optimizer or a model without telling it."""

import gc
from typing import Any


def instances_of(kind: type) -> list[Any]:
    """Every live instance of `kind`. This reads the whole heap, so call it once, not each step."""
    # `isinstance` would wake lazy proxies, and `issubclass` is slow for an abstract class.
    return [value for value in gc.get_objects() if kind in type(value).__mro__]
