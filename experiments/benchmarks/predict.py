"""What prediction from an ensemble costs, in time and in memory."""

import multiprocessing
import resource
import tempfile

import torch

import bdl
from experiments._timing import median_seconds, print_machine

SAMPLES = 20


def filled(count: int, directory: str | None) -> tuple[torch.nn.Module, bdl.Ensemble]:
    model = bdl.models.mlp().eval().requires_grad_(False)
    ensemble = bdl.Ensemble(model, directory=directory)
    for _ in range(count):
        model[-1].bias.normal_()
        ensemble.add()
    return model, ensemble


def time_ratios(rows: int) -> None:
    x = torch.rand(rows, 784)
    with tempfile.TemporaryDirectory() as folder:
        # As many networks as samples, so that neither side keeps its weights in the cache.
        models = [filled(0, None)[0] for _ in range(SAMPLES)]
        in_memory, on_disk = filled(SAMPLES, None)[1], filled(SAMPLES, folder)[1]
        jobs = {
            "plain": lambda: [model(x) for model in models],
            "predict": lambda: in_memory.predict(x),
            "classify": lambda: in_memory.classify(x),
            "classify from disk": lambda: on_disk.classify(x),
        }
        seconds = median_seconds(jobs, rounds=max(4, 15_000 // rows), calls=1)
    plain = seconds.pop("plain")
    print(f"{rows:6,} rows:", *(f"{name} {value / plain:.2f}x " for name, value in seconds.items()))


def peak_megabytes(count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        filled(count, folder)[1].classify(torch.rand(1000, 784))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main() -> None:
    print_machine()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for count in (SAMPLES, 10 * SAMPLES):
            print(
                f"{count} samples on disk: peak memory "
                f"{pool.apply(peak_megabytes, (count,)):.0f} MB"
            )
    for rows in (100, 1000, 5000):
        time_ratios(rows)


if __name__ == "__main__":
    main()
