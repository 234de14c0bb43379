"""A model, written once for every family of methods."""

from bdl.target._target import Target

__all__ = ["Target"]
