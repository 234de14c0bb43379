import copy
import json
import pickle
import weakref

import pytest
import safetensors
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

import bdl
from bdl.ensemble import Calibration
from tests.calibration.support import classes, posterior
from tests.helpers import ROOT


def data():
    logits, y = classes(30, 3)
    return logits.float(), y


def ensemble_of(model, **options):
    ensemble = bdl.Ensemble(model, **options)
    for _ in range(2):
        nudge(model)
        ensemble.add()
    return ensemble


def network():
    nn.init.eye_((model := nn.Linear(3, 3)).weight)
    return model


def nudge(model):
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)


MAKERS = {
    "ensemble": ensemble_of,
    "mean field": lambda model: bdl.vi.MeanField(model, init_std=0.2),
    "laplace": lambda model: bdl.laplace.network(model, data(), "categorical"),
}


def assert_same(first, second, x):
    first, second = first.predictive(x), second.predictive(x)
    assert first.probs.equal(second.probs)
    assert first.sets(0.8).equal(second.sets(0.8))


@pytest.mark.parametrize("name", MAKERS)
def test_every_prediction_has_the_draws_that_were_calibrated(name, device, tmp_path):
    model, (x, y) = network().to(device), data()
    calibrated = bdl.calibrate(MAKERS[name](model), (x, y))
    assert calibrated.predictive(x).sets(0.8)[range(30), y].sum() == 25
    calibrated.save(path := tmp_path / "calibrated.safetensors")
    assert list(tmp_path.iterdir()) == [path]
    loaded = bdl.Calibrated.load(path, model)
    assert (loaded.factor, loaded.examples) == (calibrated.factor, 30)
    again = bdl.calibrate(calibrated, (x, y))
    for twin in (loaded, again, copy.deepcopy(calibrated), pickle.loads(pickle.dumps(calibrated))):
        assert_same(calibrated, twin, x)


@pytest.mark.parametrize("name", MAKERS)
def test_a_seed_fixes_the_result_and_spares_the_global_generator(name):
    made, held_out = MAKERS[name](network()), data()
    state = torch.get_rng_state()
    first, second = (bdl.calibrate(made, held_out, seed=1) for _ in range(2))
    assert torch.get_rng_state().equal(state)
    assert_same(first, second, held_out[0])


@pytest.mark.parametrize("options", [{}, {"samples": 6, "seed": 3}])
def test_a_laplace_fit_keeps_its_draws_whatever_else_is_done_with_it(options, tmp_path):
    fit = MAKERS["laplace"](model := network())
    log_probs = fit.predictive(held_out := data(), **options).probs.log()
    calibrated = bdl.calibrate(fit, held_out, **options)
    fit.predictive(held_out, samples=2, seed=9)
    nudge(model)
    calibrated.save(path := tmp_path / "file")
    for twin in (calibrated, bdl.Calibrated.load(path, model)):
        assert_close(twin.predictive(held_out).probs, (calibrated.factor * log_probs).softmax(1))
    with pytest.raises(ValueError, match=r"Open it with bdl\.Calibrated\.load"):
        bdl.laplace.NetworkFit.load(path, model)


@pytest.mark.parametrize("name", ["classes", "values"])
def test_stored_files_still_open(name):
    folder = ROOT / "tests/stored/calibrated"
    expected = json.loads((folder / "expected.json").read_text())
    calibrated = bdl.Calibrated.load(folder / f"{name}.safetensors", network())
    result = calibrated.predictive(torch.tensor(expected["inputs"]))
    region = result.sets(0.8) if name == "classes" else torch.stack(result.interval(0.8))
    assert_close([result.std, region], [torch.tensor(part) for part in expected[name]])


def test_values_are_saved_with_their_likelihood(tmp_path):
    model, x, y = network(), torch.randn(20, 3), torch.randn(20, 3)
    ensemble = ensemble_of(model, likelihood=bdl.likelihoods.Gaussian(0.1))
    (calibrated := bdl.calibrate(ensemble, (x, y))).save(tmp_path / "file")
    first, second = (
        c.predictive(x) for c in (calibrated, bdl.Calibrated.load(tmp_path / "file", model))
    )
    assert_close((first.std, first.interval()), (second.std, second.interval()), rtol=0, atol=0)


def test_the_wrong_class_a_newer_version_and_damage_are_refused(tmp_path):
    (ensemble := ensemble_of(model := network())).save(plain := tmp_path / "plain")
    bdl.calibrate(ensemble, data()).save(path := tmp_path / "calibrated")
    with pytest.raises(ValueError, match=r"Open it with bdl\.Calibrated\.load"):
        bdl.Ensemble.load(path, model)
    with pytest.raises(ValueError, match=r"its format is bdl\.ensemble"):
        bdl.Calibrated.load(plain, model)
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    for key, old, new, message in [
        ("version", "1", "2", "upgrade bdl"),
        ("info", '"version": 2', '"version": 3', "upgrade bdl"),
        ("info", '"power"', '"other"', "damaged"),
        ("info", '"inner"', '"other"', "damaged"),
        ("info", '"options"', '"other"', "damaged"),
    ]:
        changed = metadata | {key: metadata[key].replace(old, new)}
        safetensors.torch.save_file(safetensors.torch.load_file(path), tmp_path / "bad", changed)
        with pytest.raises(ValueError, match=message):
            bdl.Calibrated.load(tmp_path / "bad", model)


@pytest.mark.parametrize("on_disk", [False, True])
def test_new_samples_are_noticed_even_if_thinning_keeps_their_number(on_disk, tmp_path):
    model, directory = network(), tmp_path / "samples" if on_disk else None
    ensemble = ensemble_of(model, max_samples=2, directory=directory)
    calibrated = bdl.calibrate(ensemble, held_out := data())
    before = calibrated.predictive(held_out).probs
    nudge(model)  # the samples do not depend on the live model
    assert calibrated.predictive(held_out).probs.equal(before)
    ensemble.add()
    ensemble.add()
    assert len(ensemble) == 2
    for use in (calibrated.predictive, calibrated.predictive_batches):
        with pytest.raises(RuntimeError, match="has changed since it was calibrated"):
            use(held_out)
    with pytest.raises(RuntimeError, match="has changed since it was calibrated"):
        calibrated.save(tmp_path / "file")


def test_more_training_of_a_mean_field_is_noticed():
    net = bdl.vi.MeanField(network())
    calibrated = bdl.calibrate(net, held_out := data(), samples=4)
    assert len(calibrated.posterior) == 4
    nudge(net.log_variances)
    with pytest.raises(RuntimeError, match="has changed since it was calibrated"):
        calibrated.predictive(held_out)


class Custom:
    def __init__(self):
        self.net, self.calls = bdl.vi.MeanField(network(), init_std=0.2), 0

    def predictive(self, data, seed=None):
        self.calls += 1
        return self.net.predictive(data, samples=3, seed=seed)


def test_any_object_with_a_predictive(tmp_path):
    calibrated = bdl.calibrate(custom := Custom(), held_out := data())
    assert_same(calibrated, calibrated, held_out)
    with pytest.raises(TypeError, match="cannot store a Custom"):
        calibrated.save(tmp_path / "file")
    nudge(custom.net)
    with pytest.raises(RuntimeError, match="has changed since it was calibrated"):
        calibrated.predictive(held_out)


def test_held_out_predictions_are_not_kept():
    seen, ensemble = [], posterior()

    def results():
        for _ in range(5):
            seen.append(weakref.ref((result := ensemble.predictive(data())).targets))
            assert sum(reference() is not None for reference in seen) <= 2
            yield result

    assert Calibration(results()).examples == 150


def test_bad_input_names_its_cause():
    x, y = data()
    with pytest.raises(TypeError, match="For a plain network"):
        bdl.calibrate(network(), (x, y))
    with pytest.raises(ValueError, match="have no targets"):
        bdl.calibrate(posterior(), x)
    with pytest.raises(ValueError, match="ignored"):
        bdl.calibrate(posterior(), (x, torch.full_like(y, -100)))
    with pytest.raises(ValueError, match="draws no weights"):
        bdl.calibrate(posterior(), (x, y), samples=5)
    result = bdl.calibrate(posterior(), (x, y)).predictive(x)
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.sets(90)
    with pytest.raises(ValueError, match="has no interval"):
        result.interval()
    with pytest.raises(ValueError, match="has no sets"):
        posterior("poisson").predictive(x).sets()
    with pytest.raises(ValueError, match="classes cannot take counts"):
        Calibration(posterior().predictive((x, y)))(posterior("poisson").predictive(x))
