"""Running a Pyro model with chosen values at its latent sites."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import hmm
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from bdl._devices import CPU
from bdl._tensors import Tensors
from bdl._vmap import validation
from bdl.target._pyro import gaps
from bdl.target._pyro.arguments import observation
from bdl.target._pyro.params import Params, sparing_the_store
from bdl.target._pyro.patches import log_matmul_exp, patched
from bdl.target._pyro.plates import Plates
from bdl.target._pyro.sites import Site
from bdl.target._pyro.supports import generic_value, typical_value

Fill = Callable[[Site], None]  # sets the value of a latent site


@dataclasses.dataclass
class Program:
    """A model with its arguments, and the ways in which it must be run.

    - `dtype`: torch's default type during a run, which is that of priors written with numbers.
    - `latent_device`: where draws from the priors go; with `None`, they stay where they are made.
    - `incomplete`: the sites whose missing observations are left out, and how many those are.
    - `hides_nan`: whether the parameters of some distribution hold NaN under a mask.
    """

    model: Callable[[], Any]
    device: torch.device = CPU
    dtype: torch.dtype | None = None
    latent_device: torch.device | None = None
    plates: Plates = dataclasses.field(default_factory=Plates)
    params: Params = dataclasses.field(default_factory=Params)
    incomplete: dict[str, int] = dataclasses.field(default_factory=dict)
    hides_nan: bool = False

    def run(
        self,
        fill: Fill,
        rows: Sequence[Tensor] = (),
        finish: Callable[[Site], None] | None = Site.score,
    ) -> list[Site]:
        """The sites in their order. `finish` sees each one as soon as it has its value."""
        with contextlib.ExitStack() as stack:
            if self.dtype is not None:
                stack.enter_context(_default_dtype(self.dtype))
            if self.hides_nan:
                stack.enter_context(validation(False))
                stack.enter_context(gaps.CleanGradients())
            stack.enter_context(self.params.in_modules())
            handler = _Handler(self, fill, finish)
            stack.enter_context(patched(hmm, "_logmatmulexp", log_matmul_exp))
            with self.plates.taking(rows), sparing_the_store(), poutine.block(), handler:
                self.model()
        return handler.sites

    def run_typically(self) -> list[Site]:
        """A run at the medians of the priors, which draws from the global generator."""

        def finish(site: Site) -> None:
            if count := gaps.count_unmasked(site):
                self.incomplete[site.name] = count
                gaps.leave_out(site)
            site.score()
            if isinstance(site.mask, Tensor):
                site.mask = site.mask.clone()  # the model may change its own in place

        return self.run(functools.partial(self._draw, typical_value), finish=finish)

    def generic_values(self) -> Tensors:
        """A random point, at which no zero, tie or extreme hides what depends on what."""
        return latent_values(self.run(functools.partial(self._draw, generic_value), finish=None))

    def _draw(self, choose: Callable[[str, Any, torch.device], Tensor], site: Site) -> None:
        # torch warns of singular draws from a Wishart that are not.
        with warnings.catch_warnings(action="ignore"):
            site.value = choose(site.name, site.base, self.device)
        site.value = site.value.to(self.latent_device)
        if self.dtype is not None and site.value.is_floating_point():
            site.value = site.value.to(self.dtype)


class _Handler(Messenger):
    def __init__(self, program: Program, fill: Fill, finish: Callable[[Site], None] | None) -> None:
        super().__init__()
        self._program, self._fill, self._finish = program, fill, finish
        self.sites: list[Site] = []

    def _pyro_param(self, message: Message) -> None:
        self._program.params.answer(message)

    def _pyro_sample(self, message: Message) -> None:
        if site_is_subsample(message):
            return
        site = Site.of(message)
        if site.role == "latent":
            self._fill(site)
        elif not isinstance(site.value, Tensor):
            site.value = observation(site.name, site.value, self._program.device)
        if site.name in self._program.incomplete:
            gaps.leave_out(site)
        if self._finish is not None:
            self._finish(site)
        message["value"] = site.value
        self.sites.append(site)


@contextlib.contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


def latent_values(sites: list[Site]) -> Tensors:
    return {site.name: site.value for site in sites if site.role == "latent"}


def filling(values: Tensors) -> Fill:
    def fill(site: Site) -> None:
        site.value = values[site.name]

    return fill
