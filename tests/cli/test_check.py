"""`bdl check` passes on a sound library, fails on planted faults, and always gives its report."""

import functools
import json
import math
import time
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bdl
from bdl.cli import _check, main
from bdl.cli._check import _agreement, _benchmark, _cases, _device, _noise, _report, _stationary
from bdl.cli._check._results import MOST_MEASUREMENTS, Measurement, Outcome, Report
from bdl.cli._check._setup import Setup
from bdl.optim import Sampler
from tests.helpers import python

CPU = torch.device("cpu")
SIZE = 20_000  # a tenth of the command's, so its tolerances are three times as wide


def failures(check, *args, size=SIZE):
    found = check(Setup(CPU, True, 0, size), *args)
    return {measurement.name for measurement in found if not measurement.passed}


@pytest.fixture
def small(monkeypatch):
    """Every check, on fewer weights."""
    monkeypatch.setattr(_check, "Setup", functools.partial(Setup, size=SIZE))
    monkeypatch.setattr(_benchmark, "MODELS", {"tiny": lambda device: [(3, 5), (3,)]})
    monkeypatch.setattr(_benchmark, "_WARM_UP", 1)
    monkeypatch.setattr(_benchmark, "_TURNS", 1)


@pytest.fixture
def brief(small, monkeypatch):
    """Each kind of check once."""
    for name in ("STATIONARY", "LIKE_SGD", "REPEATED"):
        monkeypatch.setattr(_cases, name, [_cases.SGLD])


@pytest.fixture
def run(capsys):
    def run(*args):
        status = main(["check", "--device", "cpu", *args])
        out = capsys.readouterr().out
        return status, json.loads(out) if "--json" in args else out

    return run


def change_steps(monkeypatch, change):
    """`change(sampler, step)` runs in place of each step, and calls `step()` to take it."""
    step = Sampler._advance
    monkeypatch.setattr(Sampler, "_advance", lambda self: change(self, lambda: step(self)))


def change_options(monkeypatch, change):
    build = Sampler.__init__
    monkeypatch.setattr(
        Sampler, "__init__", lambda self, params, **given: build(self, params, **change(given))
    )


def test_a_sound_device_passes_and_no_file_is_written(small, run, workplace, device):
    generator = torch.get_rng_state()
    status, report = run("--json", "--device", str(device))
    assert {outcome["verdict"] for outcome in report["checks"]} == {"passed"}
    assert (status, report["passed"], report["warnings"]) == (0, True, [])
    assert report["backends"] == ["numba"] or device != CPU
    assert report["environment"]["torch"] == torch.__version__
    assert sum(len(outcome["measurements"]) for outcome in report["checks"]) <= MOST_MEASUREMENTS
    (benchmark,) = report["benchmarks"]
    timings = {timing["sampler"]: timing["sgd_seconds"] for timing in benchmark["timings"]}
    assert timings["SGLD"] == timings["SGRLD"]
    assert timings["SGHMC"] == timings["SGNHT"] == timings["SGRHMC"]
    assert not list(workplace.iterdir())
    assert torch.get_rng_state().equal(generator)


def test_the_text_names_the_back_end_and_progress_stays_out_of_it(brief, capsys):
    assert main(["check", "--device", "cpu", "--fused", "False", "--seed", "3"]) == 0
    out, progress = capsys.readouterr()
    assert out.startswith(f"bdl       {bdl.__version__}\n")
    assert "seed      3\nback end  generic\n" in out
    _, exact, _, verdict = out.partition("SGLD: variance")[2].split()[:4]
    assert (exact, verdict) == ("1.25", "ok")
    assert out.splitlines()[-1].startswith("PASSED: 4 passed, 0 failed, 0 skipped")
    assert progress.startswith("Stationary moments: SGLD\n")


def test_the_seed_decides_the_measurements():
    first, same, other = (
        _stationary.moments(Setup(CPU, True, seed, 100), _cases.SGLD) for seed in (1, 1, 2)
    )
    assert first == same != other


def by_name(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


FIVE = _cases.SGLD, _cases.SGHMC, _cases.SGNHT, _cases.SGRLD, _cases.SGRHMC


@pytest.mark.parametrize("factor", [0.95, 1.05, math.sqrt(2)])
@by_name(FIVE)
def test_noise_of_the_wrong_size_fails(monkeypatch, case, factor):
    change_options(monkeypatch, lambda o: o | {"temperature": o["temperature"] * factor**2})
    assert "variance" in failures(_stationary.moments, case._replace(steps=30))


@pytest.mark.parametrize(
    ("case", "fault"),
    [
        (_cases.SGLD, {"prior_std": None}),
        (_cases.SGHMC, {"prior_std": None}),
        (_cases.CENTRED, {"prior_mean": None}),
        (_cases.EULER, {"integrator": "baoab"}),
        (_cases.SGRLD, {"adapt_steps": 0}),
        (_cases.GIVEN, {"metric": lambda weight: _cases.varying_metric(weight.detach())}),
    ],
)
def test_a_dropped_option_fails(monkeypatch, case, fault):
    change_options(monkeypatch, lambda options: options | fault)
    assert failures(_stationary.moments, case, size=5 * SIZE if case is _cases.SGRLD else SIZE)


def test_a_noisy_gradient_fails_without_the_thermostat(monkeypatch):
    monkeypatch.setattr(bdl.optim, "SGNHT", bdl.optim.SGHMC)
    case = _cases.NOISY._replace(steps=60)
    assert failures(_stationary.moments, case) == {"variance"}


def same_in_each_step(sampler, step):
    sampler.param_groups[0]["num_steps"] = 0
    step()


def same_in_each_tensor(sampler, step):
    step()
    first, second = sampler.param_groups[0]["params"]
    second.data.copy_(first)


def same_after_a_chunk(sampler, step):
    step()
    for weight in sampler.param_groups[0]["params"]:
        weight.data[4096:8192] = weight.data[:4096]


def without_tails(sampler, step):
    step()
    for weight in sampler.param_groups[0]["params"]:
        weight.data.clamp_(-3, 3)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (same_in_each_step, "correlation of steps"),
        (same_in_each_tensor, "correlation of tensors"),
        (same_after_a_chunk, "largest correlation at any lag"),
        (without_tails, "share beyond 3"),
    ],
)
def test_faulty_noise_fails(monkeypatch, fault, expected):
    change_steps(monkeypatch, fault)
    assert expected in failures(_noise.moments_and_independence)


def test_an_ignored_seed_fails(monkeypatch):
    change_options(monkeypatch, lambda options: options | {"seed": 0})
    assert failures(_noise.moments_and_independence) == {"correlation of seeds"}


def test_one_weight_left_behind_fails(monkeypatch):
    def skip_the_last(sampler, step):
        view = sampler.param_groups[0]["params"][1].data
        assert view.data_ptr() % 16
        last = view[-1].clone()
        step()
        view[-1] = last

    change_steps(monkeypatch, skip_the_last)
    assert failures(_agreement.with_sgd, _cases.SGHMC)


@by_name([_cases.BFLOAT16, _cases.FLOAT16])
def test_half_precision_fails_if_its_rounding_errors_are_dropped(monkeypatch, case):
    def forget(sampler, step):
        step()
        for state in sampler.state.values():
            state["rounding_error"].zero_()

    change_steps(monkeypatch, forget)
    assert failures(_agreement.with_sgd, case)


def test_a_resume_that_loses_the_state_fails(monkeypatch):
    load = Sampler.load_state_dict
    monkeypatch.setattr(Sampler, "load_state_dict", lambda self, s: load(self, s | {"state": {}}))
    assert failures(_agreement.after_resuming, _cases.SGHMC)


def play_triton(shift, options):
    if options["fused"] != "triton":
        return options | {"played": "numba"}
    return options | {"played": "triton", "fused": True, "seed": options["seed"] + shift}


def test_the_interpreter_makes_only_the_exact_comparisons(brief, run, monkeypatch):
    """The CPU kernel plays Triton's part, with a sound chain and then with another seed's."""
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(Sampler, "backends", lambda self: {"weight": self.defaults["played"]})
    for shift in (0, 1):
        with monkeypatch.context() as patch:
            change_options(patch, functools.partial(play_triton, shift))
            status, report = run("--fused", "triton", "--json")
        verdicts = [outcome["verdict"] for outcome in report["checks"]]
        assert verdicts == ["passed", "passed", "failed" if shift else "passed"]
        assert (status, report["backends"], report["benchmarks"]) == (shift, ["triton"], [])
        assert "benchmark were skipped" in report["notes"][0]


def test_a_failure_and_an_error_are_reported_and_the_rest_still_runs(brief, run, monkeypatch):
    def refuse(self, state):
        warnings.warn("ξ fell back", stacklevel=1)
        raise RuntimeError("no kernel\nfor θ")

    monkeypatch.setattr(Sampler, "load_state_dict", refuse)
    change_options(monkeypatch, lambda options: options | {"prior_std": None})
    status, out = run()
    assert status == 1
    assert out.isascii()
    assert "warning   \\u03be fell back" in out
    assert "SGLD: FAILED with RuntimeError: no kernel\n    for \\u03b8" in out
    assert out.partition("SGLD: mean")[2].split()[3] == "FAILED"
    assert "tiny (18 weights)" in out
    assert "FAILED: 1 passed, 3 failed" in out


@pytest.mark.parametrize(
    ("error", "verdict", "expected"),
    [("CUDA out of memory.", "skipped", 0), ("an illegal memory access", "failed", 1)],
)
def test_an_error_in_the_benchmark(brief, run, monkeypatch, error, verdict, expected):
    def fail(device):
        raise RuntimeError(error)

    monkeypatch.setattr(_benchmark, "MODELS", {"large": fail} | _benchmark.MODELS)
    status, report = run("--json")
    assert (status, report["checks"][-1]["verdict"]) == (expected, verdict)
    assert [benchmark["model"] for benchmark in report["benchmarks"]] == ["tiny"]


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_a_busy_cpu_is_noted(brief, run, monkeypatch, share):
    monkeypatch.setattr(time, "process_time", lambda: share * time.perf_counter())
    status, out = run()
    assert (status, "kept the CPU busy" in out) == (0, share < 1)


@pytest.mark.parametrize(("free", "layers"), [(2**30, 2), (2**32, 8), (2**40, 16)])
def test_the_large_model_fits_the_free_memory(monkeypatch, free, layers):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 2**40))
    assert len(_benchmark.MODELS["large model"](torch.device("cuda", 0))) == 2 * layers


@given(st.floats(), st.text('aθ\n"\U0001f600'))
def test_any_result_can_be_printed_and_nan_never_passes(measured, text):
    outcome = Outcome("stage", "name", [Measurement("mean", measured, 0.0, 1.0)])
    report = Report({"device": text}, [outcome], warnings=[text])
    assert _report.as_text(report).isascii()
    record = json.loads(_report.as_json(report), parse_constant=pytest.fail)
    assert record["passed"] == (-1 <= measured <= 1)


def test_ctrl_c_stops_it_at_once(monkeypatch, capsys):
    def interrupt(sampler, step):
        raise KeyboardInterrupt

    change_steps(monkeypatch, interrupt)
    assert main(["check", "--device", "cpu"]) == 130
    assert capsys.readouterr() == ("", "Stationary moments: SGLD\n")


def test_it_does_not_import_lightning():
    code = "import sys, bdl.cli; bdl.cli.main(['check', '--device=gpu']); print(*sys.modules)"
    modules = set(python("-c", code).stdout.split())
    assert {"bdl.cli._check._suite", "lightning"} & modules == {"bdl.cli._check._suite"}


def install(monkeypatch, gpus=0, mps=False, built=True):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: built)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)


@pytest.mark.parametrize(
    ("name", "machine", "expected"),
    [
        ("auto", {"gpus": 2, "mps": True}, "cuda:0"),
        ("auto", {"mps": True}, "mps"),
        ("auto", {}, "cpu"),
        ("cuda:1", {"gpus": 2}, "cuda:1"),
    ],
)
def test_the_choice_of_device(monkeypatch, name, machine, expected):
    install(monkeypatch, **machine)
    assert _device.resolve(name) == torch.device(expected)


@pytest.mark.parametrize(
    ("args", "machine", "fix"),
    [
        (["--device", "cuda"], {"built": False}, "install a CUDA build"),
        (["--device", "cuda"], {}, "CUDA_VISIBLE_DEVICES"),
        (["--device", "cuda:2"], {"gpus": 2}, "one of cuda:0, cuda:1 as"),
        (["--device", "mps"], {}, "Apple silicon"),
        (["--device", "gpu"], {}, "such as cuda:1; got 'gpu'"),
        (["--fused", "triton"], {}, "TRITON_INTERPRET=1"),
    ],
)
def test_what_is_absent_is_refused_at_once(monkeypatch, capsys, args, machine, fix):
    install(monkeypatch, **machine)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    assert main(["check", *args]) == 1
    out, error = capsys.readouterr()
    assert not out
    assert error.startswith("bdl: error: ")
    assert fix in error
