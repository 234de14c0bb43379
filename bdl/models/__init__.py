"""Ready models."""

from bdl.models.networks import lenet, mlp

__all__ = ["lenet", "mlp"]
