"""Ready models.

`LinearRegression`, `GaussianMixture` and `ShallowNet` are Bayesian models with their own methods of
inference. `mlp`, `lenet` and `BernoulliVAE` are the networks of the image experiments.
"""

from bdl.models.autoencoder import BernoulliVAE
from bdl.models.linear import LinearRegression
from bdl.models.mixture import GaussianMixture, MixtureFit
from bdl.models.networks import lenet, mlp
from bdl.models.shallow import ShallowNet, ShallowPrior

__all__ = [
    "BernoulliVAE",
    "GaussianMixture",
    "LinearRegression",
    "MixtureFit",
    "ShallowNet",
    "ShallowPrior",
    "lenet",
    "mlp",
]
