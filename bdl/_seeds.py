"""Seeds: where they come from and how one becomes many."""

import contextlib
import hashlib
import random
from collections.abc import Iterator

import numpy as np
import torch

from bdl import _checks


def resolve_seed(seed: int | None) -> int:
    """Return the given seed, or draw one so that `torch.manual_seed` still fixes the run."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return _checks.integer("seed", seed)


def derive_seed(*parts: int | str) -> int:
    """Hash the parts to 63 bits. Adding them instead would let neighbouring seeds share streams."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def generator_from(seed: int, device: torch.device | str) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def make_generator(*parts: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    return generator_from(derive_seed(*parts), device)


@contextlib.contextmanager
def restoring_generators(device: torch.device) -> Iterator[None]:
    """Put the global generators of the CPU and of `device` back as they were."""
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        yield


def _gpus_in_use() -> list[torch.device]:
    """Those that a user's function may draw on, though its arguments are all on the CPU."""
    if torch.cuda.is_initialized():
        return [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    return [torch.device("mps", 0)] if torch.backends.mps.is_available() else []


@contextlib.contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[int]:
    """Seed the global generators for a while; `torch.distributions` and Pyro can use no other."""
    seed = resolve_seed(seed)
    with contextlib.ExitStack() as stack:
        stack.enter_context(restoring_generators(device))
        torch.set_rng_state(make_generator(seed, "global").get_state())
        if device.type != "cpu":
            _seed_device(device, seed, "device")
        else:
            for gpu in _gpus_in_use():
                stack.enter_context(restoring_generators(gpu))
                _seed_device(gpu, seed, "device", gpu.index)
        yield seed


@contextlib.contextmanager
def seeded_beyond_torch(seed: int | None) -> Iterator[None]:
    """Seed NumPy's and Python's global generators for a while. With no seed, they run on."""
    if seed is None:
        yield
        return
    seed = resolve_seed(seed)
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    try:
        np.random.seed(derive_seed(seed, "numpy") % 2**32)  # noqa: NPY002
        random.seed(derive_seed(seed, "python"))
        yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)


def _seed_device(device: torch.device, *parts: int | str) -> None:
    state = make_generator(*parts, device=device).get_state()
    torch.get_device_module(device).set_rng_state(state, device)
