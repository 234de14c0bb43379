"""What a program's first runs show of its sites, its subsamples and its missing values."""

import collections
from typing import Any

import torch

from bdl._reading.frames import listed
from bdl.target._pyro import gaps
from bdl.target._pyro.binding import Binding
from bdl.target._pyro.plates import RowDraws
from bdl.target._pyro.program import filling, latent_values


def survey(binding: Binding, with_gaps: list[str]) -> None:
    """Refuse the program, or set it to run as it must. `with_gaps` names the data with NaN."""
    counts = collections.Counter(site.name for site in binding.sites)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise RuntimeError(f"Multiple sample sites named {repeated[0]!r}: give each its own name")
    if not latent_values(binding.sites):
        raise ValueError("the Pyro model has no unobserved pyro.sample site")
    if binding.program.plates.given:
        _read_given_rows(binding)
    _find_gaps(binding, with_gaps)


def _read_given_rows(binding: Binding) -> None:
    """Rows that the model passes as `subsample=` must be fixed, or be read as a minibatch."""
    program, plates = binding.program, binding.program.plates
    before = dict(plates.given)
    with RowDraws() as draws:
        program.run(filling(latent_values(binding.sites)), finish=None)
    plates.adopt(draws)
    changing = [
        name
        for name, (rows, _) in plates.given.items()
        if name not in plates.sizes and not _are_same(rows, before[name][0])
    ]
    if plates.sources and not changing:
        try:
            binding.sites = program.run_typically()
        except (AttributeError, IndexError, RuntimeError, TypeError, ValueError):
            changing = list(plates.sources.values())
    if changing:
        raise ValueError(
            f"the plate {changing[0]!r} gets other rows as its subsample at every call, so the "
            "density is random. Give it subsample_size, and index the data with the rows that "
            "`with pyro.plate(...) as rows` yields."
        )


def _are_same(first: Any, second: Any) -> bool:
    return torch.equal(torch.as_tensor(first), torch.as_tensor(second))


def _find_gaps(binding: Binding, with_gaps: list[str]) -> None:
    program = binding.program
    if counts := program.incomplete:
        binding.doubts.append(
            f"the observations of {listed(counts)} have missing values, which were left out "
            f"({sum(counts.values())} in all). To draw them too, pass obs_mask=~y.isnan() beside "
            "obs=y."
        )
    spoiled = [s.name for s in binding.sites if s.term is not None and s.term.isnan().any()]
    if spoiled and with_gaps:
        raise ValueError(
            f"log_prob is not finite: the density of {spoiled[0]!r} is NaN, and there is NaN in "
            f"the data, in {', '.join(with_gaps)}. Drop those rows, hide them with poutine.mask, "
            "or give the missing values a distribution with obs_mask."
        )
    program.hides_nan = any(map(gaps.hides_nan, binding.sites))
