import itertools
import math

import numba
import numpy as np
import pytest
import torch
from scipy import stats

from bdl.optim import SGLD, _philox

both_paths = pytest.mark.parametrize("fused", [True, False])


def draw(size, *, tensors=1, steps=1, seed=0, fused=True):
    """Noise [step, tensor, element], as a user would see it."""
    params = [torch.zeros(size, requires_grad=True) for _ in range(tensors)]
    sampler = SGLD(params, 0.5, num_data=1, seed=seed, fused=fused)
    draws = []
    for _ in range(steps):
        for param in params:
            param.grad = param.detach().zero_().clone()
        sampler.step()
        draws.append(torch.stack(params).detach())
    return torch.stack(draws).double()


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        (0, (0x5F6FB709_0D893F64, 0x4F121F81_4F730A48)),
        (0xFFFFFFFF, (0x5207DDC2_45165E59, 0x4D8EE751_8C52F662)),
    ],
)
def test_philox_gives_the_published_answers(word, expected):
    assert numba.njit(lambda w: _philox.philox(w, w, w, w, w, w))(np.uint32(word)) == expected


def test_polynomials_match_box_muller():
    pair = numba.njit(lambda a, b: _philox.normal_pair(a, b))
    edges = [0, 1, 2, 1000, 2**24, 2**31 - 1, 2**31, 2**32 - 2**16, 2**32 - 1]
    random = np.random.default_rng(0).integers(2**32, size=(3000, 2)).tolist()
    for radius_bits, angle_bits in [*itertools.product(edges, edges), *random]:
        uniform = float(np.float32(radius_bits) + np.float32(0.5)) / 2**32
        radius = math.sqrt(-2 * math.log(uniform))
        angle = ((angle_bits | 1) - 2**32 * (angle_bits >> 31)) * math.pi / 2**32
        expected = radius * math.sin(angle), radius * math.cos(angle) * (-1) ** (angle_bits & 1)
        got = pair(np.uint32(radius_bits), np.uint32(angle_bits))
        assert got == pytest.approx(expected, abs=1e-5 * max(radius, 1))


@both_paths
def test_moments_tails_and_shape(fused):
    values = draw(2**22, steps=2, fused=fused).flatten()
    n = len(values)
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs((values**power).mean() - mean) < 4 * math.sqrt(variance / n)
    for threshold, sign in itertools.product((1, 2, 3, 4, 4.5), (1, -1)):
        expected = n * stats.norm.sf(threshold)
        assert abs((sign * values > threshold).sum() - expected) < 4 * math.sqrt(expected)
    counts = torch.histc(torch.special.ndtr(values), 1000, 0, 1)
    assert stats.chisquare(counts.numpy()).pvalue > 1e-4


@both_paths
def test_elements_are_independent_at_every_lag(fused):
    values = draw(2**20, fused=fused).flatten()
    for series in (values, values.square()):
        series = (series - series.mean()) / series.std()
        correlation = torch.fft.irfft(torch.fft.rfft(series).abs().square())[1:] / len(series)
        # The largest of half a million standard normals passes 6.3 once in 5,000 tries.
        assert correlation[: len(series) // 2].abs().max() < 6.3 / math.sqrt(len(series))


@both_paths
def test_tensors_steps_and_neighbouring_seeds_are_independent(fused):
    size = 20_000
    rows = torch.cat([draw(size, tensors=4, steps=4, seed=s, fused=fused) for s in range(4)])
    for series in (rows, rows.square()):
        correlation = torch.corrcoef(series.reshape(-1, size)).fill_diagonal_(0)
        assert correlation.abs().max() < 5.5 / math.sqrt(size)


def test_one_element_is_white_over_time():
    series = draw(1, steps=5000).flatten()
    assert stats.kstest(series.numpy(), "norm").pvalue > 1e-4
    for lag in (1, 2, 3):
        assert abs((series[lag:] * series[:-lag]).mean()) < 4 / math.sqrt(len(series))


def test_noise_of_an_element_does_not_depend_on_the_tensors_size():
    assert draw(70_001, tensors=2)[..., :1500].equal(draw(1500, tensors=2))
