"""The classifier, trained by mean-field variational inference."""

import copy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from bdl import _checks
from bdl._seeds import derive_seed, resolve_seed, seeded
from bdl.ensemble import Ensemble
from bdl.lightning._factories import count_examples, makes_sampler
from bdl.lightning.classifier import Classifier
from bdl.vi import MeanField


class VariationalClassifier(Classifier):
    """A `Classifier` that is trained by mean-field variational inference.

    Its network is a `bdl.vi.MeanField`, and its loss is the mean NLL plus KL / num_data. It needs a
    plain optimizer, such as Adam. It logs `train/elbo`, `train/kl` and `train/log_likelihood`, each
    per training example.

    Args:
        network: `mlp` or `lenet`.
        prior_std: The standard deviation of every weight's prior.
        prior_mean: `initial` centres the prior on the weights that the network is built with.
        init_std: The standard deviation at which every weight's posterior starts.
        num_samples: The size of the ensemble that `ensemble` draws.
        num_data: The number of training examples. The default is the data module's.
        seed: Fixes the noise. The default is drawn from torch's global generator.
        **options: The other arguments of `Classifier`.

    Example:
        ```python
        import lightning as L
        import torch
        import bdl

        data = bdl.lightning.ImageData("fashion_sample", val_size=0)
        model = bdl.lightning.VariationalClassifier(
            hidden=[16], num_samples=5, optimizer=torch.optim.Adam
        )
        L.Trainer(max_steps=10, devices=1).fit(model, data)
        assert len(model.ensemble()) == 5
        ```
    """

    _counted: int | None = None

    def __init__(
        self,
        network: str = "mlp",
        *,
        prior_std: float = 1.0,
        prior_mean: str | int | None = None,
        init_std: float = 0.01,
        num_samples: int = 30,
        num_data: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(network, **options)
        if self._optimizer and makes_sampler(self._optimizer):
            raise ValueError(
                "variational inference needs a plain optimizer, such as torch.optim.Adam"
            )
        self._architecture = dict(self.hparams)
        self.hparams.update(prior_std=prior_std, num_samples=num_samples)
        self.network = MeanField(self.network, prior_std, prior_mean=prior_mean, init_std=init_std)
        if self.network.prior_mean:  # other checkpoints stay readable by earlier releases
            self.hparams.update(prior_mean=prior_mean)
        self.num_samples = _checks.integer("num_samples", num_samples, 1)
        self._num_data = _checks.optional_count("num_data", num_data)
        self._seed = resolve_seed(seed)

    def _loss(
        self, images: Tensor, labels: Tensor, batch_idx: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        if self._num_data is None and (self._counted is None or self.global_step == 0):
            self._counted = count_examples(self.trainer)
        if (num_data := self._num_data or self._counted) is None:
            raise ValueError("num_data is required: pass the number of training examples")
        # Noise that depends on the step alone lets a resumed run repeat the unbroken one.
        with seeded(
            derive_seed(self._seed, self.global_step, batch_idx, self.global_rank), self.device
        ):
            nll = F.cross_entropy(self(images), labels)
        kl = self.network.kl() / num_data
        loss = nll + kl
        return loss, {"train/elbo": -loss, "train/kl": kl, "train/log_likelihood": -nll}

    def ensemble(self) -> Ensemble:
        """Draw `num_samples` sets of weights, for a plain `Classifier` of the same architecture.

        They are drawn on the CPU, so they are the same on whichever device the module is.
        """
        with torch.device("cpu") as cpu, seeded(self._seed, cpu):
            is_on_cpu = self.device.type == "cpu"
            posterior = self.network if is_on_cpu else copy.deepcopy(self.network).cpu()
            plain = Classifier(**self._architecture).to(self.dtype)
            ensemble = Ensemble(plain)
            for _ in range(self.num_samples):
                plain.network.load_state_dict(posterior.draw())
                ensemble.add()
        plain.to(self.device)
        return ensemble
