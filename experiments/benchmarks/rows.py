"""How the time and the memory of `bdl.sample` grow with the rows, at the same budget.

python -m experiments.benchmarks.rows
"""

import resource
import time
import warnings

import torch
from torch import nn

import bdl
from experiments._timing import print_machine


def seconds(rows: int, epochs: int) -> float:
    x = torch.randn(rows, 8)
    y = x[:, 0].sin() * x[:, 1] + 0.2 * torch.randn(rows)
    model = nn.Sequential(nn.Linear(8, 50), nn.ReLU(), nn.Linear(50, 2))
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=bdl.ConvergenceWarning):
        bdl.sample(model, (x, y), "heteroscedastic", chains=8, epochs=epochs, seed=0)
    return time.perf_counter() - began


def main() -> None:
    print_machine()
    torch.manual_seed(0)
    seconds(100, 100)  # loads the kernels
    for rows in (1000, 10_000):
        took, peak = seconds(rows, 6000), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(f"{rows} rows: {took:.1f} s; the process's peak is {peak / 1024:.0f} MiB")


if __name__ == "__main__":
    main()
