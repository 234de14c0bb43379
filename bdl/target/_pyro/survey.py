"""What a program's first runs show of its sites, its subsamples and its missing values."""

import collections
from typing import Any

import torch

from bdl._reading.frames import listed
from bdl._vmap import trying
from bdl.target._pyro import gaps
from bdl.target._pyro.arguments import Arguments, Reach
from bdl.target._pyro.binding import Binding, with_gaps
from bdl.target._pyro.plates import RowDraws
from bdl.target._pyro.program import filling, latent_values
from bdl.target._pyro.sites import differ
from bdl.target._watch import probing


def survey(binding: Binding, arguments: Arguments) -> None:
    """Refuse the program, or set it to run as it must."""
    counts = collections.Counter(site.name for site in binding.sites)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise RuntimeError(f"Multiple sample sites named {repeated[0]!r}: give each its own name")
    if not latent_values(binding.sites):
        raise ValueError("the Pyro model has no unobserved pyro.sample site")
    if binding.program.plates.given:
        _read_given_rows(binding)
    _find_gaps(binding, gappy := with_gaps(arguments))
    if gappy and (name := _use_as_numbers(binding)):
        problem = (
            f"there are missing values in {', '.join(gappy)}, and the density of {name!r} takes "
            "them for numbers, through a comparison or a cast such as .long(). Drop those rows, "
            "hide them with poutine.mask, or say what they stand for with isnan or nan_to_num."
        )
        if arguments.reach is not Reach.ARRAYS:  # code for arrays may count on NaN > 0 being false
            raise ValueError(problem)
        binding.doubts.append(problem)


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


def _find_gaps(binding: Binding, gappy: list[str]) -> None:
    program = binding.program
    if counts := program.incomplete:
        binding.doubts.append(
            f"the observations of {listed(counts)} have missing values, which were left out "
            f"({sum(counts.values())} in all). To draw them too, pass obs_mask=~y.isnan() beside "
            "obs=y."
        )
    spoiled = [s.name for s in binding.sites if s.term is not None and s.term.isnan().any()]
    if spoiled and gappy:
        raise ValueError(
            f"log_prob is not finite: the density of {spoiled[0]!r} is NaN, and there is NaN in "
            f"the data, in {', '.join(gappy)}. Drop those rows, hide them with poutine.mask, "
            "or give the missing values a distribution with obs_mask."
        )
    program.hides_nan = any(map(gaps.hides_nan, binding.sites))


def _use_as_numbers(binding: Binding) -> str | None:
    """The first site whose density depends on what a comparison or a cast makes of NaN."""
    program, fill = binding.program, filling(latent_values(binding.sites))
    with trying():  # other answers may select other rows
        with probing(program.device):
            plain = program.run(fill)
        with probing(program.device), gaps.OtherAnswers():
            pairs = zip(plain, program.run(fill), strict=True)
        return next((old.name for old, new in pairs if differ(old, new)), None)
    return None
