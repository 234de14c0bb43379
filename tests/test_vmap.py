import cProfile
import functools
import itertools
import math
import random
import types

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, MultivariateNormal

from bdl._vmap import RowMap, map_rows, uses_hidden_randomness

GENERATOR = np.random.default_rng(0)
HELPERS = types.ModuleType("helpers")
HELPERS.legacy = np.random.RandomState(0)
RARE = 1e-9  # so that only the generator, and no result, gives the noise away
ROWS = torch.arange(6.0)


class Simulator:
    def __init__(self):
        self.parts = {"noise": [random.Random(0)]}

    def __call__(self):
        return self.parts["noise"][0].random()


def closed_over(generator):
    return lambda: generator.random()


NOISES = {
    "numpy": lambda: np.random.rand(),  # noqa: NPY002
    "python": lambda: random.random(),
    "global": lambda: GENERATOR.random(),
    "module": lambda: HELPERS.legacy.rand(),
    "closure": closed_over(np.random.default_rng(1)),
    "method": np.random.default_rng(2).random,
    "attribute": Simulator(),
    "scipy": lambda: stats.uniform.rvs(),
    "partial": functools.partial(stats.uniform().rvs, random_state=np.random.default_rng(3)),
    "fresh": lambda: np.random.default_rng().random(),
    "fresh legacy": lambda: np.random.RandomState().rand(),
    "fresh python": lambda: random.Random().random(),
    "torch's own": functools.partial(torch.rand, (), generator=torch.Generator()),
}


@pytest.fixture
def vmap_calls(monkeypatch):
    calls, vmap = [], torch.vmap
    monkeypatch.setattr(torch, "vmap", lambda *a, **k: calls.append(1) or vmap(*a, **k))
    return calls


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_hidden_noise_is_found_even_if_the_result_hardly_ever_shows_it(noise, vmap_calls):
    assert uses_hidden_randomness(lambda: noise() < RARE)
    assert map_rows(lambda row: row + float(noise() < RARE), ROWS).equal(ROWS)
    assert len(map_rows(lambda row: 0 * row + noise(), ROWS).unique()) == len(ROWS)
    assert not vmap_calls


def test_the_look_for_noise_leaves_every_generator_as_it_was():
    generator = np.random.default_rng(0)
    before = torch.get_rng_state(), random.getstate()
    assert uses_hidden_randomness(lambda: torch.randn(()) + generator.random() + random.random())
    assert generator.random() == np.random.default_rng(0).random()
    assert torch.get_rng_state().equal(before[0])
    assert random.getstate() == before[1]


def counters():
    number, seen, array, tensor = 0, [], np.zeros(1), torch.zeros(())
    counter, iterator, stream = itertools.count(1), iter(range(1, 99)), (n for n in range(1, 99))

    def rebind():
        nonlocal number
        number += 1
        return number

    yield rebind
    yield lambda: seen.append(0) or len(seen)
    yield lambda: np.add(array, 1, out=array)[0]
    yield lambda: tensor.add_(1).item()
    yield lambda: next(counter)
    yield lambda: next(iterator)
    yield lambda: next(stream)


@pytest.mark.parametrize("count", list(counters()))
def test_a_function_with_side_effects_runs_once_for_each_row(count):
    assert map_rows(lambda row: (count(), row)[1], ROWS).equal(ROWS)
    assert count() == len(ROWS) + 1


def honest_functions():
    frame, network = pd.DataFrame({"x": [1.0, 2.0]}), torch.nn.Linear(1, 1)
    lazy, cached = Categorical(torch.ones(2)), functools.cache(lambda: torch.ones(()))
    normal = MultivariateNormal(torch.zeros(1), torch.eye(1))
    yield lambda row: row * torch.tensor(frame["x"].to_numpy()).sum()
    yield lambda row: network(row[None])
    yield lambda row: row + lazy.logits + cached() + normal.log_prob(row[None])
    yield lambda row: row + np.random.default_rng(0).random() + random.Random(0).random()
    yield lambda row: row + stats.norm.cdf(1.0)
    yield lambda row: (row - 3).log()


@pytest.mark.parametrize("function", list(honest_functions()))
def test_an_honest_function_is_vectorised(function, vmap_calls):
    mapped = RowMap(function)
    for _ in range(2):
        expected = torch.stack([function(row) for row in ROWS])
        torch.testing.assert_close(mapped(ROWS), expected, equal_nan=True)
    assert len(vmap_calls) == 2
    assert not uses_hidden_randomness(lambda: function(ROWS[0]))


def test_torchs_global_noise_is_not_hidden_and_keeps_its_stream():
    def function(row):
        return row + torch.randn(())

    assert not uses_hidden_randomness(lambda: function(ROWS[0]))
    torch.manual_seed(0)
    expected = torch.stack([function(row) for row in ROWS])
    torch.manual_seed(0)
    assert map_rows(function, ROWS).equal(expected)


def test_a_fresh_generator_is_found_under_a_profiler():
    def rare():
        return float(np.random.default_rng().random() < 1e-9)

    with cProfile.Profile() as profiler:
        assert uses_hidden_randomness(rare)
        assert not uses_hidden_randomness(lambda: 1.0)
        math.lgamma(2)
    assert any("lgamma" in str(entry.code) for entry in profiler.getstats())
