"""A run of a variational autoencoder."""

import copy
import itertools
import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback
from matplotlib.image import imsave
from torch import Tensor

from bdl import evidence
from bdl._files import atomic_path
from bdl._tensors import widened
from bdl.cli import _folder, _report
from bdl.cli._run import Run
from bdl.lightning import Autoencoder


class AutoencoderRun(Run):
    model: Autoencoder
    _section = "autoencoder"

    def _build(self, factories: dict[str, Any], checkpoint: dict[str, Any]) -> list[Callback]:
        if self.config.trainer.barebones:
            raise ValueError("an autoencoder is scored by what it logs: turn trainer.barebones off")
        options = self.config.autoencoder.as_dict()
        self._draws = options.pop("importance_draws")
        self.model = Autoencoder(**options, **factories)
        return []

    def _images(self, split: str) -> Tensor:
        """The images that the Trainer has scored."""
        counts = self.trainer.num_test_batches if split == "test" else self.trainer.num_val_batches
        limited = self.trainer.world_size == 1 and math.isfinite(counts[0])
        batches = itertools.islice(self.splits.loader(split), int(counts[0]) if limited else None)
        return torch.cat([batch[0] for batch in batches])

    def _score(self, ckpt_path: str | None) -> dict[str, Any]:
        logged, split = self._run_held_out(ckpt_path), self.held_out()
        if split is None:
            if self.trainer.is_global_zero:
                _folder.write_results(self.folder, self._facts(), {})
            return self._facts()
        if not self.trainer.is_global_zero:
            return {}
        model = self.model.to(self.trainer.strategy.root_device).eval()
        # Half precision would blur the weights by more than the differences between models.
        vae = copy.deepcopy(model.vae).to(widened(model.vae.centre).dtype)
        images, seed = self._images(split).to(vae.centre), self.config.seed_everything
        valid = evidence.importance(vae.log_joint, images, vae.proposal, self._draws, seed=seed)
        published = evidence.published_not_a_bound(
            vae.log_joint, images, vae.guide, model.refinement, seed=seed
        )
        metrics = {
            "log_likelihood": valid.mean,
            "log_likelihood_error": valid.error,
            "effective_draws": valid.effective_draws.median().item(),
            "objective": logged[f"{split}/objective"],
            "objective_is_bound": model.refinement.is_bound,
            "published_not_a_bound": published.mean,
            "images": len(images),
        } | self._facts()
        for name, sheet in model.pictures(images).items():
            with atomic_path(self.folder / f"{name}.png") as temporary:
                imsave(temporary, sheet[0].numpy(), 0, 1, "gray_r", format="png")
        _folder.write_results(self.folder, metrics, {})
        return metrics

    @staticmethod
    def report(metrics: Mapping[str, Any]) -> None:
        if metrics["split"] is None:
            print("\nWith no test or validation batches, the autoencoder got no scores.")
            return
        split = _report.SPLIT_NAMES[metrics["split"]]
        bound = "a lower bound" if metrics["objective_is_bound"] else "not a bound"
        print(
            f"\nnats per image, on {metrics['images']:,} {split} images\n"
            f"{metrics['log_likelihood']:8.2f}  log p(x) by importance sampling, a lower bound "
            f"(Monte Carlo error {metrics['log_likelihood_error']:.3f})\n"
            f"{metrics['objective']:8.2f}  the objective, {bound}\n"
            f"{metrics['published_not_a_bound']:8.2f}  the published VIS score, not a bound"
        )
