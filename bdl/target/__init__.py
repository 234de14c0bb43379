"""A model, written once for every family of methods."""

from bdl.target._flat import FlatTarget
from bdl.target._levels import Levels
from bdl.target._target import Target

__all__ = ["FlatTarget", "Levels", "Target"]
