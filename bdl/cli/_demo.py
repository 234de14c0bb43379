"""`bdl demo`: the main job in small, with no network and no checkout."""

from pathlib import Path
from typing import cast

import torch
import torch.nn.functional as F

from bdl.cli import _report
from bdl.cli._classifier_run import ClassifierRun
from bdl.cli._commands import configure
from bdl.diagnostics import classification_metrics
from bdl.ensemble import Ensemble
from bdl.lightning import Classifier, ImageData

# Chosen on validation images, like the sampler's settings.
_SGD_EPOCHS, _SGD_LR, _SGD_DECAY = 20, 0.03, 5e-3


def _train_with_sgd(model: Classifier, data: ImageData, device: torch.device) -> None:
    batches = data.train_dataloader()
    optimizer = torch.optim.SGD(
        model.to(device).parameters(), _SGD_LR, 0.9, weight_decay=_SGD_DECAY
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _SGD_EPOCHS * len(batches))
    for _ in range(_SGD_EPOCHS):
        for images, labels in batches:
            optimizer.zero_grad()
            F.cross_entropy(model(images), labels).backward()
            optimizer.step()
            schedule.step()


def _score(model: Classifier, data: ImageData) -> dict[str, float]:
    single = Ensemble(model)
    single.add()
    prediction = single.classify(data.test_dataloader())
    return classification_metrics(prediction.probs, prediction.targets)


def demo(out: str) -> None:
    print(
        "Sampling a network with SGHMC on the Fashion-MNIST sample inside the package\n"
        "(5,000 training and 1,000 test images), not on the full data set.",
        flush=True,
    )
    config = Path(__file__).with_name("demo.yaml")
    parser, settings = configure("fit", ["--config", str(config)])
    settings.trainer.default_root_dir = out
    job = ClassifierRun(parser, settings)
    metrics = job.fit()
    data = cast(ImageData, job.data)
    baseline = Classifier(**job.model.hparams)
    _train_with_sgd(baseline, data, job.trainer.strategy.root_device)
    temperature = settings.optimizer.init_args.temperature
    _report.print_scores(
        {
            f"{_report.describe(metrics)}, temperature {temperature:g}": metrics,
            "single network, the last sample": _score(job.model, data),
            "single network, trained by SGD": _score(baseline, data),
        }
    )
    _report.print_folder(job.folder)
