"""MNIST and Fashion-MNIST as tensors in memory."""

from bdl.data.images import Images, load, load_sample

__all__ = ["Images", "load", "load_sample"]
