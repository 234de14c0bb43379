"""Sampling with minibatches, for data that full batches cannot afford."""

from bdl.sampling._minibatch._network import NetworkRoute as MinibatchRoute

__all__ = ["MinibatchRoute"]
