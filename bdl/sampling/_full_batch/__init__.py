"""Microcanonical chains on all the data at once."""

from bdl.sampling._full_batch._budget import choose_method
from bdl.sampling._full_batch._route import FullBatchRoute

__all__ = ["FullBatchRoute", "choose_method"]
