"""Finds the device that was asked for, and what it can do."""

import math
import re

import torch

from bdl import _hardware


def resolve(name: str) -> torch.device:
    if name == "auto":
        has_mps = torch.backends.mps.is_available()
        name = "cuda" if torch.cuda.is_available() else "mps" if has_mps else "cpu"
    if not (parts := re.fullmatch(r"cpu|mps|cuda(?::([0-9]+))?", name)):
        raise ValueError(
            f"--device must be auto, cpu, mps, cuda, or a numbered GPU such as cuda:1; got {name!r}"
        )
    if name == "mps" and not torch.backends.mps.is_available():
        raise ValueError(
            "torch finds no Apple GPU: use a Mac with Apple silicon and an arm64 build of Python, "
            "or pass --device cpu"
        )
    return _cuda(int(parts[1] or 0)) if name.startswith("cuda") else torch.device(name)


def _cuda(index: int) -> torch.device:
    if not torch.backends.cuda.is_built():
        raise ValueError(
            f"torch {torch.__version__} was built without CUDA: install a CUDA build "
            "(https://pytorch.org/get-started/locally/), or pass --device cpu"
        )
    if not torch.cuda.is_available():
        raise ValueError(
            "torch finds no CUDA device: see that nvidia-smi lists one and that "
            "CUDA_VISIBLE_DEVICES does not hide it, or pass --device cpu"
        )
    if index >= (count := torch.cuda.device_count()):
        present = ", ".join(f"cuda:{number}" for number in range(count))
        raise ValueError(f"there is no cuda:{index}: pass one of {present} as --device")
    return torch.device("cuda", index)


def describe(device: torch.device) -> str:
    """The device's name, and the facts about it that a bug report needs."""
    name = _hardware.name_of(device)
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        return f"{name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    if device.type == "mps":
        return f"{name}, {torch.mps.recommended_max_memory() / 2**30:.0f} GiB"
    return f"{name}, {torch.backends.cpu.get_cpu_capability()}"


def free_bytes(device: torch.device) -> float:
    """Infinite where the system does not tell."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.driver_allocated_memory()
    available = _hardware.from_linux("meminfo", "MemAvailable")
    return int(available.split()[0]) * 1024 if available else math.inf


def has_dtype(device: torch.device, dtype: torch.dtype) -> bool:
    try:
        torch.ones(2, dtype=dtype, device=device).mul_(2)
    except (TypeError, RuntimeError):
        return False
    return True


def synchronize(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()
