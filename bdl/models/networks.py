"""The networks of the MNIST and Fashion-MNIST experiments. Both return logits."""

import itertools
from collections.abc import Sequence

import torch
from torch import nn

from bdl import _checks


def mlp(
    hidden: Sequence[int] = (400, 400), *, in_features: int = 784, num_classes: int = 10
) -> nn.Sequential:
    """A fully connected ReLU network, which flattens each input and returns logits.

    Args:
        hidden: The width of each hidden layer.
        in_features: The number of values in one input.
        num_classes: The number of outputs.

    Example:
        ```python
        import torch
        import bdl

        model = bdl.models.mlp(hidden=[100])
        assert model(torch.rand(5, 1, 28, 28)).shape == (5, 10)
        ```
    """
    widths = [in_features, *(_checks.integer("a hidden width", width, 1) for width in hidden)]
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(widths[-1], num_classes))


def lenet(
    hidden: Sequence[int] = (120, 84), *, channels: Sequence[int] = (6, 16), num_classes: int = 10
) -> nn.Sequential:
    """LeNet-5 with ReLU and max pooling, which maps images `[n, 1, 28, 28]` to logits.

    Args:
        hidden: The width of each fully connected hidden layer.
        channels: The numbers of output channels of the two convolutions.
        num_classes: The number of outputs.

    Example:
        ```python
        import torch
        import bdl

        model = bdl.models.lenet()
        assert model(torch.rand(5, 1, 28, 28)).shape == (5, 10)
        ```
    """
    if len(channels) != 2:
        raise ValueError(f"channels must give the widths of two convolutions, got {channels}")
    first, second = (_checks.integer("a channel count", count, 1) for count in channels)
    network = nn.Sequential(
        *(nn.Conv2d(1, first, 5, padding=2), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(first, second, 5), nn.MaxPool2d(2), nn.ReLU()),
        *mlp(hidden, in_features=second * 25, num_classes=num_classes),
    )
    # With the channels last, a training step on a CPU takes two thirds of the time.
    return network.to(memory_format=torch.channels_last)
