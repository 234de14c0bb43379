"""The compiled route of the samplers, and HMC at walls."""

import math
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from torch import distributions as D
from torch.distributions import constraints

import bdl
from bdl import ConvergenceWarning, Target
from bdl._inference import compiling, leapfrog_native, native
from bdl._inference.native import _functions, _machine
from bdl._inference.tracing import trace
from bdl.mcmc import hmc, mclmc, metropolis
from tests.helpers import ROOT
from tests.mcmc.support import assert_posterior, short_runs

pytestmark = short_runs
Y = torch.tensor([0.3, 1.9, -0.4, 2.2, 1.1], dtype=torch.float64)
ZERO = torch.zeros((), dtype=torch.float64)


def regression():
    return Target(
        lambda v: D.Normal(v["w"].sum(), v["s"]).log_prob(Y).sum() - v["w"].square().sum() - v["s"],
        {"w": ZERO.repeat(3), "s": ZERO + 1},
        {"s": constraints.positive},
    )


def on_line(log_prob, start=0.5):
    return Target(lambda v: log_prob(v["x"]), {"x": ZERO + start})


def assert_same_chains(target, *counts, **options):
    fast, slow = (hmc(target, *counts, seed=0, compile=c, **options) for c in (True, False))
    assert (fast.info["route"], slow.info["not_compiled"]) == ("compiled", "compile=False")
    torch.testing.assert_close((dict(fast), fast.stats), (dict(slow), slow.stats))


@pytest.mark.parametrize("mass", ["dense", "diagonal"])
def test_both_routes_make_the_same_chains(mass):
    assert_same_chains(regression(), 11, 14, 3, thin=3, mass=mass)


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda x: -x * x / 2 if x < 1.5 else 1.125 - 1.5 * x,
        lambda x: torch.linalg.cholesky((2 - x).view(1, 1)).sum() - x * x / 2,
    ],
    ids=["rare branch", "failed factorisation"],
)
def test_torch_takes_over_single_transitions(log_prob):
    step = mock.patch(
        "bdl._inference.leapfrog.transitions", wraps=leapfrog_native.leapfrog.transitions
    )
    with step as by_torch:
        hmc(on_line(log_prob), 30, 0, 3, seed=0, compile=True)
    assert 0 < by_torch.call_count < 30
    assert_same_chains(on_line(log_prob), 30, 0, 3)


def test_threads_and_blocks_do_not_change_the_draws(monkeypatch):
    alone = hmc(regression(), 300, 20, 5, seed=0, compile=True)
    monkeypatch.setattr(leapfrog_native, "_WORTH_A_THREAD", 1e-9)
    monkeypatch.setattr(leapfrog_native, "_LONGEST_CALL", 1e-4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert hmc(regression(), 260, 20, 5, seed=0, compile=True)["w"].equal(alone["w"][:, :260])


@pytest.mark.parametrize(("sample", "steps"), [(hmc, 200), (mclmc, 500), (metropolis, 3000)])
def test_only_a_run_that_repays_it_is_compiled(sample, steps):
    assert "too short" in sample(regression(), 8, 30, seed=0).info["not_compiled"]
    assert sample(regression(), steps, 100, seed=0).info == {"route": "compiled"}


def test_a_series_that_is_filled_in_a_loop_is_compiled():
    def log_prob(v):
        walk = torch.zeros(4, dtype=torch.float64)
        for t in range(1, 4):
            walk[t] = walk[t - 1] + v["step"][t - 1]
        return -(v["step"].square().sum() + (walk[3] - 4) ** 2) / 2

    draws = hmc(Target(log_prob, {"step": ZERO.repeat(3)}), 1000, 200, seed=0)
    assert draws.info["route"] == "compiled"
    assert_posterior(draws["step"], 1, 3 / 4)


@pytest.fixture
def always_worth_compiling(monkeypatch):
    monkeypatch.setattr(compiling, "_objection", lambda *_: None)


def counting():
    calls = []
    return lambda x: calls.append(0) or (-x * x if x > -99 else x)


@pytest.mark.parametrize(
    ("log_prob", "route", "reason"),
    [
        (lambda x: x.sigmoid().i0() - x * x, "recorded", "cannot compile aten.i0"),
        (lambda x: -x * x * (1 + 0 * x.item()), "loop", "takes a variable's value out of torch"),
        (counting(), "loop", "side effects"),
    ],
)
@pytest.mark.usefixtures("always_worth_compiling")
def test_the_reason_for_a_slower_route_is_given(log_prob, route, reason):
    info = hmc(on_line(log_prob), 25, 0, 1, seed=0).info
    assert info["route"] == route
    assert reason in info["not_compiled"]
    with pytest.raises(ValueError, match=f"compile=True, but .*{reason}"):
        hmc(on_line(log_prob), compile=True)


@pytest.mark.usefixtures("always_worth_compiling")
def test_without_a_compiler_only_speed_is_lost(monkeypatch):
    monkeypatch.setattr(_machine, "_engine", mock.Mock(side_effect=OSError("no LLVM")))
    draws = hmc(on_line(lambda x: -x * x / 2), 300, 100, 8, seed=0)
    assert draws.info["route"] == "recorded"
    assert "no LLVM" in draws.info["not_compiled"]
    assert_posterior(draws["x"], 0, 1)


@pytest.mark.usefixtures("always_worth_compiling")
def test_wrong_code_is_noticed(monkeypatch):
    monkeypatch.setattr(_functions, "intrinsic", lambda name, x: 2 * x)
    target = on_line(lambda x: -(1 + x * x).sqrt())
    assert "differed" in hmc(target, 8, 30, seed=0, compile=True).info["not_compiled"]
    assert "differed" in metropolis(target, 8, 200, 2, seed=0).info["not_compiled"]
    with pytest.warns(ConvergenceWarning, match="differed from torch's at the last draws"):
        hmc(target, 8, 0, seed=0, compile=True)


@pytest.mark.usefixtures("always_worth_compiling")
def test_a_value_that_the_trace_froze_is_noticed_with_one_chain():
    def log_prob(x):
        torch.from_numpy(array := np.zeros(())).copy_(x)
        return x.new_tensor(-(array**2))

    assert "differed" in metropolis(on_line(log_prob, 3.0), 8, 200, 1, seed=0).info["not_compiled"]


def test_slow_functions_of_large_arrays_are_left_to_torch():
    def is_compiled(function):
        times = native.estimate(trace(function, torch.ones(1, 10**4)), rows=4)
        return times.compiled < times.recorded

    assert is_compiled(lambda x: x.exp() ** 2)
    assert not is_compiled(lambda x: x.sin() ** 2.5)


@pytest.mark.usefixtures("always_worth_compiling")
def test_a_users_own_stat_is_not_taken_for_the_compiled_density():
    def independent(density, points, warmup):
        while True:
            yield torch.randn_like(points), {"lp": torch.full_like(points[:, 0], 7.0)}

    with warnings.catch_warnings(action="error"):
        draws = bdl.mcmc.custom(on_line(lambda x: -x * x / 2), independent, 500, 0, seed=0)
    assert draws.info["route"] == "compiled"


def test_a_cold_start_needs_no_c_compiler_and_no_slow_import():
    program = """if True:
        import sys, bdl
        draws = bdl.mcmc.hmc(bdl.Target(lambda v: -v["x"].cosh(), {"x": 0.0}), seed=0)
        print(draws.info["route"], {"torch._dynamo", "arviz_stats", "numba"} & set(sys.modules))
    """
    command = [sys.executable, "-c", program]
    with mock.patch.dict("os.environ", PATH="", CC="none", CXX="none"):
        output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    assert output.stdout.split() == ["compiled", "set()"]


def test_a_long_run_is_converted_as_a_short_one_is():
    draws = hmc(regression(), 2100, 50, seed=0)
    values = [{name: draws[name][chain, at] for name in draws} for chain, at in ((0, 0), (3, -1))]
    log_probs = torch.stack([regression().log_prob(v) + v["s"].log() for v in values])
    torch.testing.assert_close(log_probs, draws.stats["lp"][[0, 3], [0, -1]])


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda x: torch.where(x > 0, -x * x / 2, -torch.inf),
        lambda x: 0 * x.sqrt() - x * x / 2,
    ],
    ids=["zero", "NaN"],
)
def test_a_wall_does_not_shrink_the_step(log_prob):
    with pytest.warns(ConvergenceWarning, match="paths ended where") as seen:
        draws = hmc(on_line(log_prob), 4000, 300, seed=0)
    assert "target_accept" not in str(seen[0].message)
    assert not draws.stats["diverging"].any()
    assert draws.stats["n_steps"].double().mean() < 8
    assert_posterior(draws["x"], math.sqrt(2 / math.pi), 1 - 2 / math.pi)


def test_paths_are_shortened_between_many_walls():
    def in_box(v):
        return torch.where((v["x"].abs() < 1).all(), 0 * v["x"].sum(), -torch.inf)

    draws = hmc(Target(in_box, {"x": ZERO.repeat(10)}), 10_000, 500, seed=0)
    assert 0.3 < draws.stats["blocked"].double().mean() < 0.7
    assert_posterior(draws["x"], 0, 1 / 3)


def test_a_bad_option():
    with pytest.raises(ValueError, match="compile must be True, False or None"):
        bdl.mcmc.hmc(regression(), compile="yes")
