"""Compiles the samplers' Triton kernels with no GPU, and reads their cost from the compiled code.

python -m experiments.benchmarks.triton_report [--json] [NAME ...]

Real steps are taken, with each launch replaced by its compilation.
"""

import argparse
import contextlib
import functools
import json
import re
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from bdl.optim import SGHMC, SGLD, SGNHT, SGRHMC, SGRLD, _backends, _normals, _triton
from bdl.optim._triton import _table

ARCHITECTURES = 80, 90
# An A100 with 40 GB: 108 multiprocessors at 1.41 GHz, each with 64 lanes for floats or integers.
A100_BYTES_PER_SECOND, A100_OPERATIONS_PER_SECOND = 1555e9, 108 * 64 * 1.41e9


class Variant(NamedTuple):
    make: Callable[..., Any]
    dtype: torch.dtype = torch.float32
    lr: Any = 0.01


def _metric(theta: torch.Tensor) -> torch.Tensor:
    return 1 + theta**2


_centred = functools.partial(SGHMC, prior_mean="initial")
VARIANTS = {
    "SGLD": Variant(SGLD),
    "SGHMC": Variant(SGHMC),
    "SGHMC, Euler": Variant(functools.partial(SGHMC, integrator="euler")),
    "SGNHT": Variant(SGNHT),
    "SGRLD": Variant(functools.partial(SGRLD, adapt_steps=2)),
    "SGRHMC": Variant(functools.partial(SGRHMC, adapt_steps=0)),
    "SGRHMC, given metric": Variant(functools.partial(SGRHMC, metric=_metric)),
    'SGHMC, lr="auto"': Variant(SGHMC, lr="auto"),
    "SGHMC, prior mean": Variant(_centred),
    "SGHMC, bfloat16": Variant(SGHMC, torch.bfloat16),
    "SGHMC, all three": Variant(_centred, torch.bfloat16, "auto"),
    "SGLD, float16": Variant(SGLD, torch.float16),
    "SGHMC, float64": Variant(SGHMC, torch.float64),
}


class AbsentGpu:
    """As much of Triton's driver as compiling needs."""

    def __init__(self, architecture: int) -> None:
        self.architecture = architecture

    def get_current_device(self) -> int:
        return self.architecture  # Triton keeps its kernels by device

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.architecture, 32)


@contextlib.contextmanager
def compiling(architecture: int) -> Iterator[list[Any]]:
    """Within this, a launch only adds its compiled kernel to the list."""
    kernels = []

    def start(kernel: Any, grid: tuple[int, ...], *args: Any, **constants: Any) -> None:
        kernels.append(kernel.warmup(*args, grid=grid, **constants))

    triton.runtime.driver.set_active(AbsentGpu(architecture))
    with (
        mock.patch.object(_table, "start", start),
        mock.patch.object(_backends, "_obstacle", return_value=None),
        warnings.catch_warnings(action="ignore"),
    ):
        yield kernels


def _dump(kernel: Any) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-sass", str(path)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def _bytes_per_weight(kernel: Any, threads: int) -> float:
    """Whole, aligned blocks move in vectors. All threads share the table's 64-bit entries."""
    ptx = kernel.asm["ptx"]
    vectors = re.findall(r"\b(?:ld|st)\.global\.v(\d)\.b(\d+)", ptx)
    each_thread = sum(int(count) * int(bits) // 8 for count, bits in vectors)
    table = 8 * len(re.findall(r"^\s*ld\.global\.b64", ptx, re.MULTILINE))
    return (each_thread * threads + table) / _normals.BLOCK


def describe(kernel: Any) -> dict[str, Any]:
    text, threads = _dump(kernel), 32 * kernel.metadata.num_warps
    used = {name: int(count) for name, count in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", text)}
    instructions = len(re.findall(r"^\s*/\*[0-9a-f]{4}\*/", text, re.MULTILINE))
    return {
        "kernel": kernel.name,
        "registers": used["REG"],
        "spilled": used["STACK"] + used["LOCAL"],
        "bytes": _bytes_per_weight(kernel, threads),
        "instructions": instructions * threads / _normals.BLOCK,
    }


def compile_variant(variant: Variant, architecture: int) -> list[dict[str, Any]]:
    """Every kernel of a few steps. The last is the update of the last step."""
    param = torch.ones(2000, dtype=variant.dtype, requires_grad=True)
    param.grad = torch.ones_like(param)
    with compiling(architecture) as kernels:
        sampler = variant.make([param], variant.lr, num_data=10, prior_std=1.0, fused="triton")
        for _ in range(3):
            sampler.step()
    distinct = {kernel.hash: kernel for kernel in kernels}.values()
    described = sorted(map(describe, distinct), key=lambda row: row["kernel"] == "update")
    # Fused SGD reads the weight, the gradient and any momentum, and writes all but the gradient.
    sgd_bytes = (5 if "momentum" in sampler.defaults else 3) * variant.dtype.itemsize
    for row in described:
        computing = row["instructions"] / A100_OPERATIONS_PER_SECOND * A100_BYTES_PER_SECOND
        row["traffic"] = row["bytes"] / sgd_bytes
        row["estimate"] = max(row["bytes"], computing) / sgd_bytes
    return described


def print_table(results: dict[str, dict[int, list[dict[str, Any]]]]) -> None:
    print(f"Triton {triton.__version__}. Nothing was run: the last column is an estimate.\n")
    print(
        "| | Registers, sm_80 and sm_90 | Bytes spilled | Bytes a weight | Instructions a weight "
        "| Traffic over fused SGD's | Estimated time over its, A100 |"
    )
    print("|---" * 7 + "|")
    for name, by_architecture in results.items():
        registers = ", ".join(str(rows[-1]["registers"]) for rows in by_architecture.values())
        spilled = max(row["spilled"] for rows in by_architecture.values() for row in rows)
        row = by_architecture[80][-1]
        print(
            f"| {name} | {registers} | {spilled} | {row['bytes']:.1f} | {row['instructions']:.0f} "
            f"| {row['traffic']:.2f} | {row['estimate']:.2f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print every kernel's figures")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="rows of the table; all by default"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - VARIANTS.keys():
        parser.error(f"no row is called {min(unknown)!r}: choose from {list(VARIANTS)}")
    if _triton.is_interpreted():
        parser.error("the interpreter compiles nothing: unset TRITON_INTERPRET")
    results = {
        name: {target: compile_variant(VARIANTS[name], target) for target in ARCHITECTURES}
        for name in options.names or VARIANTS
    }
    if options.json:
        print(json.dumps(results))
    else:
        print_table(results)


if __name__ == "__main__":
    main()
