"""The sampler in docs/own-method.md is checked against a closed form when that page is run."""

import math

import pytest
import torch
from torch.distributions import constraints

import bdl

pytestmark = pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
TARGET = bdl.Target(lambda v: (9 - v["s"]).sqrt(), {"s": 1}, {"s": constraints.positive})


def test_steps_are_copied_thinned_and_constrained():
    def climb(density, x, warmup):
        x.fill_(-warmup / 10)
        while True:
            yield x.add_(0.1), {"lp": density(x)}

    draws = bdl.mcmc.custom(TARGET, climb, 3, 5, 2, seed=0, thin=2, gradient=False)
    free = torch.tensor([0.2, 0.4, 0.6]).expand(2, 3)
    torch.testing.assert_close(draws["s"], free.exp())
    torch.testing.assert_close(draws.stats["lp"], (9 - free.exp()).sqrt() + free)


def test_an_undefined_density_is_zero():
    def look(density, x, warmup):
        log_prob, gradient = density(torch.tensor([[0.0], [3.0]]))
        yield x, {"lp": log_prob, "gradient": gradient[:, 0]}

    stats = bdl.mcmc.custom(TARGET, look, 1, 0, 2, seed=0).stats
    assert stats["lp"].flatten().tolist() == pytest.approx([8**0.5, -math.inf])
    assert stats["gradient"].flatten().tolist() == pytest.approx([1 - 0.5 / 8**0.5, 0])


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda density, x, warmup: x, "must be a generator"),
        (lambda density, x, warmup: iter([]), "go on without end"),
        (lambda density, x, warmup: iter([x[0]]), r"yield one point for each chain, \[4, 1\]"),
        (lambda density, x, warmup: iter([density(x[:2])]), "density takes one point for each"),
        (lambda density, x, warmup: iter([(x, {"step": 0.1})]), "a row for each chain"),
    ],
)
def test_bad_samplers(sampler, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bdl.mcmc.custom(TARGET, sampler, seed=0, gradient=False)
