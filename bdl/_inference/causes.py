"""Probes that find why a method struggles: a random density, coarse rounding, or a wall.

`explain` runs them all and gives the sentences for one warning. Points are in a target's
unconstrained space, and `density` is a `BatchedDensity` of all the data.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bdl._inference.batched import BatchedDensity
from bdl._inference.failures import UNDEFINED, quoted
from bdl._vmap import validation
from bdl.target import FlatTarget

# Standard deviations of noise in the log density. Differences of about 1 shape a posterior.
HARMFUL_NOISE = 0.1
NOTICEABLE_NOISE = 0.03  # enough to explain trouble that was seen, such as tiny steps
_NOISE_POINTS = 16
_FEWEST_FLOATS = 12  # across the whole width of a posterior
_SMALL_STEP = 0.01
_MOST_SCOUTS = 64  # of each sort of point that looks for a wall
_MOST_SEARCHES, _HALVINGS = 12, 20
_STILL_HIGH = 3.0  # the most that the log density falls between a given point and a wall

_USE_FLOAT64 = (
    "use float64, by calling torch.set_default_dtype(torch.float64) before the data and the target "
    "are made, or by giving both init and the data as float64 tensors (on the CPU, if the GPU is "
    "Apple's)"
)


def random_noise(density: BatchedDensity, point: Tensor) -> float:
    """The sd of the log density between calls at one point [d]. Free unless `density.random`."""
    if not density.random:
        return 0.0
    values = density.values(point.expand(_NOISE_POINTS, -1))
    values = values[values.isfinite()]
    return values.std().item() if len(values) > 1 else math.inf


def randomness(
    density: BatchedDensity, point: Tensor, limit: float = NOTICEABLE_NOISE
) -> str | None:
    """A sentence, for an error or a warning, if `random_noise` at a point [d] is above `limit`."""
    if (noise := random_noise(density, point)) <= limit:
        return None
    return (
        f"log_prob is random: at one point, its value varies with an sd of {noise:.2g}. Draw its "
        "random numbers once, outside it, and put any network in eval mode. If it is the log of an "
        "unbiased estimate, only metropolis is exact, and it mixes best when that sd is under 2"
    )


def _too_coarse(dtype: torch.dtype, subject: str) -> str:
    remedy = "centre and rescale the data" if dtype is torch.float64 else _USE_FLOAT64
    return f"{str(dtype).removeprefix('torch.')} is too coarse for {subject}: {remedy}"


class _Coarsest(TorchFunctionMode):
    """Finds the largest gap between neighbouring floats among the results of a computation."""

    gap, dtype = 0.0, torch.float32

    def __torch_function__(self, func, types, args=(), kwargs=None):  # type: ignore[no-untyped-def]
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.is_floating_point() and result.numel():
            largest = result.detach().nan_to_num(0, 0, 0).abs().max().item()
            # Errors add up over the elements of a sum.
            gap = largest * torch.finfo(result.dtype).eps * math.sqrt(result.numel())
            if gap > self.gap:
                self.gap, self.dtype = gap, result.dtype
        return result


def rounding_noise(density: BatchedDensity, point: Tensor, spread: Tensor | None = None) -> float:
    """The sd of the log density's roughness near a point [d], from 16 values along a short line.

    `spread` [d] is a typical offset within the posterior, if one is known.
    """
    eps = torch.finfo(point.dtype).eps
    step = 64 * eps * (1 + point.abs()) if spread is None else spread / 50 / math.sqrt(len(point))
    step = step.abs().maximum(2 * eps * point.abs()).copysign(step)
    # Uneven places, since even ones can fall into step with the floats themselves.
    places = torch.linspace(-1, 1, _NOISE_POINTS, dtype=torch.float64, device="cpu").sinh()
    for length in (8, 64, 512):  # a longer line, if this one lies on few of the value's stairs
        line = point + (length * places).to(point)[:, None] * step
        if len((values := density.values(line).cpu().double()).unique()) > 2:
            break
    if (finite := values.isfinite()).sum() < _NOISE_POINTS // 2:
        return 0.0
    values, cubic = values[finite], torch.linalg.vander(places[finite], N=4)
    change, basis = values - values[0], torch.linalg.qr(cubic).Q
    roughness = (change - basis @ (basis.T @ change)).norm().item() / math.sqrt(len(values) - 4)
    stair = eps / 2 * values.abs().min().item()
    return max(roughness, stair / math.sqrt(12))


def coarseness(
    density: BatchedDensity,
    point: Tensor,
    spread: Tensor | None = None,
    limit: float = NOTICEABLE_NOISE,
) -> str | None:
    """A sentence if rounding puts noise above `limit` into the log density near a point [d].

    The point should be near the posterior, since a density far from it is always coarse.
    """
    if density.random or (noise := rounding_noise(density, point, spread)) <= limit:
        return None
    with torch.no_grad(), validation(False), _Coarsest() as coarsest:
        density.log_prob(point.clone())
    if noise > 10 * coarsest.gap:  # the density itself is rough
        return None
    return _too_coarse(
        coarsest.dtype,
        f"this density, since rounding changes log_prob by about {noise:.2g}, which slows a method "
        "and can bias its result",
    )


def any_noise(
    density: BatchedDensity, point: Tensor, spread: Tensor, *, troubled: bool
) -> str | None:
    """`randomness` or `coarseness`. Where nothing has gone wrong, only harmful rounding counts."""
    if density.random:
        return randomness(density, point) if troubled else None
    return coarseness(density, point, spread, NOTICEABLE_NOISE if troubled else HARMFUL_NOISE)


def coarse_coordinate(flat: FlatTarget, points: Tensor) -> str | None:
    """A sentence if points [n, d] of the posterior span only a few floats in some coordinate."""
    gaps = torch.finfo(points.dtype).eps * points[0].abs()
    widths = points.amax(0) - points.amin(0)
    # Points that are all the same have some other cause, unless the gaps could swallow a step.
    narrow = torch.where(widths > 0, widths < _FEWEST_FLOATS * gaps, gaps > _SMALL_STEP)
    if len(points) < 100 or not narrow.any():
        return None
    name = flat.names[int(narrow.nonzero()[0])]
    return _too_coarse(points.dtype, f"{name}, whose spread is tiny beside its size")


@dataclass(frozen=True)
class Wall:
    """A place where the density ends while it is still high. `str` gives the sentence."""

    places: dict[str, str]  # for each variable to blame, its words in the sentence
    beyond: str  # what log_prob does past the wall
    intended: bool  # it returns minus infinity, and neither NaN nor an exception

    def __str__(self) -> str:
        return (
            f"the density has a wall at {' and '.join(self.places.values())}: it is still high "
            f"there, and just beyond, log_prob {self.beyond}. Give "
            f"{' or '.join(map(repr, self.places))} a constraint that ends there; its bounds may "
            "depend on other variables"
        )


def _scouts(points: Tensor) -> tuple[Tensor, Tensor]:
    """Some of the points, and for each a place a little further from their centre."""
    offsets = points - points.mean(0)
    coordinates = torch.arange(points.shape[1], device=points.device)
    coordinates = coordinates[:: math.ceil(2 * len(coordinates) / _MOST_SCOUTS)]
    # The outermost points in a coordinate move along it alone, and others straight outwards.
    outermost = torch.cat([offsets.argmin(0)[coordinates], offsets.argmax(0)[coordinates]])
    axes = torch.zeros_like(points[outermost]).scatter(1, coordinates.repeat(2)[:, None], 1.0)
    others = slice(None, None, math.ceil(len(points) / _MOST_SCOUTS))
    starts = torch.cat([points[outermost], points[others]])
    return starts, starts + torch.cat([axes * offsets[outermost] / 2, offsets[others]])


def _described(
    flat: FlatTarget, density: BatchedDensity, edge: Tensor, across: Tensor, nudge: Tensor
) -> Wall:
    """`across` [d] is a short step over the wall, and `nudge` one in every coordinate."""
    blamed = []
    for name, span in flat.slices.items():
        step = torch.zeros_like(across)
        step[span] = across[span] if across[span].any() else nudge[span]
        if not density.values(torch.stack([edge + step, edge - step])).isfinite().all():
            blamed.append(name)
    values = flat.constrain(edge)
    places = {
        name: f"{name} = {round(values[name].item(), 4) + 0.0:.4g}"
        if name in values and values[name].numel() == 1
        else f"some values of {name}"
        for name in blamed or flat.slices
    }
    try:
        with torch.no_grad(), validation(True):
            value = flat.log_prob(edge + across).item()
    except UNDEFINED as error:
        return Wall(places, f"raises {quoted(error)}", False)
    return Wall(places, f"is {'NaN' if math.isnan(value) else value}", value == -math.inf)


def find_wall(
    flat: FlatTarget, density: BatchedDensity, points: Tensor, outside: Tensor | None = None
) -> Wall | None:
    """Look for a wall around points [n, d] that stand for the posterior, such as its draws.

    If points with no density are known, pass them as `outside` [n, d]: the search is then between
    each and its row of `points`. It takes up to about 550 values, so call it on a symptom only.
    """
    inside, outside = _scouts(points) if outside is None else (points, outside)
    heights = density.values(inside)
    crossing = heights.isfinite() & ~density.values(outside).isfinite()
    if not crossing.any():
        return None
    some = slice(None, None, math.ceil(int(crossing.sum()) / _MOST_SEARCHES))
    inside, outside, heights = (part[crossing][some] for part in (inside, outside, heights))
    across = (outside - inside) / 16
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        finite = density.values(middle).isfinite()[:, None]
        inside, outside = middle.where(finite, inside), outside.where(finite, middle)
    # From a point that has run away to overflow, these halvings do not reach any edge.
    is_narrowed = ((outside - inside).abs() <= 1e-3 * (1 + inside.abs())).all(1)
    is_wall = is_narrowed & (heights - density.values(inside) < _STILL_HIGH)
    if not is_wall.any():
        return None
    # A wall of NaN may be a mistake, so one that was meant must not hide it.
    best = (is_wall * (1 + density.values(outside).isnan())).argmax()
    # Where the arithmetic fails at scattered points, a longer step may find a density again.
    if density.values(inside[best, None] + across[best]).isfinite():
        across = outside - inside
    nudge = (points.amax(0) - points.amin(0)) / 64
    return _described(flat, density, inside[best], across[best], nudge)


def explain(
    flat: FlatTarget,
    density: BatchedDensity,
    points: Tensor,
    *,
    troubled: bool,
    blocked: bool = False,
    at_wall: str = "",
) -> list[str]:
    """The sentences for a method's closing warning, from points [n, d] of its result.

    `troubled` says that the method's own checks failed, and `blocked` that it met points with no
    density. With neither, and no exception in the tally, this costs only `rounding_noise`.
    `at_wall` is a sentence on what a wall does to this method.
    """
    wall = None
    if troubled or blocked or density.failures.counts:
        wall = find_wall(flat, density, points)
    sentences = density.failures.sentences(only_bugs=wall is None)
    if wall and (troubled or sentences or not wall.intended):
        if sentences and wall.beyond.startswith("raises"):  # which has just been quoted
            wall = replace(wall, beyond="raises an exception")
        sentences += [str(wall), at_wall] if at_wall else [str(wall)]
    found = coarse_coordinate(flat, points) or any_noise(
        density, points[-1], points[-1] - points[0], troubled=troubled
    )
    return [*sentences, found] if found else sentences
