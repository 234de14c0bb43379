"""Finds the optimizer that a framework has wrapped."""

from typing import Any


def unwrap_optimizer(optimizer: Any) -> Any:
    """The optimizer inside the wrappers of accelerate, Lightning, Fabric and their like.

    `ZeroRedundancyOptimizer` is returned as it is. Its inner optimizer moves one rank's share of
    the weights, so a hook there would see the other shares as they were a step earlier.
    """
    seen = {id(optimizer)}
    while (inner := getattr(optimizer, "optimizer", None)) is not None and id(inner) not in seen:
        seen.add(id(inner))
        optimizer = inner
    return optimizer
