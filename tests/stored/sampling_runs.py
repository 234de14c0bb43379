"""The runs in tests/stored/sampling, from `python -m tests.stored.sampling_runs FOLDER [NAME]`."""

import signal
import sys
from pathlib import Path

import torch
from torch import nn

from tests.sampling.support import network, quick

X = torch.arange(120.0).view(40, 3).sin()
Y = X[:, 0] + torch.arange(40.0).cos() / 4
RUNS = {
    "full_batch": (network, {"epochs": 100}),
    "full_batch_linear": (lambda: nn.Linear(3, 1), {"epochs": 140}),
    "minibatch": (network, {"epochs": 30, "batch_size": 10, "temperature": 1.0}),
    "minibatch_linear": (lambda: nn.Linear(3, 1), {"epochs": 60, "batch_size": 10}),
    "trained": (network, {"epochs": 40, "prior_mean": "initial", "validation": (X[:9], Y[:9])}),
    # Stored when this prior still had the search of a run from scratch, which it must go on with.
    "centred": (network, {"epochs": 30, "batch_size": 10, "prior_mean": "initial"}),
}


def model_of(name):
    """A prior that is centred on the weights needs the same ones in every run."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return RUNS[name][0]()


def run(name, checkpoint, stop_at=None):
    """The ensemble, and how often the model was called. Ctrl-C comes with call `stop_at`."""
    calls = []

    def forward(model, batch):
        calls.append(None)
        if len(calls) == stop_at:
            signal.raise_signal(signal.SIGINT)
        return model(batch[0]), batch[1]

    options = RUNS[name][1]
    ensemble = quick(
        model_of(name), (X, Y), forward=forward, checkpoint=checkpoint, chains=1, **options
    )
    return ensemble, len(calls)


def write(folder, names):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name in names or RUNS:
        whole, calls = run(name, None)
        part, _ = run(name, folder / f"{name}.pt", int(0.7 * (calls - len(whole))))
        assert part.settings.interrupted
        part.save(folder / f"{name}.safetensors")


if __name__ == "__main__":
    write(Path(sys.argv[1]), sys.argv[2:])
