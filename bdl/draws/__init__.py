"""Posterior draws, and what can be read from them."""

from bdl.draws._draws import Draws
from bdl.draws._summary import Summary

__all__ = ["Draws", "Summary"]
