"""The estimators' network, and the same network with many samples of its weights at once."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bdl.ensemble import Ensemble
from bdl.likelihoods import Likelihood

_MOST_SAMPLES = 256  # that predict; neighbours in a chain are alike, so more would add little
_VALUES_AT_ONCE = 2**19  # of one layer, which bounds the memory that a prediction needs
_MOST_ROWS_AT_ONCE = 1024


class Network(nn.Module):
    """A GELU network plus a linear model.

    Each tensor's prior scale is sampled, so on linear data the hidden layers shrink away. It holds
    its likelihood, so that each sample has its own noise level.
    """

    def __init__(
        self, inputs: int, hidden: Sequence[int], outputs: int, likelihood: Likelihood
    ) -> None:
        super().__init__()

        def layer(before: int, after: int, bias: bool = True) -> nn.Linear:
            return nn.Linear(before, after, bias, device="cpu", dtype=torch.float32)

        widths = [inputs, *hidden]
        self.hidden = nn.ModuleList(itertools.starmap(layer, itertools.pairwise(widths)))
        self.output = layer(widths[-1], outputs)
        self.linear = layer(inputs, outputs, bias=False) if hidden else None
        self.likelihood = likelihood.to("cpu", torch.float32)

    def forward(self, inputs: Tensor) -> Tensor:
        features = inputs
        for layer in self.hidden:
            features = functional.gelu(layer(features))
        outputs = self.output(features)
        return outputs if self.linear is None else outputs + self.linear(inputs)


class Stack:
    """An even spread of an ensemble's networks.

    It computes in float64, so that a row's prediction does not depend on the rows beside it, and
    writes to nothing, so that threads can share it.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        picks = np.linspace(0, len(ensemble) - 1, min(len(ensemble), _MOST_SAMPLES)).round()
        samples = [ensemble[int(pick)] for pick in picks]

        def stacked(name: str) -> Tensor:
            """[sample, output, input], where a bias has one input."""
            values = torch.stack([torch.atleast_1d(sample[name]) for sample in samples])
            return torch.atleast_3d(values).double()

        def present(name: str) -> Tensor | None:
            return stacked(name) if name in samples[0] else None

        layers = [name.removesuffix(".bias") for name in samples[0] if name.endswith(".bias")]
        self._layers = [(stacked(f"{name}.weight"), stacked(f"{name}.bias")) for name in layers]
        self._linear = present("linear.weight")
        self._log_std = present("likelihood.log_std")
        widest = max(bias.numel() for _, bias in self._layers)
        self.rows_at_once = min(max(16, _VALUES_AT_ONCE // widest), _MOST_ROWS_AT_ONCE)

    def outputs(self, inputs: np.ndarray) -> np.ndarray:
        """From [row, input] to [sample, output, row]. A constant noise's log sd is one more."""
        columns = torch.from_numpy(inputs).T
        values = columns
        for depth, (weight, bias) in enumerate(self._layers):
            values = (weight @ (functional.gelu(values) if depth else values)).add_(bias)
        if self._linear is not None:
            values += self._linear @ columns
        if self._log_std is not None:
            values = torch.cat([values, self._log_std.expand_as(values)], dim=1)
        return values.numpy()
