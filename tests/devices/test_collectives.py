"""Exchanges under back ends that need a GPU, with threads for ranks and mocks for the rest."""

import contextlib
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import bdl
from bdl import _collectives
from tests.devices import standin

NCCL, MIXED = "cuda:nccl", "cpu:gloo,cuda:nccl"


class Cluster:
    """Ranks on a machine with four GPUs. `sent` has the current GPU and size of each message."""

    def __init__(self, size=1, backends=NCCL, current=0, bound=None):
        self.size, self.backends, self.current, self.bound = size, backends, current, bound
        self.sent, self._posts = [], [None] * size
        self._own, self._meeting = threading.local(), threading.Barrier(size, timeout=20)

    def _rank(self):
        return getattr(self._own, "rank", 0)

    @contextlib.contextmanager
    def _on_gpu(self, device):
        self._own.gpu = device.index
        yield
        del self._own.gpu

    def _all_gather(self, values, value):
        self._posts[self._rank()] = data = pickle.dumps(value)
        self.sent.append((getattr(self._own, "gpu", None), len(data)))
        self._meeting.wait()
        values[:] = map(pickle.loads, self._posts)
        self._meeting.wait()

    @contextlib.contextmanager
    def joined(self):
        with (
            mock.patch.multiple(
                dist,
                is_initialized=lambda: True,
                get_rank=self._rank,
                get_world_size=lambda: self.size,
                get_backend_config=lambda group: self.backends,
                all_gather_object=self._all_gather,
                group=SimpleNamespace(WORLD=SimpleNamespace(bound_device_id=self.bound)),
            ),
            mock.patch.multiple(
                torch.cuda,
                current_device=lambda: self.current,
                device_count=lambda: 4,
                device=self._on_gpu,
            ),
        ):
            yield self

    def run(self, function):
        def as_rank(rank):
            self._own.rank = rank
            return function(rank)

        with self.joined(), ThreadPoolExecutor(self.size) as threads:
            return list(threads.map(as_rank, range(self.size)))


@pytest.fixture(autouse=True)
def _not_launched(monkeypatch):
    monkeypatch.delenv("LOCAL_RANK", raising=False)


@pytest.mark.parametrize(
    ("cluster", "in_use", "gpu"),
    [
        ({}, ["cuda:2"], 2),
        ({}, ["cuda:0"], 0),
        ({}, ["cpu", "cuda:2"], 2),
        ({}, ["cpu"], 1),
        ({"current": 3}, ["cpu"], 3),
        ({"bound": torch.device("cuda:3")}, ["cuda:2"], 3),
        ({"backends": MIXED}, ["cuda:2"], None),
        ({"backends": "cpu:gloo,cuda:gloo"}, ["cuda:2"], None),
    ],
)
def test_a_rank_sends_through_its_own_gpu_or_none(cluster, in_use, gpu, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "5")
    with Cluster(**cluster).joined() as joined:
        assert _collectives.from_all_ranks("text", map(torch.device, in_use)) == ["text"]
    assert [used for used, _ in joined.sent] == [gpu]


@given(st.lists(st.binary(max_size=200), min_size=1, max_size=3), st.integers(30, 300))
def test_values_of_any_sizes_arrive_whole(values, at_once):
    with mock.patch.object(_collectives, "_BYTES_AT_ONCE", at_once):
        found = Cluster(len(values)).run(lambda rank: _collectives.from_all_ranks(values[rank], ()))
    assert found == [values] * len(values)


def test_unseeded_samplers_agree_through_a_gpu_each():
    samplers = []
    for _ in range(3):
        (param := nn.Parameter(torch.zeros(2))).grad = torch.ones(2)
        samplers.append(bdl.optim.SGLD([param], 0.1, num_data=1, fused=False))
    (cluster := Cluster(3)).run(lambda rank: samplers[rank].step())
    assert sorted(gpu for gpu, _ in cluster.sent) == [0, 1, 2]


def test_a_sampler_sends_through_the_gpu_of_its_weights(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    with standin.device(float64=True) as device:
        param = nn.Parameter(torch.zeros(2, device=device))
        param.grad = torch.ones_like(param)
        sampler = bdl.optim.SGLD([param], 0.1, num_data=1, fused=False)
        with (
            Cluster().joined() as cluster,
            mock.patch("bdl.optim._replicas.has_other_ranks", return_value=True),
        ):
            sampler.step()
    assert [gpu for gpu, _ in cluster.sent] == [device.index]


def test_gathered_samples_pass_through_the_gpu_in_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(_collectives, "_BYTES_AT_ONCE", 8000)
    ensembles = [bdl.Ensemble(nn.Linear(50, 50), directory=folder) for folder in (None, tmp_path)]
    for ensemble, count in zip(ensembles, (2, 5), strict=True):
        for _ in range(count):
            ensemble.model.reset_parameters()
            ensemble.add()
    for merged in (cluster := Cluster(2)).run(lambda rank: ensembles[rank].gather()):
        assert merged.chains == [0] * 2 + [1] * 5
        torch.testing.assert_close(list(merged), [*ensembles[0], *ensembles[1]], rtol=0, atol=0)
    assert max(size for _, size in cluster.sent) < 4100  # a sample has 10,200 bytes
    assert {gpu for gpu, _ in cluster.sent} == {0, 1}


@pytest.mark.parametrize(("backends", "carrier"), [(NCCL, "cuda"), (MIXED, "cpu")])
def test_sums_of_offloaded_shards_go_where_the_back_end_can_add_them(backends, carrier):
    def all_reduce(tensor, group):
        assert tensor.device.type == carrier
        tensor.mul_(2)

    total = torch.ones(3)
    with (
        standin.device(float64=True),
        Cluster(backends=backends).joined(),
        mock.patch.object(dist, "all_reduce", all_reduce),
    ):
        _collectives.sum_over_ranks(total, group=None)
    assert total.tolist() == [2, 2, 2]


def test_an_offloaded_shard_is_gathered_on_its_meshs_device():
    shard = mock.Mock(device=torch.device("cpu"), device_mesh=SimpleNamespace(device_type="cuda"))
    assert _collectives.unsharded(shard) is shard.to.return_value.full_tensor.return_value
    shard.to.assert_called_once_with("cuda")
