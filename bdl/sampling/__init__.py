"""Sampling a network with nothing to tune. Its one function is exported as `bdl.sample`."""

from bdl.sampling._sample import sample

__all__ = ["sample"]
