"""Sampling around the weights of a network that is already trained."""

from bdl.sampling._local._route import choose_method, local_route

__all__ = ["choose_method", "local_route"]
