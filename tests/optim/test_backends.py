"""The choice of a back end: its trial, its fallback, and the noise that a stored chain keeps."""

import functools
import pickle
import runpy
import warnings
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from bdl.optim import SGHMC, SGLD, _backends, _generic
from tests.devices import standin
from tests.helpers import ROOT, flat, small_net, train

needs_interpreter = pytest.mark.skipif(
    torch.cuda.is_available() or not find_spec("triton"), reason="runs Triton's interpreter"
)


@pytest.fixture(autouse=True)
def _untried(monkeypatch):
    monkeypatch.setattr(_backends, "_has_warned", False)
    for name in "_obstacle", "_shared_obstacle":
        monkeypatch.setattr(_backends, name, functools.cache(getattr(_backends, name).__wrapped__))


@pytest.fixture
def as_gpu(monkeypatch):
    """Lets `fused=True` want the Triton kernel for CPU tensors."""
    monkeypatch.setattr(_backends, "_has_gpu_kernel", lambda device: True)


def chain(make=SGHMC, steps=2, device="cpu", **options):
    model = small_net(device=device)
    sampler = make(model.parameters(), 0.05, num_data=10, prior_std=1.0, seed=0, **options)
    train(model, sampler, steps)
    return model, sampler


def used(sampler):
    return set(sampler.backends().values())


def test_backends_names_what_has_moved():
    model = small_net()
    model[0].bias.requires_grad_(False)
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "fused": False}]
    sampler = SGLD(groups, 0.1, num_data=1, fused="cpu")
    sampler.attach(model)
    assert sampler.backends() == {}
    train(model, sampler, 1)
    assert sampler.backends() == {"0.weight": "numba", "2.weight": "generic", "2.bias": "generic"}


@needs_interpreter
@pytest.mark.usefixtures("as_gpu")
def test_a_kernel_that_passes_is_tried_once_and_leaves_the_generators_alone():
    before = torch.get_rng_state()
    with mock.patch.object(_backends._trial, "run", wraps=_backends._trial.run) as trial:
        samplers = [chain(SGLD, 1)[1] for _ in range(2)]
    assert trial.call_count == 1
    assert used(samplers[1]) == {"triton"}
    assert torch.get_rng_state().equal(before)
    assert used(chain(SGLD, 1, fused="cpu")[1]) == {"numba"}


def missing():
    error = ModuleNotFoundError("No module named 'triton'", name="triton")
    return mock.patch.object(_backends, "_triton_backend", side_effect=error)


def failing():
    error = RuntimeError("Failed to find C compiler.")
    return mock.patch("bdl.optim._triton._table.start", side_effect=error)


def spoilt(change):
    apply = _backends._triton_backend().apply

    def wrong(batch):
        change(batch)
        return apply(batch)

    return mock.patch("bdl.optim._triton.apply", wrong)


def scaling(name, factor):
    def change(batch):
        k = batch.coefficients
        batch.coefficients = k._replace(**{name: getattr(k, name) * factor})

    return lambda: spoilt(change)


def overrunning():
    def change(batch):
        batch.weights[0].as_strided((), (), len(batch.weights[0])).zero_()

    return spoilt(change)


@needs_interpreter
@pytest.mark.usefixtures("as_gpu")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (missing, "Triton is not installed"),
        (failing, "RuntimeError: Failed to find C compiler"),
        (scaling("noise", 1.002), "random numbers are off"),
        (scaling("weight_decay", 0.99), "weights are off"),
        (lambda: spoilt(lambda batch: setattr(batch, "streams", [0, 0, 0])), "random numbers"),
        (overrunning, "weights are off"),
    ],
    ids=["missing", "failing", "noise", "prior", "streams", "overrun"],
)
def test_a_kernel_that_is_missing_fails_or_disagrees_is_not_used(fault, cause):
    expected = flat(chain(fused="cpu")[0])
    with fault():
        with pytest.warns(UserWarning, match=cause) as caught:
            (model, sampler), _ = chain(), chain()
        assert len(caught) == 1
        assert flat(model).equal(expected)
        assert sampler.state_dict()["param_groups"][0]["fused"] == "cpu"

        model = small_net()
        insisting = SGHMC(model.parameters(), 0.05, num_data=10, fused="triton")
        with pytest.raises(RuntimeError, match=f"cannot be met.*{cause}"):
            train(model, insisting, 1)
        assert flat(model).equal(flat(small_net()))
        assert insisting.num_steps == 0


@needs_interpreter
def test_the_interpreter_is_kept_from_a_gpus_addresses_and_the_compiler_from_the_cpus():
    with (
        standin.device(float64=True) as device,
        pytest.warns(UserWarning, match="unset TRITON_INT"),
    ):
        assert used(chain(device=device)[1]) == {"generic"}
    with (
        mock.patch("bdl.optim._triton.is_interpreted", return_value=False),
        pytest.raises(RuntimeError, match="needs CUDA tensors"),
    ):
        chain(fused="triton")


def test_an_apple_gpu_takes_the_generic_path_without_a_word():
    with standin.device() as device, warnings.catch_warnings(action="error"):
        _, sampler = chain(device=device)
    assert used(sampler) == {"generic"}
    assert sampler.param_groups[0]["fused"] is True


@needs_interpreter
@pytest.mark.usefixtures("as_gpu")
@pytest.mark.parametrize("first", [None, "Triton is not installed"])
def test_ranks_never_differ_in_their_noise_in_silence(first):
    second = None if first else "it failed"
    with (
        mock.patch.object(_backends, "has_other_ranks", return_value=True),
        mock.patch.object(dist, "get_rank", return_value=3),
        mock.patch.object(
            dist.distributed_c10d, "_get_default_store", return_value=dist.HashStore()
        ),
        mock.patch.object(_backends, "_obstacle", return_value=first) as obstacle,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        assert used(chain(steps=1)[1]) == {"numba" if first else "triton"}
        obstacle.return_value = second
        _backends._shared_obstacle.cache_clear()
        if first:
            assert used(chain(steps=1)[1]) == {"numba"}
            assert "on rank 3, Triton is not installed" in str(caught[0].message)
        else:
            with pytest.raises(RuntimeError, match="Replicas would drift apart"):
                chain(steps=1)


@pytest.fixture
def gpu():
    """A stand-in for a CUDA device, on which a kernel passes its trial and then does nothing."""
    kernel = mock.Mock(__name__="bdl.optim._triton", **{"apply.return_value": []})
    with (
        standin.device(float64=True) as device,
        mock.patch.object(_backends, "_obstacle", return_value=None),
        mock.patch.object(_backends, "_triton_backend", return_value=kernel),
    ):
        yield device


def resumed(saved, device):
    model = small_net(device=device)
    model.load_state_dict(saved["model"])
    sampler = SGHMC(model.parameters(), 1.0, num_data=1)
    sampler.load_state_dict(saved["sampler"])
    return model, sampler


def test_a_chain_of_version_1_keeps_the_generic_noise_until_it_is_told_otherwise(gpu):
    saved = torch.load(ROOT / "tests/stored/v1/sghmc.pt", weights_only=True)
    for _ in range(2):  # and again, after it has been saved by this release
        model, sampler = resumed(saved, gpu)
        with mock.patch.object(_generic, "apply", wraps=_generic.apply) as apply:
            train(model, sampler, 1)
        assert apply.call_args.args[0].whole_draws
        saved = {"model": model.state_dict(), "sampler": sampler.state_dict()}
        assert saved["sampler"]["param_groups"][0]["format_version"] == 1
    sampler.param_groups[0]["fused"] = "triton"
    train(model, sampler, 1)
    assert used(sampler) == {"triton"}
    assert sampler.param_groups[0]["format_version"] == 4


def test_so_does_one_whose_state_is_written_in_as_zero_redundancy_does(gpu):
    model, sampler = chain(device=gpu)
    assert used(sampler) == {"triton"}
    sampler.param_groups[0]["format_version"] = 1
    train(model, sampler, 1)
    assert used(sampler) == {"generic"}


@pytest.mark.parametrize("version", [1, 4])
def test_a_group_that_moves_late_has_the_noise_of_its_chain(version, gpu):
    model = small_net(device=gpu)
    late = model[0].requires_grad_(False)
    sampler = SGLD([{"params": model[n].parameters()} for n in (0, 2)], 0.1, num_data=1)
    train(model, sampler, 1)
    saved = sampler.state_dict()
    assert [group["format_version"] for group in saved["param_groups"]] == [4, 4]
    for group in saved["param_groups"]:
        group["format_version"] = version
    sampler.load_state_dict(saved)
    late.requires_grad_(True)
    train(model, sampler, 1)
    assert list(sampler.backends().values()) == ["triton" if version == 4 else "generic"] * 4


def test_ranks_without_a_store_all_fall_back(gpu):
    with (
        mock.patch.object(_backends, "has_other_ranks", return_value=True),
        mock.patch.object(dist.distributed_c10d, "_get_default_store", return_value=dist.Store()),
    ):
        with pytest.warns(UserWarning, match="no store"):
            assert used(chain(device=gpu)[1]) == {"generic"}
        assert used(chain(device=gpu, fused="triton")[1]) == {"triton"}


def test_a_cuda_graph_is_refused_since_it_would_repeat_the_noise():
    model, sampler = chain()
    with (
        mock.patch.object(torch.cuda, "is_initialized", return_value=True),
        mock.patch.object(torch.cuda, "is_current_stream_capturing", return_value=True),
        pytest.raises(RuntimeError, match="same noise"),
    ):
        sampler.step()
    assert sampler.state[model[0].bias]["step"] == sampler.num_steps == 2


@pytest.mark.parametrize("value", ["generic", "false"])
def test_an_unknown_word_does_not_choose_a_kernel(value):
    with pytest.raises(ValueError, match="fused must be True, False"):
        chain(fused=value, steps=0)
    model, sampler = chain()
    sampler.param_groups[0]["fused"] = value
    with pytest.raises(ValueError, match="fused must be True, False"):
        train(model, sampler, 1)


def test_a_cpu_chain_keeps_its_version_and_its_kernel():
    sampler = pickle.loads(pickle.dumps(chain()[1]))
    assert (sampler.param_groups[0]["format_version"], sampler.param_groups[0]["fused"]) == (
        1,
        True,
    )


@pytest.mark.parametrize("version", [4, 5])
def test_a_chain_of_the_kernel_resumes_on_it(version, gpu):
    saved = torch.load(ROOT / f"tests/stored/device/sghmc_v{version}.pt", weights_only=True)
    assert saved["sampler"]["param_groups"][0]["format_version"] == version
    model, sampler = resumed(saved, gpu)
    train(model, sampler, 1)
    assert used(sampler) == {"triton"}
    assert sampler.param_groups[0]["format_version"] == version
    torch.testing.assert_close(train(*resumed(saved, "cpu"), 5), saved["continued"])


OUTSIDE_RULE = """
from bdl.optim import SGLD
from bdl.optim._rules import Rule, sqrt

SPEED = {speed}

def langevin(x, g, u, m, dm, xi, k):
    return x - g * sqrt(g) * k.step * SPEED, u, u

class Outside(SGLD):
    def _rule(self, group):
        return Rule(langevin)
"""


@pytest.mark.parametrize("fused", [True, pytest.param("triton", marks=needs_interpreter)])
def test_a_rule_from_outside_never_runs_stale(fused, tmp_path):
    for speed in 2.0, 30.0:
        (path := tmp_path / "outside.py").write_text(OUTSIDE_RULE.format(speed=speed))
        theta = torch.zeros(3, requires_grad=True)
        theta.grad = torch.ones(3)
        sampler = runpy.run_path(str(path))["Outside"]([theta], 0.5, num_data=1, fused=fused)
        sampler.step()
        assert theta.tolist() == [-speed / 2] * 3
