"""What the experiment needs to know of a data set and its network."""

import abc
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

Loader = DataLoader[Any]


class Task(abc.ABC):
    """A network to train, and four loaders. All but `train` keep their order.

    The methods may tune on `held_out`. They are scored on `familiar`, and on telling it from
    `unfamiliar`, whose labels mean nothing. These two hold the test rows if `rows` is `"test"`,
    and other rows that nothing is fitted to if it is `"validation"`.
    """

    rows: str
    train: Loader
    held_out: Loader
    familiar: Loader
    unfamiliar: Loader
    sampling_epochs: int | None = None
    left_out: tuple[str, ...] = ()  # methods that run only when they are asked for by name

    @abc.abstractmethod
    def network(self) -> nn.Module:
        """The network before training."""

    @abc.abstractmethod
    def trained_network(self, seed: int) -> tuple[nn.Module, float]:
        """The network after training, and the CPU seconds that it took."""


def head_of(network: nn.Module) -> nn.Module:
    return list(network.children())[-1]


def logits_of(network: nn.Module, batch: Any) -> Tensor:
    if isinstance(batch, dict):
        return network(batch["input_ids"], batch["attention_mask"])
    return network(batch[0])


@torch.no_grad()
def features_of(network: nn.Module, loader: Loader) -> tuple[Tensor, Tensor]:
    """The inputs of the network's last layer, and the labels, in one pass over the loader."""
    features, labels = [], []
    with head_of(network).register_forward_pre_hook(lambda _, inputs: features.append(inputs[0])):
        for batch in loader:
            logits_of(network, batch)
            labels.append(batch["labels"] if isinstance(batch, dict) else batch[1])
    return torch.cat(features), torch.cat(labels)
