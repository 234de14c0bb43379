"""Seeds: where they come from and how one becomes many."""

import hashlib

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


def make_generator(*parts: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*parts))
