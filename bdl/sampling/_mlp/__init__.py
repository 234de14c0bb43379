"""The log-likelihood of a plain MLP and its gradient, for many chains, in one compiled CPU kernel.

`_network` recognises the model and `_targets` the likelihood, `_layout` arranges their numbers, and
`_call` hands them to `_kernel`. The kernel takes a block of rows at a time forward and back
(`_layers`, `_activations`, `_heads`), with the rows in the SIMD lanes (`_vectors`, `_functions`).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from bdl import _numba
from bdl.likelihoods import Likelihood
from bdl.sampling._mlp._layout import arrange
from bdl.sampling._mlp._network import recognise
from bdl.sampling._mlp._targets import prepare

__all__ = ["fused_log_likelihood"]

# Beyond this the kernel outgrows the caches. BLAS draws level at about 200,000 weights.
_MOST_WEIGHTS = 100_000


def fused_log_likelihood(
    model: nn.Module,
    likelihood: Likelihood,
    params: Sequence[nn.Parameter],
    inputs: Tensor,
    targets: Tensor,
) -> Callable[[Tensor], tuple[Tensor, Tensor]] | None:
    """A function from positions [chains, d] to the log-likelihood of all rows and its gradient.

    A position holds `params`, flattened and concatenated. The log-likelihood is in float64, and the
    gradient in the dtype of `params`. The data are copied. The result is `None` for whatever the
    kernel does not cover.
    """
    if not _numba.is_enabled():
        return None
    if not all(map(_is_plain, (inputs, targets, *params))):
        return None
    if inputs.dtype not in (torch.float32, torch.float64):
        return None
    if not (inputs.ndim and targets.ndim and inputs.numel() and len(inputs) == len(targets)):
        return None
    if sum(param.numel() for param in params) > _MOST_WEIGHTS:
        return None
    if (network := recognise(model, inputs.detach())) is None:
        return None
    if (head := prepare(likelihood, network.output_shape, targets.detach(), inputs.dtype)) is None:
        return None
    if (layout := arrange(network, head, params, inputs.detach())) is None:
        return None
    from bdl.sampling._mlp._call import FusedLogLikelihood  # other models never import numba

    return FusedLogLikelihood(layout)


def _is_plain(value: object) -> bool:
    if not isinstance(value, Tensor) or type(value) not in (Tensor, nn.Parameter):
        return False
    return value.is_cpu and value.layout == torch.strided and not value.is_nested
