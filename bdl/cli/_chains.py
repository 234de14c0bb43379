"""Several independent chains from one command, merged into one ensemble."""

import functools
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser
from torch import nn

from bdl._files import atomic_path
from bdl._seeds import derive_seed
from bdl.cli import _config, _devices, _folder, _report, _workers
from bdl.cli._checkpoints import read_checkpoint
from bdl.cli._ensemble_run import EnsembleRun
from bdl.cli._randomness import SeedEpochs
from bdl.optim import Sampler
from bdl.vi import MeanField


def _prior_digest(model: nn.Module, samplers: list[Sampler]) -> list[float]:
    """The sum of each tensor that a prior is centred on."""
    means = [state.get("prior_mean") for sampler in samplers for state in sampler.state.values()]
    for module in model.modules():
        if isinstance(module, MeanField):
            means += module.prior_means or []
    return sorted(float(mean.sum()) for mean in means if mean is not None)


def _run_chain(
    kind: type[EnsembleRun], command: str, data_seed: int, config: Namespace, folder: Path
) -> dict[str, Any]:
    parser = _config.build_parser(command, _config.own_sections(config))
    with _devices.torch_switches(config.trainer):
        run = kind(parser, config, folder, data_seed)
        if command == "test":
            metrics = run.test()
            run.save_ensemble()
            return metrics
        metrics = run.fit()
    samplers = [opt for opt in run.trainer.optimizers if isinstance(opt, Sampler)]
    return metrics | {
        "sampler_seeds": [opt.param_groups[0]["seed"] for opt in samplers],
        "prior_digest": _prior_digest(run.model, samplers),
    }


class Chains:
    report = staticmethod(EnsembleRun.report)

    def __init__(
        self, kind: type[EnsembleRun], parser: LightningArgumentParser, config: Namespace
    ) -> None:
        self.parser, self.config = parser, config
        self.workers = min(config.workers, config.chains)
        self.gpus = _devices.gpus_for_workers(config.trainer, self.workers)
        if config.ckpt_path is not None and not Path(config.ckpt_path, "chain_0").is_dir():
            raise ValueError(
                "with several chains, ckpt_path must be the run's folder, which holds chain_0"
            )
        self.data_seed = config.seed_everything
        if config.ckpt_path is not None:
            for saved in sorted(Path(config.ckpt_path).glob("chain_*/checkpoints/last.ckpt"))[:1]:
                self.data_seed = SeedEpochs(0, self.data_seed, read_checkpoint(saved)).data_seed
        # The merged samples are those of a plain model, whose own weights are not worth logging.
        merging = config.clone()
        merging.ckpt_path, merging.variational, merging.trainer.logger = None, None, False
        merging.trainer.callbacks, merging.collect.directory = None, None
        merging.trainer.devices = self._devices_of(0)
        self.merger = kind(parser, merging, data_seed=self.data_seed)
        self.folder = self.merger.folder
        gpus = [torch.device("cuda", gpu) for gpu in self.gpus or ()]
        self.hardware = self.merger.hardware = _devices.hardware_of(self.merger.trainer, gpus)
        # Here, or the workers would all download the data at once.
        (self.merger.data or self.merger.model).prepare_data()

    def _devices_of(self, worker: int) -> Any:
        return [self.gpus[worker]] if self.gpus else self.config.trainer.devices

    def _chain_config(self, command: str, chain: int) -> Namespace:
        config = self.config.clone()
        config.chains = config.workers = 1
        for key in ("seed_everything", "data.seed", "optimizer.init_args.seed"):
            if config.get(key) is not None:
                config[key] = derive_seed(config[key], "chain", chain) % 2**32
        if config.collect.directory is not None:
            config.collect.directory = str(Path(config.collect.directory, f"chain_{chain}"))
        if config.ckpt_path is not None:
            checkpoint = Path(config.ckpt_path, f"chain_{chain}", _folder.CHECKPOINT)
            # A chain that had not reached a checkpoint starts again, with the same seed.
            config.ckpt_path = str(checkpoint) if command == "test" or checkpoint.exists() else None
        if self.workers > 1:
            config.trainer.enable_progress_bar = False
        return config

    def fit(self) -> dict[str, Any]:
        return self._run("fit")

    def test(self) -> dict[str, Any]:
        return self._run("test")

    def _run(self, command: str) -> dict[str, Any]:
        _folder.write_config(self.folder, self.parser, self.config)
        chains = range(self.config.chains)
        folders = [self.folder / f"chain_{chain}" for chain in chains]
        configs = [self._chain_config(command, chain) for chain in chains]
        for config, folder in zip(configs, folders, strict=True):
            folder.mkdir()
            if command == "fit" and config.ckpt_path is not None:
                # Killed before this chain's turn, the new run can still be resumed.
                (folder / _folder.CHECKPOINT.parent).mkdir()
                with atomic_path(folder / _folder.CHECKPOINT) as temporary:
                    shutil.copyfile(config.ckpt_path, temporary)

        def job_for(chain: int, worker: int) -> Callable[[], dict[str, Any]]:
            configs[chain].trainer.devices = self._devices_of(worker)
            task = command, self.data_seed, configs[chain], folders[chain]
            return functools.partial(_run_chain, type(self.merger), *task)

        finished = {}
        for chain, metrics in _workers.share_out(job_for, len(chains), self.workers):
            print(f"chain {chain}: {_report.summarise(metrics)}", flush=True)
            finished[chain] = metrics
        results = [finished[chain] for chain in chains]
        seeds = [seed for result in results for seed in set(result.get("sampler_seeds", ()))]
        if len(set(seeds)) < len(seeds):
            warnings.warn(
                "the chains' samplers have the same seed, so they share their noise and are not "
                "independent: leave the seed out in configure_optimizers",
                stacklevel=1,
            )
        if len({tuple(result.pop("prior_digest", ())) for result in results}) > 1:
            warnings.warn(
                "the chains start from different weights, so with prior_mean initial each has a "
                "prior of its own, and they sample different posteriors: have the model load all "
                "its weights from a file, or run one chain",
                stacklevel=1,
            )
        return self.merger.merge(folders, results)
