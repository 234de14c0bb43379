"""`bdl demo`: the main job in small, with no network and no checkout."""

from pathlib import Path

import torch
import torch.nn.functional as F

from bdl.cli import _devices, _report
from bdl.cli._commands import configure
from bdl.cli._sample_run import ClassifierSampleRun
from bdl.diagnostics import classification_metrics
from bdl.ensemble import Ensemble
from bdl.lightning import Classifier, ImageData

# Unlike the sampler's settings, these were chosen by hand, on validation images.
_SGD_EPOCHS, _SGD_BATCH_SIZE, _SGD_LR, _SGD_DECAY = 20, 100, 0.1, 2e-3


def _train_with_sgd(model: Classifier, data: ImageData, device: torch.device) -> None:
    batches = data.train_dataloader()
    optimizer = torch.optim.SGD(
        model.to(device).parameters(), _SGD_LR, 0.9, weight_decay=_SGD_DECAY
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _SGD_EPOCHS * len(batches))
    for _ in range(_SGD_EPOCHS):
        for images, labels in batches:
            optimizer.zero_grad()
            F.cross_entropy(model(images.to(device)), labels.to(device)).backward()
            optimizer.step()
            schedule.step()


def _score(model: Classifier, data: ImageData) -> dict[str, float]:
    single = Ensemble(model)
    single.add()
    prediction = single.classify(data.test_dataloader())
    return classification_metrics(prediction.probs, prediction.targets)


def demo(out: str) -> None:
    print(
        "Sampling a network with bdl.sample, which is given only a budget. The data are the\n"
        "Fashion-MNIST sample inside the package (5,000 training and 1,000 test images), not the "
        "full set.",
        flush=True,
    )
    config = Path(__file__).with_name("demo.yaml")
    parser, settings = configure("fit", ["--config", str(config)])
    settings.trainer.default_root_dir = out
    job = ClassifierSampleRun(parser, settings)
    _report.print_hardware(job.hardware)
    with _devices.torch_switches(settings.trainer):
        _compare(job)


def _compare(job: ClassifierSampleRun) -> None:
    metrics, device = job.fit(), job.trainer.strategy.root_device
    data = ImageData(**job.config.data.as_dict() | {"batch_size": _SGD_BATCH_SIZE})
    baseline = Classifier(**job.model.hparams)
    _train_with_sgd(baseline, data, device)
    temperature = metrics["settings"]["temperature"]
    _report.print_scores(
        {
            f"{_report.describe(metrics)}, temperature {temperature:g}": metrics,
            "single network, the last sample": _score(job.model.to(device), data),
            "single network, trained by SGD": _score(baseline, data),
        }
    )
    _report.print_judgement(metrics)
    if metrics["verdict"]["problems"]:
        print("A run of a few seconds can predict well, but is too short to pass these checks.")
    _report.print_folder(job.folder)
