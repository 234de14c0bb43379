"""One `pyro.sample` statement, and its term of the log density."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Literal

import torch
from pyro import distributions as dist
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Categorical, Independent, Poisson

from bdl.target._pyro.supports import point_inside


@dataclasses.dataclass
class Site:
    """`fn` is the distribution as written, and `base` is what its masks and `to_event` wrap.

    The masks cover the batch of `base`; `None` hides nothing. `mask` joins all of them, while
    `own_mask` has only those of the distribution, and none from `poutine.mask`.
    """

    name: str
    fn: dist.TorchDistribution
    base: dist.TorchDistribution
    role: Literal["latent", "observed", "derived"]
    value: Any
    mask: Any
    own_mask: Any
    scale: Tensor | float
    frames: tuple[CondIndepStackFrame, ...]
    infer: dict[str, Any]
    is_summed: bool = False
    log_jacobian: Any = None
    term: Any = None  # scaled, in the shape of the batch; None if the site adds nothing

    @classmethod
    def of(cls, message: Message) -> "Site":
        fn = base = message["fn"]
        if not hasattr(fn, "log_prob"):
            raise ValueError(f"the site {message['name']!r} needs a distribution, but has {fn!r}")
        mask, own_mask = message["mask"], None
        while isinstance(base, Independent | dist.MaskedDistribution):
            if isinstance(base, Independent):
                mask = trailing(mask, base.reinterpreted_batch_ndims)
                own_mask = trailing(own_mask, base.reinterpreted_batch_ndims)
            else:
                mask, own_mask = both(mask, base._mask), both(own_mask, base._mask)
            base = base.base_dist
        role: Any = "observed" if message["is_observed"] else "latent"
        value = message["value"]
        # As which `pyro.deterministic` and `poutine.reparam` leave a computed value.
        if isinstance(base, dist.Delta):
            role, value = "derived", value if message["is_observed"] else base.v
        details = message["scale"], message["cond_indep_stack"], message["infer"]
        return cls(message["name"], fn, base, role, value, both(mask, None), own_mask, *details)

    @property
    def is_discrete(self) -> bool:
        return self.base.support.is_discrete

    def score(self) -> None:
        """Compute `term`. It cannot wait, since a model may go on to change a mask in place."""
        # TraceEnum_ELBO does not mask a summed site either: its probabilities add up to one.
        mask = self.own_mask if self.is_summed else self.mask
        if mask is False:
            return
        value = self.value
        if not value.is_floating_point() and not isinstance(self.base, Categorical):
            value = value.to(self._float_type())
        if mask is None:
            term = self.base.log_prob(value)
        else:
            # What lies under a mask may be anything, and NaN there would spoil the gradient.
            filler = point_inside(self.base, value)
            value = torch.where(trailing(mask, len(self.base.event_shape)), value, filler)
            term = torch.where(mask, self.base.log_prob(value), 0)
        if grouped := len(self.fn.event_shape) - len(self.base.event_shape):
            term = term.sum(tuple(range(-grouped, 0)))
        self.term = term if is_one(self.scale) else term * self.scale

    def _float_type(self) -> torch.dtype:
        parameters = (part for part in vars(self.base).values() if isinstance(part, Tensor))
        types = (part.dtype for part in parameters if part.is_floating_point())
        return next(types, torch.get_default_dtype())

    def allow_zero_rate(self) -> None:
        """A discrete switch often sets a Poisson rate to zero, where its gradient is 0 / 0."""
        if isinstance(self.base, Poisson):
            self.base = _SwitchedPoisson(self.base.rate, validate_args=self.base._validate_args)


class _SwitchedPoisson(Poisson):
    def log_prob(self, value: Tensor) -> Tensor:
        is_off = self.rate == 0
        on = Poisson(torch.where(is_off, 1, self.rate), validate_args=self._validate_args)
        return torch.where(is_off, (value == 0).to(self.rate.dtype).log(), on.log_prob(value))


def is_one(scale: Tensor | float) -> bool:
    return not isinstance(scale, Tensor) and scale == 1


def trailing(mask: Any, count: int) -> Any:
    """`mask` with `count` more dimensions on the right."""
    return mask[(..., *[None] * count)] if count and isinstance(mask, Tensor) else mask


def both(first: Any, second: Any) -> Any:
    if first is False or second is False:
        return False
    tensors = [mask for mask in (first, second) if isinstance(mask, Tensor)]
    return tensors[0] & tensors[1] if len(tensors) == 2 else next(iter(tensors), None)


def total(sites: Iterable[Site]) -> Any:
    """The log density of a run, with the Jacobians that its sites were given."""
    parts = []
    for site in sites:
        if site.term is not None:
            parts.append(site.term.sum() if site.term.ndim else site.term)
        if isinstance(site.log_jacobian, Tensor):
            parts.append(site.log_jacobian)
    return sum(parts[1:], parts[0]) if parts else 0.0


def agree(first: Tensor | None, second: Tensor | None) -> bool:
    """Whether two terms or masks of a site are the same, up to rounding."""
    if first is None or second is None:
        return first is second
    if first.numel() != second.numel():
        return False
    tolerance = 3 * torch.finfo(second.dtype).eps ** 0.5 if second.is_floating_point() else 0
    first = first.reshape(second.shape).to(second.dtype)
    return torch.allclose(first, second, tolerance, tolerance, equal_nan=True)


def differ(old: Site, new: Site) -> bool:
    """Whether two runs give a site the same mask but other terms. NaN is no evidence."""
    if old.term is None or new.term is None or not agree(old.mask, new.mask):
        return False
    is_known = ~(old.term.isnan() | new.term.isnan())
    return not agree(old.term.where(is_known, 0), new.term.where(is_known, 0))
