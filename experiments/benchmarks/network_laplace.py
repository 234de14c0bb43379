"""`bdl.laplace.network` beside laplace-torch: the time to fit, and to predict a row.

Both fit the curvature and choose the prior by the evidence, and both predict with the linearised
network, at their defaults. The weights and the data are random, which does not change the cost.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import laplace
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import bdl
from experiments._timing import print_machine

THEIR_NAMES = {"kron": "kron", "diagonal": "diag", "full": "full"}
BATCH_SIZE, OUR_ROWS = 64, 512


class Case(NamedTuple):
    build: Callable[[], nn.Module]
    shape: tuple[int, ...]  # of the training inputs
    layers: str
    curvature: str
    their_rows: int  # that laplace-torch predicts at once: its Jacobians must fit in memory


def perceptron(*sizes: int) -> Callable[[], nn.Module]:
    return lambda: nn.Sequential(nn.Linear(*sizes[:2]), nn.Tanh(), nn.Linear(*sizes[1:]))


def convolutional() -> nn.Module:
    first = nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(256, 10))


CASES = {
    "384-384-150, last layer, Kronecker": Case(
        perceptron(384, 384, 150), (1500, 384), "last", "kron", 8
    ),
    "784-100-10, all, Kronecker": Case(perceptron(784, 100, 10), (2000, 784), "all", "kron", 64),
    "784-100-10, all, diagonal": Case(perceptron(784, 100, 10), (500, 784), "all", "diagonal", 64),
    "two convolutions, all, Kronecker": Case(convolutional, (1000, 1, 28, 28), "all", "kron", 64),
    "20-30-10, all, full": Case(perceptron(20, 30, 10), (2000, 20), "all", "full", 64),
}


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return job(), time.process_time() - start


def fit_ours(case: Case, model: nn.Module, loader: DataLoader) -> Any:
    options = {"layers": case.layers, "curvature": case.curvature, "progress": False}
    return bdl.laplace.network(model, loader, "categorical", **options)


def fit_theirs(case: Case, model: nn.Module, loader: DataLoader) -> Any:
    weights = "all" if case.layers == "all" else "last_layer"
    fit = laplace.Laplace(model, "classification", weights, THEIR_NAMES[case.curvature])
    fit.fit(loader)
    fit.optimize_prior_precision(pred_type="glm", method="marglik")
    return fit


def measure(case: Case, x: Tensor) -> dict[str, tuple[float, float]]:
    """Our seconds and theirs."""
    model = case.build()
    with torch.no_grad():
        y = torch.distributions.Categorical(logits=model(x)).sample()
    loader = DataLoader(TensorDataset(x, y), BATCH_SIZE)
    ours, our_fit = timed(lambda: fit_ours(case, model, loader))
    theirs, their_fit = timed(lambda: fit_theirs(case, model, loader))
    batches, rows = x[:OUR_ROWS].split(BATCH_SIZE), x[: case.their_rows]
    _, our_time = timed(lambda: ours.predictive(iter(batches), progress=False).probs)
    _, their_time = timed(lambda: theirs(rows))
    per_row = our_time / len(x[:OUR_ROWS]), their_time / len(rows)
    return {"fit": (our_fit, their_fit), "row": per_row}


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "By default `link_approx`")
    print_machine()
    for curvature in THEIR_NAMES:  # both import and set up some things at first use
        measure(Case(perceptron(2, 2, 2), (4, 2), "all", curvature, 4), torch.randn(4, 2))
    print("| Network | Fit, s | laplace-torch | Row, ms | laplace-torch |\n|---|---|---|---|---|")
    for name, case in CASES.items():
        seconds = measure(case, torch.randn(case.shape))
        (fit, their_fit), (row, their_row) = seconds["fit"], seconds["row"]
        print(
            f"| {name} | {fit:.2f} | {their_fit / fit:.1f}× "
            f"| {1000 * row:.2f} | {their_row / row:.1f}× |",
            flush=True,
        )


if __name__ == "__main__":
    main()
