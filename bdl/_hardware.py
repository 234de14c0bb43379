"""What a run computes on: the record of it, and the setting that lets a GPU repeat itself."""

import contextlib
import platform
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import torch

Hardware = dict[str, str]


def from_linux(file: str, key: str) -> str | None:
    """The value of a key in a file under /proc, or `None` where there is none."""
    try:
        text = Path("/proc", file).read_text("utf-8", "replace")
    except OSError:
        return None
    found = re.search(rf"^{key}\s*: *(.+)", text, re.MULTILINE)
    return found[1] if found else None


def name_of(device: torch.device) -> str:
    # Not every build of torch can tell, and a run must not fail for want of a name.
    with contextlib.suppress(AttributeError, AssertionError, KeyError, RuntimeError):
        if device.type == "cpu":
            return torch.cpu.get_capabilities()["cpu_name"] or platform.machine()
        if device.type == "mps":
            return torch.backends.mps.get_name()
        return torch.get_device_module(device).get_device_name(device)
    if device.type == "cpu":
        return from_linux("cpuinfo", "model name") or platform.processor() or platform.machine()
    return "unknown"


def describe(device: torch.device, precision: str) -> Hardware:
    return {
        "device": str(device),
        "device_name": name_of(device),
        "precision": precision,
        "torch_version": str(torch.__version__),
    }


def together(parts: Iterable[Mapping[str, str]]) -> Hardware:
    """One record for several processes, which lists the values in which they differ."""
    values: dict[str, list[str]] = {}
    for part in parts:
        for key, value in part.items():
            values.setdefault(key, []).append(value)
    return {key: ", ".join(dict.fromkeys(found)) for key, found in values.items()}


def label(hardware: Mapping[str, str]) -> str:
    return f"{hardware['device']} ({hardware['device_name']})"


def _kind(hardware: Mapping[str, str]) -> tuple[str, str]:
    """All CPUs draw the same noise. A GPU's can depend on its model, but not on its number."""
    kind = hardware["device"].partition(":")[0]
    return kind, "" if kind == "cpu" else hardware["device_name"]


def inexact_resume(earlier: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    """What to tell of a run that goes on with another kind of device, if it does."""
    if _kind(earlier) == _kind(now):
        return None
    return (
        f"the run was saved on {label(earlier)} and goes on with {label(now)}, so the resume is "
        "no longer exact: it is as valid, but its noise and rounding differ from an unbroken run's"
    )


@contextlib.contextmanager
def repeatable_convolutions() -> Iterator[None]:
    """Hold cuDNN to deterministic algorithms for a while, unless its benchmark is on."""
    cudnn = torch.backends.cudnn
    before = cudnn.deterministic
    cudnn.deterministic = before or not cudnn.benchmark
    try:
        yield
    finally:
        cudnn.deterministic = before
