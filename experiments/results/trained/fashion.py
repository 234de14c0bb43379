"""Fashion-MNIST, from the network of `fashion_sgd.yaml`. MNIST's digits are out of scope."""

import tempfile
from pathlib import Path

import yaml
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import bdl
from bdl.cli._classifier_run import ClassifierRun
from bdl.lightning import ImageData
from experiments import _runs
from experiments.results.comparison.scores import UNFAMILIAR_IMAGES
from experiments.results.trained.task import Loader, Task

CONFIG = "fashion_sgd"
PREDICTION_BATCH = 1000


class Fashion(Task):
    sampling_epochs = 10
    left_out = ("ensemble",)  # experiments.results.comparison has it

    def __init__(self, root: Path, rows: str = "test") -> None:
        self._root, self.rows = root, rows
        config = yaml.safe_load((_runs.ROOT / f"bdl/configs/{CONFIG}.yaml").read_text("utf-8"))
        self._pixel_mean = config["model"]["input_mean"]
        data = ImageData(root=root, **config["data"])
        pixels, labels = data.train_dataloader().tensors
        self.train = self._loader(pixels / 255, labels, data.batch_size, shuffle=True)

        held_out = data.val_dataloader().tensors
        training_digits, test_digits = bdl.data.load("mnist", root)
        if rows == "test":
            familiar, digits = data.test_dataloader().tensors, test_digits
        else:  # the network has seen all the other training images
            held_out, familiar = zip(*(part.chunk(2) for part in held_out), strict=True)
            digits = training_digits
        self.held_out, self.familiar = self._loader(*held_out), self._loader(*familiar)
        pixels, labels = (part[:UNFAMILIAR_IMAGES] for part in digits)
        self.unfamiliar = self._loader(pixels / 255, labels)

    def _loader(
        self, images: Tensor, labels: Tensor, size: int = PREDICTION_BATCH, shuffle: bool = False
    ) -> Loader:
        return DataLoader(TensorDataset(images - self._pixel_mean, labels), size, shuffle)

    def network(self) -> nn.Module:
        return bdl.models.mlp()

    def trained_network(self, seed: int) -> tuple[nn.Module, float]:
        flags = [f"--seed_everything={seed}", f"--data.root={self._root}"]
        flags += ["--trainer.accelerator=cpu", "--trainer.limit_val_batches=0"]
        with tempfile.TemporaryDirectory() as folder:
            run, seconds = _runs.train(ClassifierRun, CONFIG, flags, Path(folder, "run"))
        return run.model.network, seconds
