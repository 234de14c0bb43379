"""The elementary functions, over the whole range of each type."""

import functools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bdl._inference import native
from bdl._inference.tracing import trace

FUNCTIONS = [torch.exp, torch.expm1, torch.log, torch.log1p, torch.tanh, torch.sigmoid]
FUNCTIONS += [torch.nn.functional.logsigmoid, torch.special.log_ndtr, torch.sqrt]
FUNCTIONS += [torch.sign, torch.nan_to_num, lambda x: x.clamp(-1, 2), lambda x: x % 3]
FUNCTIONS += [lambda x: x.xlogy(x), lambda x: x.logaddexp(x), lambda x: x**-2, lambda x: 3**x]
EDGES = [0.0, 1.0, -1.0, math.inf, -math.inf, math.nan, 1e-40, 1e-310, 88.7, -103.0, 709.7, -744.0]
LONG, SHORT = 32, 2  # a long loop has polynomials, and a short one calls the C library
every_route = pytest.mark.parametrize(
    ("dtype", "width"), [(torch.float32, LONG), (torch.float64, LONG), (torch.float64, SHORT)]
)


@functools.cache
def compiled(dtype, width):
    example = torch.ones(1, width, dtype=dtype)
    return native.RowByRow(trace(lambda x: tuple(f(x) for f in FUNCTIONS), example))


def assert_close(values, dtype, width):
    x = torch.tensor(values, dtype=torch.float64).to(dtype).repeat(width).view(-1, width)
    kind = torch.finfo(dtype)
    for index, (function, got) in enumerate(zip(FUNCTIONS, compiled(dtype, width)(x), strict=True)):
        wanted = function(x if function is torch.nan_to_num else x.double()).to(dtype)
        # Far out, these magnify the rounding of their argument.
        roundings = 2000 if index in (7, 16) else 8
        close = got.isclose(wanted, roundings * kind.eps, 4 * kind.tiny, equal_nan=True)
        assert close.all(), (index, x[~close][0], got[~close][0], wanted[~close][0])


@every_route
def test_edges_and_a_fine_grid(dtype, width):
    assert_close(EDGES + torch.linspace(-40, 40, 2001).tolist(), dtype, width)


@every_route
@given(values=st.lists(st.floats(-1e15, 1e15), min_size=1, max_size=20))
def test_any_number(dtype, width, values):
    assert_close(values, dtype, width)


@pytest.mark.parametrize("function", [torch.lgamma, torch.digamma])
def test_the_gamma_functions(function):
    grid = torch.linspace(-30.01, 30, 1000).tolist() + torch.logspace(-30, 30, 61).tolist()
    x = torch.tensor([[0.0, -2, -2.5, -1e20, 1, 2, 10, *EDGES[3:6], *grid]], dtype=torch.float64)
    (got,) = native.RowByRow(trace(lambda x: (function(x),), x))(x)
    torch.testing.assert_close(got, function(x), rtol=1e-12, atol=1e-13, equal_nan=True)


def test_the_normal_quantile():
    small = torch.logspace(-300, 0, 200, dtype=torch.float64)
    grid = torch.linspace(-1.5, 1.5, 601, dtype=torch.float64)
    x = torch.cat([small, 1 - small, grid, grid.new_tensor(EDGES[:6])])[None]

    def both(x):
        return torch.erfinv(x), torch.special.ndtri(x)

    got = native.RowByRow(trace(both, x))(x)
    torch.testing.assert_close(got, both(x), rtol=1e-13, atol=0, equal_nan=True)
