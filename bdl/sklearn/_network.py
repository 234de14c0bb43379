"""The estimators' network, and the same network with many samples of its weights at once."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from bdl.ensemble import Ensemble

_MOST_SAMPLES = 256  # that predict; neighbours in a chain are alike, so more would add little
_VALUES_AT_ONCE = 2**18  # of one layer, so that they stay in the cache


class Network(nn.Module):
    """A ReLU network plus a linear model.

    Each tensor's prior scale is sampled, so on linear data the hidden layers shrink away.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()

        def layer(before: int, after: int, bias: bool = True) -> nn.Linear:
            return nn.Linear(before, after, bias, device="cpu", dtype=torch.float32)

        widths = [inputs, *hidden]
        self.hidden = nn.ModuleList(itertools.starmap(layer, itertools.pairwise(widths)))
        self.output = layer(widths[-1], outputs)
        self.linear = layer(inputs, outputs, bias=False)

    def forward(self, inputs: Tensor) -> Tensor:
        features = inputs
        for layer in self.hidden:
            features = layer(features).relu()
        return self.output(features) + self.linear(inputs)


class Stack:
    """An even spread of an ensemble's networks.

    It computes in float64, so that a row's prediction does not depend on the rows beside it, and
    writes to nothing, so that threads can share it.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        picks = np.linspace(0, len(ensemble) - 1, min(len(ensemble), _MOST_SAMPLES)).round()
        samples = [ensemble[int(pick)] for pick in picks]

        def stacked(name: str) -> np.ndarray:
            """[sample, output, input], where a bias has one input."""
            values = torch.stack([sample[name] for sample in samples]).double().numpy()
            return np.atleast_3d(values)

        layers = [name.removesuffix(".bias") for name in samples[0] if name.endswith(".bias")]
        self._layers = [(stacked(f"{name}.weight"), stacked(f"{name}.bias")) for name in layers]
        self._linear = stacked("linear.weight")
        self.rows_at_once = max(16, _VALUES_AT_ONCE // max(bias.size for _, bias in self._layers))

    def outputs(self, inputs: np.ndarray) -> np.ndarray:
        """From [row, input] to [sample, output, row]."""
        values = inputs.T
        for depth, (weight, bias) in enumerate(self._layers):
            values = weight @ (np.maximum(values, 0, out=values) if depth else values)
            values += bias
        return values + self._linear @ inputs.T
