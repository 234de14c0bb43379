"""Automatic differentiation variational inference."""

import torch
from torch import Tensor

from bdl import _checks
from bdl._inference.targets import check_gradient, device_of
from bdl._seeds import seeded
from bdl.target import FlatTarget, Target
from bdl.vi._assessment import FittedDensity
from bdl.vi._fit import Fit, checked
from bdl.vi._fixed_noise import fit_gaussian
from bdl.vi._flow import fit_flow
from bdl.vi._gaussians import Diagonal, LowRank
from bdl.vi._joint import Joint
from bdl.vi._newton import approach
from bdl.vi._point_estimates import MOST_PARAMS, HasParams, learn_params

_MAX_FULL_RANK, _MAX_FULL_RANK_WITH_PARAMS = 1000, 64
# In more dimensions a Newton step costs more than a mean-field one, so those are tried first.
_MAX_CHEAP_NEWTON, _STEPS_BEFORE_NEWTON = 128, 300


def _first_scale(loc: Tensor, joint: Joint) -> Tensor:
    """A small spread around `init`, within which the density is finite."""
    scale = torch.full_like(loc, 0.1)
    for _ in range(8):
        z = loc + 2 * scale * loc.new_empty(16, len(loc)).normal_()
        if all(part.isfinite().all() for part in joint(z)):
            break
        scale = scale / 10
    return scale


def _with_factor(q: Diagonal, axes: Tensor | None, rank: int) -> LowRank:
    """Grown out of the mean-field fit, the factor avoids optima in which one scale collapses."""
    # It cannot start at zero, which is a saddle point.
    if axes is None:
        factor = q.loc.new_empty(len(q.loc), min(rank, len(q.loc))).normal_(std=0.1)
    else:
        directions, widths, _ = torch.linalg.svd(axes / q.scale[:, None])
        excess = (widths.square() - 1).clamp(0.01, 1 / torch.finfo(widths.dtype).eps)
        factor = (directions * excess.sqrt())[:, :rank]
    return LowRank(q.loc, q.scale, q.scale[:, None] * factor)


@torch.no_grad()
def fit_family(
    flat: FlatTarget,
    family: str,
    rank: int,
    batch_size: int | None,
    max_steps: int,
    history: list[float],
    progress: bool,
) -> tuple[Diagonal, Joint, bool]:
    """The family's best Gaussian, the density it was fitted to, and whether it converged."""
    rank, max_steps = _checks.integer("rank", rank, 1), _checks.integer("max_steps", max_steps, 1)
    batch_size = _checks.optional_count("batch_size", batch_size)
    loc, is_full = flat.init, family in ("fullrank", "flow")
    if is_full and len(loc) > _MAX_FULL_RANK:
        raise ValueError(
            f"{family!r} takes up to {_MAX_FULL_RANK:,} dimensions, and this target has "
            f"{len(loc):,}: use 'lowrank'"
        )
    check_gradient(flat)
    joint = Joint(flat, batch_size, gradient=True)
    effort = joint, max_steps, history, progress
    gaussian, axes, converged = Diagonal(loc, _first_scale(loc, joint)), None, False
    can_whiten = len(loc) <= _MAX_FULL_RANK
    if not is_full and len(loc) > _MAX_CHEAP_NEWTON:
        steps = min(max_steps, _STEPS_BEFORE_NEWTON) if can_whiten else max_steps
        gaussian, converged = fit_gaussian(gaussian, None, joint, steps, history, progress)
    if not converged and can_whiten and len(history) < max_steps:
        rough = approach(gaussian, *effort)
        start, axes = (rough, None) if is_full else (rough.mean_field(), rough.scale)
        gaussian, converged = fit_gaussian(start, axes, *effort)
    if family == "lowrank" and converged:
        gaussian, converged = fit_gaussian(_with_factor(gaussian, axes, rank), axes, *effort)
    joint.move_anchor(gaussian.loc)
    return gaussian, joint, converged


def _with_learned_params(
    target: Target, family: str, batch_size: int | None, max_steps: int, progress: bool
) -> tuple[Target, bool]:
    """A Pyro target with its `pyro.param` sites at their best, and whether they converged."""
    if (
        not isinstance(target, HasParams)
        or not 0 < len(free := target.free_params()) <= MOST_PARAMS
    ):
        return target, True
    held = target.holding(free)
    flat = held.flat()
    is_full = family != "meanfield" and len(flat.init) <= _MAX_FULL_RANK_WITH_PARAMS
    family = "fullrank" if is_full else "meanfield"
    gaussian, _, _ = fit_family(flat, family, 1, batch_size, max_steps, [], progress)
    assert isinstance(held, HasParams)
    return learn_params(held, gaussian, max_steps, progress)


def advi(
    target: Target,
    family: str = "meanfield",
    seed: int | None = None,
    *,
    rank: int = 5,
    batch_size: int | None = None,
    max_steps: int = 5000,
    progress: bool = True,
) -> Fit:
    """Fit a guide to a target by automatic differentiation (Kucukelbir et al. 2017).

    It maximises the ELBO in the target's unconstrained space, and stops when it has converged.
    There is no step size to choose. The fit is then checked on fresh draws, and a
    `ConvergenceWarning` reports what is wrong with it.

    A Pyro model's `pyro.param` sites are learned as point estimates, which the fit has as `params`.

    Args:
        target: The model. Its density must be differentiable.
        family: The form of the guide. `"meanfield"` is a Gaussian with independent elements,
            `"lowrank"` adds `rank` directions of correlation, and `"fullrank"` is any Gaussian.
            `"flow"` is a normalizing flow, which can also be skewed or curved. The last two take up
            to 1,000 dimensions.
        seed: Makes the result repeatable. Without one, torch's global generator gives the seed.
        rank: The number of directions of correlation under `"lowrank"`.
        batch_size: The number of data rows in a minibatch. Without it, a step reads all the data,
            or as many rows as a Pyro plate's own `subsample_size`.
        max_steps: The most steps that the optimiser may take.
        progress: Whether to show a progress bar on a terminal.

    Returns:
        The fitted guide, with its ELBO and the results of the check.

    Example:
        ```python
        import torch
        import bdl

        y = torch.tensor([2.1, 1.7, 2.6, 1.6])


        def log_prob(v):  # a N(0, 10²) prior on the mean, and noise with an sd of 1
            return -(v["mean"] / 10).square() / 2 - (y - v["mean"]).square().sum() / 2


        fit = bdl.vi.advi(bdl.Target(log_prob, {"mean": 0.0}), seed=0)
        draws = fit.sample(1000)
        assert fit.converged and abs(draws["mean"].mean() - 2) < 0.1
        ```
    """
    family = _checks.choice("family", family, ("meanfield", "lowrank", "fullrank", "flow"))
    with seeded(seed, device_of(target)), torch.no_grad():
        target, learned = _with_learned_params(target, family, batch_size, max_steps, progress)
        history: list[float] = []
        gaussian, joint, converged = fit_family(
            target.flat(), family, rank, batch_size, max_steps, history, progress
        )
        q: FittedDensity = gaussian
        if family == "flow":
            q, converged = fit_flow(gaussian, joint, max_steps, history, progress)
        return checked(Fit(target, q, joint, history, converged and learned), max_steps)
