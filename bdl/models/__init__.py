"""Ready models."""

from bdl.models.linear import LinearRegression
from bdl.models.networks import lenet, mlp
from bdl.models.shallow import ShallowNet, ShallowPrior

__all__ = ["LinearRegression", "ShallowNet", "ShallowPrior", "lenet", "mlp"]
