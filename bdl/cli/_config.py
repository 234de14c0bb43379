"""The options of `bdl fit` and `bdl test`, from YAML files and flags."""

import difflib
import inspect
import os
import random
import re
from dataclasses import dataclass, make_dataclass
from typing import Any, NoReturn

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bdl import _checks
from bdl.cli import _trainer
from bdl.cli._folder import is_first_rank
from bdl.cli._sources import Sources, shipped_names
from bdl.lightning import (
    Autoencoder,
    Classifier,
    CollectSamples,
    EvaluateClassifier,
    ImageData,
    MonitorSampler,
)

_SECTIONS = {
    "data": ImageData,
    "collect": CollectSamples,
    "monitor": MonitorSampler,
    "evaluate": EvaluateClassifier,
}


@dataclass
class _Variational:
    """Train a `VariationalClassifier`.

    Args:
        prior_std: Standard deviation of every weight's prior.
        init_std: Standard deviation at which every weight's posterior starts.
        num_samples: Size of the ensemble that is scored and saved.
    """

    prior_std: float = 1.0
    init_std: float = 0.01
    num_samples: int = 30


def _options_of(kind: type, **more: tuple[Any, Any]) -> Any:
    """A module's arguments as a dataclass, which the parser can treat as an optional section."""
    fields = {
        name: (argument.annotation, argument.default)
        for name, argument in inspect.signature(kind).parameters.items()
        if name not in ("optimizer", "lr_scheduler")
    }
    namespace = {"__doc__": kind.__doc__, "__module__": __name__}
    columns = [(name, *field) for name, field in (fields | more).items()]
    return make_dataclass(f"_{kind.__name__}", columns, namespace=namespace)


_Autoencoder = _options_of(Autoencoder, importance_draws=(int, 300))


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        # The default prints a page of usage before the one line that matters.
        # An optional key's error also says at length that the value is not None.
        message = re.sub(r"Does not validate against.*?Errors: - ", "", " ".join(message.split()))
        message = re.sub(r" - Expected a <class 'NoneType'>.*", "", message)
        message = re.sub(r"\.? `[^`]*--help` lists the options\.", "", message)
        unknown = re.search(r"option '([\w.]+)'|arguments: --([\w.]+)", message, re.IGNORECASE)
        if unknown and "did you mean" not in message:
            name = (unknown[1] or unknown[2]).rpartition(".")[2]
            known = {action.dest.rpartition(".")[2]: action.dest for action in self._actions}
            for close in difflib.get_close_matches(name, known, 1, 0.75):
                message += f" (did you mean {known[close]}?)"
        raise ValueError(f"{message}. `{self.prog} --help` lists the options.")


def build_parser(command: str) -> LightningArgumentParser:
    parser = _Parser(
        prog=f"bdl {command}", description="Flags override the config file.", allow_abbrev=False
    )
    summary = f"A YAML file of these options, or a shipped config: {', '.join(shipped_names())}."
    parser.add_argument("-c", "--config", action="config", help=summary)
    parser.add_argument("--name", type=str, default="run", help="Names the run's folder.")
    parser.add_argument(
        "--seed_everything", type=int | None, help="Fixes the whole run. The default is random."
    )
    parser.add_argument(
        "--ckpt_path", type=str | None, help="The checkpoint, or run folder, to resume or test."
    )
    parser.add_argument("--chains", type=int, default=1, help="Independent chains to merge.")
    parser.add_argument("--workers", type=int, default=1, help="Chains to run at the same time.")
    parser.add_class_arguments(Classifier, "model", skip={"optimizer", "lr_scheduler"})
    parser.add_argument("--variational", type=_Variational | None, help="Mean-field VI, if set.")
    parser.add_argument("--autoencoder", type=_Autoencoder | None, help="Train a VAE, if set.")
    for key, base, skip in (
        ("optimizer", Optimizer, "params"),
        ("lr_scheduler", LRScheduler, "optimizer"),
    ):
        parser.add_subclass_arguments(base, key, skip={skip}, instantiate=False, fail_untyped=False)
    for key, section in _SECTIONS.items():
        parser.add_class_arguments(section, key)
    parser.set_defaults({"collect.on_disk": True})
    _trainer.add_options(parser)
    return parser


def parse(parser: LightningArgumentParser, args: list[str]) -> Namespace:
    config: Any = parser.parse_args(Sources(args).args)
    config.pop("config", None)
    if not config.name or re.search(r'[\x00-\x1f/\\:*?"<>|]', config.name):
        raise ValueError(f'name {config.name!r} cannot name a folder; leave out /\\:*?"<>|')
    _checks.integer("chains", config.chains, 1)
    _checks.integer("workers", config.workers, 1)
    if config.ckpt_path is not None:
        config.ckpt_path = os.path.expanduser(config.ckpt_path)
    if config.seed_everything is None:
        # Processes that Lightning starts inherit the seed through the environment.
        inherited = None if is_first_rank() else os.environ.get("PL_GLOBAL_SEED")
        config.seed_everything = int(inherited or random.SystemRandom().getrandbits(31))
    return config


def _check_autoencoder(config: Namespace) -> None:
    defaults = inspect.signature(Classifier).parameters
    given = [
        f"model.{key}" for key, value in config.model.items() if value != defaults[key].default
    ]
    given += ["variational"] * (config.variational is not None) + ["chains"] * (config.chains > 1)
    if given:
        raise ValueError(f"{given[0]} is for classifiers: with autoencoder set, leave it out")
    _checks.integer("autoencoder.importance_draws", config.autoencoder.importance_draws, 2)


def check_complete(command: str, config: Namespace) -> None:
    if config.autoencoder is not None:
        _check_autoencoder(config)
    if command == "test":
        if config.ckpt_path is None:
            raise ValueError("bdl test needs --ckpt_path, such as a run's checkpoints/last.ckpt")
    elif config.optimizer is None:
        raise ValueError(
            "no optimizer is set: give --config with a YAML file, or flags such as "
            "--optimizer bdl.optim.SGHMC --optimizer.lr 0.05 --optimizer.prior_std 0.3"
        )
    elif not _trainer.has_an_end(config.trainer):
        raise ValueError("set trainer.max_epochs, trainer.max_steps or trainer.max_time")
