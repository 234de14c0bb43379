"""The `sample` section of a config, and the settings that cannot go with it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from jsonargparse import Namespace

_SYNONYMS = {"sample.chains": "chains", "sample.seed": "seed_everything"}
_UNUSED = (
    *("optimizer", "lr_scheduler", "scheduler_interval", "variational", "autoencoder", "workers"),
    *("check_scale", "model.scheduler_interval", "data.batch_size", "data.seed"),
)
_UNUSED_SECTIONS = ("collect.", "monitor.", "evaluate.", "trainer.")
_USED_BY_TRAINER = (
    *("accelerator", "devices", "num_nodes", "strategy", "precision", "deterministic", "benchmark"),
    *("default_root_dir", "logger", "enable_checkpointing", "enable_progress_bar"),
    *("limit_test_batches", "inference_mode", "use_distributed_sampler"),
)
_INSTEAD = {
    "trainer.max_epochs": "The budget is sample.epochs",
    "trainer.max_steps": "The budget is sample.epochs",
    "trainer.max_time": "The budget is sample.epochs",
    "data.batch_size": "The size of its batches is sample.batch_size",
    "workers": "To share out the chains, set trainer.devices",
}


@dataclass
class Sample:
    """Run `bdl.sample`, which chooses whatever is left out here.

    Args:
        epochs: The budget: each chain's passes over the data, warm-up and any search included.
        prior_std: The standard deviation of a Gaussian prior on every weight.
        prior_mean: `initial` centres the prior on the weights that the model is built with.
        temperature: 1 is the posterior. Full batches use that; minibatches may choose less.
        method: `auto` takes full batches wherever they are affordable.
        batch_size: The size of the minibatches. Giving one less than the data's selects them.
        chains: Another name for the config's `chains`.
        seed: Another name for the config's `seed_everything`.
    """

    epochs: int | None = None
    prior_std: float | None = None
    prior_mean: str | int | None = None
    temperature: float | None = None
    method: Literal["auto", "full_batch", "minibatch"] = "auto"
    batch_size: int | None = None
    chains: int | None = None
    seed: int | None = None


def merge_synonyms(config: Namespace, flagged: Collection[str]) -> None:
    """Keep each setting that has two names under the top-level one. A flag overrides a file."""
    for inner, outer in _SYNONYMS.items():
        if config[inner] is None:
            continue
        differ = config[outer] not in (None, config[inner])
        if differ and (inner in flagged) == (outer in flagged):
            raise ValueError(
                f"{outer} is {config[outer]} and {inner} is {config[inner]}, but they are one "
                "setting: keep one of them"
            )
        if not (differ and outer in flagged):
            config[outer] = config[inner]
        config[inner] = None


def check(config: Namespace, defaults: Namespace) -> None:
    """Refuse what `bdl.sample` would ignore, all in one message."""
    keys = [*_UNUSED, *filter(lambda key: key.startswith(_UNUSED_SECTIONS), defaults.keys())]
    used = {f"trainer.{key}" for key in _USED_BY_TRAINER}
    unused = [key for key in keys if key not in used and config.get(key) != defaults.get(key)]
    if unused:
        hints = dict.fromkeys(_INSTEAD[key] for key in unused if key in _INSTEAD)
        problem = (
            f"with sample set, {', '.join(unused)} would have no effect: leave "
            f"{'them' if len(unused) > 1 else 'that'} out, or set sample to null"
        )
        raise ValueError(". ".join([problem, *hints]))
    precision = str(config.trainer.precision)
    if precision not in ("None", "32", "64") and not precision.endswith("-true"):
        raise ValueError(
            f"sample computes in the precision of the weights, and trainer.precision {precision} "
            "is a mixed one: use 32-true, 64-true or bf16-true"
        )
    if config.trainer.strategy not in ("auto", "ddp"):
        raise ValueError("with sample set, trainer.strategy must be auto or ddp")
