"""Times several things in turns, so that a noisy machine slows them all alike."""

import platform
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch


def median_seconds(
    jobs: Mapping[str, Callable[[], object]], rounds: int, calls: int
) -> dict[str, float]:
    """Each job's median time per call. The first call of each turn warms up and does not count."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            job()
            for _ in range(calls):
                start = time.perf_counter()
                job()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cpu = names[0] if names else platform.processor()
    capability = torch.backends.cpu.get_cpu_capability()
    print(f"{cpu} ({capability}), {torch.get_num_threads()} threads, torch {torch.__version__}")
