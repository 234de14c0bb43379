"""A likelihood of the user's may take a scale or a probability, which a straight line can leave."""

from typing import Any

from torch import Tensor
from torch.distributions.constraints import is_dependent

from bdl._vmap import validation
from bdl.likelihoods import Bernoulli, Categorical, Gaussian, Heteroscedastic, Likelihood, Poisson

_UNBOUNDED = (Bernoulli, Categorical, Gaussian, Heteroscedastic, Poisson)


def checked(output: Any, likelihood: Likelihood, targets: Tensor | None) -> Any:
    """The linearised `output`, if the distribution that it gives is a possible one."""
    if type(likelihood) in _UNBOUNDED:
        return output
    with validation(False):
        distribution: Any = likelihood(output, targets)
    while distribution is not None:
        for name, constraint in _constraints(distribution).items():
            value = vars(distribution).get(name)
            is_number = isinstance(value, Tensor) and not value.isnan().any()
            if is_number and not constraint.check(value).all():
                raise ValueError(
                    f"the linearised network gave a {type(distribution).__name__} an impossible "
                    f"{name}. Move the last softplus, sigmoid or softmax from the model into the "
                    "likelihood function, or predict with the network itself, by fit.ensemble(n)."
                )
        distribution = getattr(distribution, "base_dist", None)
    return output


def _constraints(distribution: Any) -> dict[str, Any]:
    try:
        return {n: c for n, c in distribution.arg_constraints.items() if not is_dependent(c)}
    except NotImplementedError:
        return {}
