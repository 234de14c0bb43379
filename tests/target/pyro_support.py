import itertools

import torch
from pyro import poutine

from bdl._inference.batched import BatchedDensity


def joint(model, values, *args):
    """Pyro's own log density."""
    return poutine.trace(poutine.condition(model, values)).get_trace(*args).log_prob_sum()


def every_case(model, values, counts, *args):
    """All values of the discrete sites, given as `{name: (count, shape)}`, and their densities."""
    options = [
        [
            torch.tensor(row).view(shape)
            for row in itertools.product(range(count), repeat=torch.Size(shape).numel())
        ]
        for count, shape in counts.values()
    ]
    cases = [dict(zip(counts, row, strict=True)) for row in itertools.product(*options)]
    return cases, torch.stack([joint(model, values | case, *args) for case in cases])


def batched(flat, *, record=False):
    """The route by which methods evaluate `flat`, after a check that its gradients are finite."""
    points = flat.init + torch.randn(2, len(flat.init)) / 3
    density = BatchedDensity(flat.log_prob, points, gradient=True, fixed_shapes=record)
    assert all(part.isfinite().all() for part in density(points))
    return density.route
