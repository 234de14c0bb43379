"""Microcanonical chains on all the data at once."""

from bdl.sampling._full_batch._budget import choose_method, default_epochs, is_costly
from bdl.sampling._full_batch._route import FullBatchRoute

__all__ = ["FullBatchRoute", "choose_method", "default_epochs", "is_costly"]
