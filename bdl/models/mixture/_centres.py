"""Starting centres: the best of several runs of greedy k-means++."""

import math

import torch
from torch import Tensor

_RESTARTS, _LLOYD_STEPS = 6, 3


def sample_size(components: int) -> int:
    return max(1000, 100 * components)


def _squared(centres: Tensor, points: Tensor) -> Tensor:
    norms = centres.square().sum(-1, keepdim=True) + points.square().sum(1)
    return (norms - 2 * centres @ points.T).clamp_(min=0)


def find_centres(points: Tensor, components: int) -> Tensor:
    """[K, d], in order of the first coordinate. It draws from the global generator."""
    offset = points.mean(0)
    points = points - offset
    restarts = torch.arange(_RESTARTS, device=points.device)
    chosen = [points[torch.randint(len(points), (_RESTARTS,), device=points.device)]]
    nearest = _squared(chosen[0], points)
    for _ in range(components - 1):
        tries = 3 + int(2 * math.log(components))
        candidates = points[torch.multinomial(nearest + 1e-30, tries, replacement=True)]
        distances = _squared(candidates, points).minimum(nearest[:, None])
        best = distances.sum(2).argmin(1)
        chosen.append(candidates[restarts, best])
        nearest = distances[restarts, best]
    centres = torch.stack(chosen, 1)
    for _ in range(_LLOYD_STEPS):
        distances = _squared(centres, points)
        members = (distances == distances.amin(1, keepdim=True)).to(points)
        counts = members.sum(2, keepdim=True)
        centres = torch.where(counts > 0, members @ points / counts, centres)
    winner = centres[_squared(centres, points).amin(1).sum(1).argmin()]
    return winner[winner[:, 0].argsort()] + offset
