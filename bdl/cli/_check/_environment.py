"""The versions and the machine, as a bug report needs them."""

import platform
from importlib import metadata

import torch

import bdl
from bdl.cli._check import _device
from bdl.cli._check._setup import Setup

# Triton is published under other names for Windows, for AMD GPUs and with torch's nightly builds.
_TRITONS = "triton", "triton-windows", "triton-rocm", "pytorch-triton", "pytorch-triton-rocm"


def _version(*distributions: str) -> str:
    """Read without an import, which would take time and may be the very thing that fails."""
    found = (one.version for name in distributions for one in metadata.distributions(name=name))
    return next(found, "not installed")


def describe(setup: Setup) -> dict[str, str]:
    rocm = torch.version.hip and f"ROCm {torch.version.hip}"
    return {
        "bdl": bdl.__version__,
        "torch": str(torch.__version__),
        "Triton": _version(*_TRITONS),
        "numba": _version("numba"),
        "CUDA": torch.version.cuda or rocm or "not in this build of torch",
        "Python": platform.python_version(),
        "OS": platform.platform(),
        "device": f"{setup.device} ({_device.describe(setup.device)})",
        "threads": str(torch.get_num_threads()),
        "fused": str(setup.fused).lower(),
        "seed": str(setup.seed),
    }
