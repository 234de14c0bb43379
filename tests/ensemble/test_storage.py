"""What never changes is stored once, and no sample is lost, overwritten or mixed."""

import copy
import io
import multiprocessing
import pickle
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from bdl import Ensemble, likelihoods
from bdl.ensemble import _objects, _recorder
from bdl.optim import SGLD
from tests.ensemble.modules import wander
from tests.ensemble.test_ensemble import filled, held, offer
from tests.helpers import needs_fork, small_net, train


def adapted(width=200, device="cpu"):
    """A frozen base with a small trainable head."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        base = nn.Linear(width, width).requires_grad_(False)
        return nn.Sequential(base, nn.Linear(width, 10)).to(device)


def run(model, count, **options):
    ensemble, members = Ensemble(model, **options), []
    for _ in range(count):
        wander(model)
        ensemble.add()
        members.append(copy.deepcopy(model))
    return ensemble, members


def outputs(members, x):
    return torch.stack([member(x) for member in members])


def saved_bytes(state):
    torch.save(state, buffer := io.BytesIO())
    return len(buffer.getvalue())


@pytest.mark.parametrize("store", ["all", "trainable"])
def test_a_sample_costs_its_trainable_weights(store, tmp_path, device):
    model, x = adapted(device=device), torch.randn(3, 200, device=device)
    frozen, trainable = (sum(p.nbytes for p in layer.parameters()) for layer in model)
    limit = 1.1 * 12 * trainable + frozen * (store == "all")
    on_disk, members = run(model, 12, store=store, directory=tmp_path / "folder")
    on_disk.save(tmp_path / "file")
    loaded = Ensemble.load(tmp_path / "file", adapted(device=device))
    assert sum(path.stat().st_size for path in (tmp_path / "folder").iterdir()) < limit
    assert (tmp_path / "file").stat().st_size < limit
    assert saved_bytes(loaded.state_dict()) < limit
    assert loaded.predict(x).equal(outputs(members, x))
    (fresh := adapted(device=device)).load_state_dict(loaded[3])
    assert fresh(x).equal(members[3](x))
    Ensemble.merge([loaded, run(model, 12, store=store)[0]]).save(tmp_path / "file")
    assert (tmp_path / "file").stat().st_size < limit + 1.1 * 12 * trainable


def test_weights_that_no_sampler_moves_are_stored_once():
    model = adapted().requires_grad_(True)
    ensemble = Ensemble(model)
    for _ in range(10):
        wander(model[1])
        ensemble.add()
    assert saved_bytes(ensemble.state_dict()) < 2 * saved_bytes(model.state_dict())


@pytest.mark.parametrize("store", ["all", "trainable"])
def test_taking_a_sample_does_not_read_the_frozen_weights(store, monkeypatch):
    ensemble, _ = run(adapted(), 2, store=store)
    for name in ("identical", "fingerprint"):
        monkeypatch.setattr(_recorder, name, lambda *_: pytest.fail("a tensor was compared"))
    ensemble.add()
    assert len(ensemble) == 3


CHANGES = {
    "one value": lambda layer: layer.weight[77, 33].add_(1),
    "through .data": lambda layer: layer.weight.data.mul_(0.9),
    "new memory": lambda layer: setattr(layer.weight, "data", layer.weight.flip(0)),
    "a new parameter": lambda layer: setattr(layer, "bias", nn.Parameter(layer.bias + 1, False)),
    "unfrozen": lambda layer: wander(layer.requires_grad_(True)),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_frozen_tensor_that_changes_after_all(change):
    model, x = adapted(), torch.randn(3, 200)
    fingerprinted = Ensemble(model, store="trainable")
    fingerprinted.add()
    ensemble, members = run(model, 2)
    fingerprinted.predict(x)
    change(model[0])
    assert ensemble.predict(x).equal(outputs(members, x))
    ensemble.add()
    assert ensemble.predict(x).equal(outputs([*members, model], x))
    for use in (fingerprinted.add, lambda: fingerprinted.predict(x), lambda: fingerprinted[0]):
        with pytest.raises(ValueError, match=r"only a fingerprint of '0\.\w+'"):
            use()


def test_a_hidden_change_to_one_frozen_value_is_reported():
    ensemble, _ = run(model := adapted(), 2)
    model[0].weight.data[0, 20] += 1  # not among the values that are watched
    ensemble.add()
    with pytest.warns(UserWarning, match=r"'0\.weight' was changed through \.data"):
        ensemble.predict(torch.ones(1, 200))


def test_another_base_model_is_refused_or_replaced(tmp_path):
    other, x = adapted(), torch.randn(3, 200)
    other[0].weight[5, 5] += 1e-6
    run(adapted(), 2, store="trainable", directory=tmp_path / "d")[0].save(tmp_path / "e")
    with pytest.raises(ValueError, match="only a fingerprint"):
        Ensemble.load(tmp_path / "e", other)
    with pytest.raises(ValueError, match="only a fingerprint"):
        Ensemble(other, directory=tmp_path / "d")
    ensemble, members = run(adapted(), 2)
    ensemble.save(tmp_path / "e")
    other[0].reset_parameters()
    assert Ensemble.load(tmp_path / "e", other).predict(x).equal(outputs(members, x))


def test_a_model_that_changes_its_dtype_midway(tmp_path):
    ensemble, members = run(model := adapted(4), 2, directory=tmp_path)
    wander(model.double())
    ensemble.add()
    x = torch.randn(3, 4, dtype=torch.float64)
    expected = outputs([member.double() for member in (*members, model)], x)
    assert Ensemble(model, directory=tmp_path).predict(x).equal(expected)


@pytest.mark.parametrize(
    "likelihood",
    [likelihoods.Categorical(1, 255), likelihoods.Gaussian([1, 2]), likelihoods.Gaussian()],
    ids=repr,
)
def test_every_format_holds_the_likelihood(likelihood, tmp_path):
    ensemble, _ = filled(small_net(), likelihood=likelihood, directory=tmp_path / "d")
    ensemble.save(tmp_path / "e")
    (restored := Ensemble(small_net())).load_state_dict(ensemble.state_dict())
    reopened = Ensemble(small_net(), directory=tmp_path / "d")
    for found in (restored, reopened, Ensemble.load(tmp_path / "e", small_net())):
        assert repr(found.likelihood) == repr(likelihood)
    with pytest.raises(ValueError, match="different likelihoods"):
        Ensemble.merge([filled(small_net(), likelihood=k)[0] for k in (likelihood, "bernoulli")])


leaves = st.sampled_from([None, True, -3, 2**70, 0.1, float("inf"), "", "é\n"])


@given(
    st.recursive(
        leaves | st.binary() | st.frozensets(leaves),
        lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(leaves, inner),
        max_leaves=8,
    )
)
def test_extra_state_keeps_its_types(value):
    assert _objects.from_text(_objects.to_text(value)) == value
    arrays = _objects.from_text(_objects.to_text([np.arange(3), np.float32(2)]))
    assert repr(arrays) == repr([np.arange(3), np.float32(2)])


def test_a_second_writer_is_refused(tmp_path):
    model = nn.Linear(1, 1)
    first, second = (Ensemble(model, directory=tmp_path) for _ in range(2))
    offer(first, model, [1, 2])
    twin = pickle.loads(pickle.dumps(first))
    offer(first, model, [3])
    for late in (second, twin):
        with pytest.raises(FileExistsError, match="its own directory"):
            offer(late, late.model, [9])
    assert held(first) == held(Ensemble(model, directory=tmp_path)) == [1, 2, 3]


def write_at_once(folder, number, start, results):
    ensemble = Ensemble(model := nn.Linear(1, 1), directory=folder)
    start.wait()
    try:
        offer(ensemble, model, [number] * 5)
        results.put(number)
    except FileExistsError:
        results.put(None)


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork")
def test_of_processes_that_start_at_once_one_writes(tmp_path):
    context = multiprocessing.get_context("fork")
    start, results = context.Barrier(3), context.Queue()
    for number in range(1, 4):
        context.Process(target=write_at_once, args=(tmp_path, number, start, results)).start()
    winners = [number for _ in range(3) if (number := results.get(timeout=60))]
    assert held(Ensemble(nn.Linear(1, 1), directory=tmp_path)) == winners * 5


def test_a_resumed_run_takes_the_directory_over(tmp_path):
    old = Ensemble(model := nn.Linear(1, 1), directory=tmp_path)
    offer(old, model, [1])
    early = old.state_dict()
    offer(old, model, [2])
    late = old.state_dict()
    (resumed := Ensemble(model, directory=tmp_path)).load_state_dict(early)
    offer(resumed, model, [5])
    with pytest.raises(FileExistsError, match="another ensemble has written"):
        old.add()
    with pytest.raises(FileNotFoundError, match="has been replaced"):
        old[1]
    with pytest.raises(FileNotFoundError, match="has replaced it"):
        Ensemble(model).load_state_dict(late)
    assert held(resumed) == [1, 5]


def test_a_checkpoint_does_not_adopt_a_later_runs_samples(tmp_path):
    state = filled(small_net(), directory=tmp_path)[0].state_dict()
    shutil.rmtree(tmp_path)
    filled(small_net(), directory=tmp_path)
    with pytest.raises(FileNotFoundError, match="another run"):
        Ensemble(small_net()).load_state_dict(state)


def test_a_new_run_in_an_old_directory(tmp_path):
    model = small_net()
    sampler = SGLD(model.parameters(), 0.01, num_data=9)
    Ensemble(model, directory=tmp_path).follow(sampler, thin=2)
    train(model, sampler, 4)
    burnt_in = SGLD(model.parameters(), 0.01, num_data=9)
    train(model, burnt_in, 10)
    with pytest.raises(FileExistsError, match="samples of another run"):
        Ensemble(model, directory=tmp_path).follow(burnt_in)
    burnt_in.load_state_dict(sampler.state_dict())  # now it is the same run
    Ensemble(model, directory=tmp_path).follow(burnt_in, thin=2)
    train(model, burnt_in, 2)
    by_hand = Ensemble(model, directory=tmp_path)
    with pytest.warns(UserWarning, match="as another chain"):
        by_hand.add()
    by_hand.add()
    assert by_hand.chains == [0, 0, 0, 1, 1]


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_an_ensemble_that_is_following_can_be_copied(duplicate, on_disk, tmp_path):
    model, x = small_net(), torch.randn(3, 4)
    sampler = SGLD(model.parameters(), 0.01, num_data=9)
    ensemble = Ensemble(model, None, tmp_path if on_disk else None, likelihood="bernoulli")
    ensemble.follow(sampler)
    train(model, sampler, 3)
    expected, twin = ensemble.predictive(x).probs, duplicate(ensemble)
    train(model, sampler, 2)
    assert (len(ensemble), len(twin)) == (5, 3)
    assert twin.predictive(x).probs.equal(expected)
