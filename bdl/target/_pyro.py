"""A Pyro program as a target."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from bdl._densities import bijection, push_forward
from bdl._devices import CPU, first_accelerator
from bdl._seeds import seeded
from bdl._vmap import validation
from bdl.target._space import Values
from bdl.target._target import Target


def _is_latent(site: Any) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)


class _Fill(Messenger):
    """Gives each latent site the value that a function chooses for it."""

    def __init__(self, choose: Callable[[Any], Tensor]) -> None:
        super().__init__()
        self._choose = choose

    def _pyro_sample(self, site: Any) -> None:
        if _is_latent(site):
            site["value"] = self._choose(site)


@contextlib.contextmanager
def _plate_rows(choose: Callable[[str, int, int], Tensor | None]) -> Iterator[None]:
    """Let `choose(name, size, batch size)` pick the rows of each subsampled plate; `None` is all.

    A handler cannot do this, because Pyro insists on the `subsample_size` written in the model.
    """
    original = SubsampleMessenger._subsample

    def subsample(name: str, size: Any, subsample_size: Any, given: Any, *args: Any) -> Any:
        if size is not None and subsample_size is not None and given is None:
            subsample_size, given = None, choose(name, size, subsample_size)
        return original(name, size, subsample_size, given, *args)

    SubsampleMessenger._subsample = staticmethod(subsample)
    try:
        yield
    finally:
        SubsampleMessenger._subsample = staticmethod(original)


def _typical_value(site: Any, device: torch.device) -> Tensor:
    prior = site["fn"]
    if prior.support.is_discrete:
        return prior.sample()
    transform = bijection(site["name"], prior.support)
    try:
        free = transform.inv(prior.sample((31,))).nan_to_num(0, 0, 0).median(0).values
    except NotImplementedError:  # an improper prior
        free = torch.zeros(transform.inverse_shape(prior.shape()), device=device)
    return transform(free).detach()


def _converted(value: Any, device: torch.device) -> Any:
    """A NumPy array or a nested list of numbers as a tensor on `device`; anything else as it is."""
    first = value
    while isinstance(first, list) and first:
        first = first[0]
    if not isinstance(value, list | np.ndarray) or not isinstance(first, int | float | np.ndarray):
        return value
    try:
        tensor = torch.from_numpy(np.array(value))
    except (ValueError, TypeError):  # ragged, or not numbers
        return value
    return tensor.to(device, torch.get_default_dtype() if tensor.is_floating_point() else None)


class PyroTarget(Target):
    def __init__(self, model: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        device = first_accelerator([*args, *kwargs.values()]) or CPU
        args = [_converted(value, device) for value in args]
        kwargs = {name: _converted(value, device) for name, value in kwargs.items()}
        self._model = functools.partial(model, *args, **kwargs)
        self._plates: dict[str, tuple[int, int]] = {}
        with seeded(0, device), validation(False):
            sites = self._sites(lambda site: _typical_value(site, device))
        latent = [site for site in sites if _is_latent(site)]
        if not latent:
            raise ValueError("the Pyro model has no unobserved pyro.sample site")
        self._local = [
            site["name"]
            for site in latent
            if any(frame.name in self._plates for frame in site["cond_indep_stack"])
        ]
        self.num_data = max((size for size, _ in self._plates.values()), default=1)
        init = {site["name"]: site["value"] for site in latent}
        super().__init__(self._joint, init, {site["name"]: site["fn"].support for site in latent})

    def _sites(self, choose: Callable[[Any], Tensor], *rows: Tensor) -> list[Any]:
        chosen = dict(zip(self._plates, rows, strict=False))

        def rows_of(name: str, size: int, batch_size: int) -> Tensor | None:
            self._plates[name] = size, batch_size
            return chosen.get(name)

        with _plate_rows(rows_of), poutine.block(), poutine.trace() as tracer, _Fill(choose):
            self._model()
        nodes = tracer.trace.nodes.values()
        return [site for site in nodes if site["type"] == "sample" and not site_is_subsample(site)]

    @staticmethod
    def _total(sites: list[Any]) -> Any:
        total = 0.0
        for site in sites:
            if not site["infer"].get("_deterministic"):
                term, mask = site["fn"].log_prob(site["value"]), site["mask"]
                if mask is not None:
                    term = torch.where(torch.as_tensor(mask, device=term.device), term, 0)
                total = total + (term * site["scale"]).sum()
        return total

    def _joint(self, values: Values) -> Tensor:
        return self._total(self._sites(lambda site: values[site["name"]]))

    def _violation(self, values: Mapping[str, Tensor]) -> str | None:
        return None  # a support may depend on other variables; Pyro's own validation knows it

    def _run(self, flat: Tensor, *rows: Tensor) -> tuple[list[Any], Any]:
        free, log_jacobians = self._layout.unpack(flat), []

        # Each transform is made as the model runs, since its bounds may depend on earlier sites.
        def choose(site: Any) -> Tensor:
            transform = bijection(site["name"], site["fn"].support)
            value, log_jacobian = push_forward(transform, free[site["name"]])
            log_jacobians.append(log_jacobian)
            return value

        return self._sites(choose, *rows), sum(log_jacobians)

    def _constrain(self, flat: Tensor) -> Values:
        sites, _ = self._run(flat)
        kept = (site for site in sites if _is_latent(site) or site["infer"].get("_deterministic"))
        return {site["name"]: site["value"] for site in kept}

    def _flat_log_prob(self, flat: Tensor, *rows: Tensor) -> Tensor:
        sites, log_jacobian = self._run(flat, *rows)
        return self._total(sites) + log_jacobian

    def _draw_rows(self, batch_size: int | None, chains: int) -> tuple[Tensor, ...]:
        if not self._plates:
            return super()._draw_rows(batch_size, chains)
        if self._local:
            raise ValueError(
                f"{self._local[0]!r} is a latent variable inside a subsampled plate, and minibatch "
                "methods need all latents to be global: remove subsample_size"
            )
        return tuple(
            torch.randint(size, (chains, min(batch_size or own, size)), device=self._device)
            for size, own in self._plates.values()
        )
