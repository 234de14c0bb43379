"""The options of `bdl fit` and `bdl test`, from YAML files and flags."""

import inspect
import os
import random
import re
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass, make_dataclass
from typing import Any, Literal

from jsonargparse import Namespace
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import LightningArgumentParser
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from bdl import _checks
from bdl.cli import _sample_section, _trainer
from bdl.cli._folder import is_first_rank
from bdl.cli._messages import BriefParser
from bdl.cli._sources import Sources, shipped_names
from bdl.lightning import (
    Autoencoder,
    Classifier,
    CollectSamples,
    EvaluateClassifier,
    ImageData,
    MonitorSampler,
)
from bdl.likelihoods import Likelihood

OPTIMIZER_FLAGS = (
    "--sample, which needs no tuning, or flags such as --optimizer bdl.optim.SGHMC "
    "--optimizer.lr 0.05 --optimizer.prior_std 0.3"
)
_REPLACEABLE: dict[str, tuple[type, type]] = {
    "model": (Classifier, LightningModule),
    "data": (ImageData, LightningDataModule),
}
_SECTIONS = {
    "collect": CollectSamples,
    "monitor": MonitorSampler,
    "evaluate": EvaluateClassifier,
}


@dataclass
class _Variational:
    """Train a `VariationalClassifier`.

    Args:
        prior_std: Standard deviation of every weight's prior.
        prior_mean: `initial` centres the prior on the weights that the network is built with.
        init_std: Standard deviation at which every weight's posterior starts.
        num_samples: Size of the ensemble that is scored and saved.
    """

    prior_std: float = 1.0
    prior_mean: str | int | None = None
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


def is_own(section: Namespace) -> bool:
    return "class_path" in section


def own_sections(config: Namespace) -> set[str]:
    """Which of `model` and `data` name a class of the user's."""
    return {key for key in _REPLACEABLE if is_own(config[key])}


def _add_replaceable(parser: LightningArgumentParser, key: str, own: bool) -> None:
    built_in, base = _REPLACEABLE[key]
    if own:
        parser.add_subclass_arguments(base, key, fail_untyped=False)
    else:
        parser.add_class_arguments(built_in, key, skip={"optimizer", "lr_scheduler"})


def _add_module_options(parser: LightningArgumentParser) -> None:
    group = parser.add_argument_group("For your own module")
    group.add_argument(
        "--likelihood",
        type=Likelihood | str | None,
        help="What its outputs mean: categorical, bernoulli, gaussian, heteroscedastic, poisson, "
        "a class or the import path of a function. The default is its likelihood attribute.",
    )
    group.add_argument(
        "--forward",
        type=Callable | None,
        help="The import path of a function (model, batch) that returns (output, targets).",
    )
    group.add_argument(
        "--scheduler_interval",
        type=Literal["step", "epoch"] | None,
        help="When lr_scheduler advances. The default is step for bdl's schedules, else epoch.",
    )
    group.add_argument(
        "--check_scale",
        type=bool,
        default=True,
        help="Test the scale of its loss, by about ten passes over the training data.",
    )


def build_parser(command: str, own: Collection[str] = ()) -> LightningArgumentParser:
    """`own` names the sections that take any class, in place of the built-in one's arguments."""
    parser = BriefParser(
        prog=f"bdl {command}",
        description="Flags override the config file. --model and --data also take the import path "
        "of your own LightningModule and LightningDataModule; --model.help my.Net lists its flags.",
        allow_abbrev=False,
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
    parser.add_argument(
        "--chains",
        type=int | None,
        help="Independent chains to merge. The default is 1, or the choice of sample.",
    )
    parser.add_argument("--workers", type=int, default=1, help="Chains to run at the same time.")
    for key in _REPLACEABLE:
        _add_replaceable(parser, key, key in own)
    parser.add_argument(
        "--sample",
        type=_sample_section.Sample | None,
        help="Sample with nothing to tune, in place of an optimizer. The flag needs no value.",
    )
    parser.add_argument("--variational", type=_Variational | None, help="Mean-field VI, if set.")
    parser.add_argument("--autoencoder", type=_Autoencoder | None, help="Train a VAE, if set.")
    for key, base, skip in (
        ("optimizer", Optimizer, "params"),
        ("lr_scheduler", LRScheduler, "optimizer"),
    ):
        parser.add_subclass_arguments(base, key, skip={skip}, instantiate=False, fail_untyped=False)
    _add_module_options(parser)
    for key, section in _SECTIONS.items():
        parser.add_class_arguments(section, key, skip={"likelihood", "forward"})
    parser.set_defaults({"collect.on_disk": True})
    _trainer.add_options(parser)
    return parser


def parser_for(command: str, args: list[str]) -> LightningArgumentParser:
    """The parser that knows the classes which these arguments name."""
    own = Sources(args).classes & _REPLACEABLE.keys()
    # A user's model and data come first, as a script's would. Otherwise no file here hides a
    # library. Worker processes inherit the path.
    if os.getcwd() not in sys.path:
        sys.path.insert(0 if own else len(sys.path), os.getcwd())
    return build_parser(command, own)


def parse(parser: LightningArgumentParser, args: list[str]) -> Namespace:
    sources = Sources(args)
    # Settings that come before a user's class is named are those of the built-in one. As the
    # parser's default, that class would pass its own defaults on to the user's.
    first = [
        f"--{key}=bdl.lightning.{built_in.__name__}"
        for key, (built_in, _) in _REPLACEABLE.items()
        if key in sources.classes
    ]
    config: Any = parser.parse_args([*first, *sources.args])
    config.pop("config", None)
    if not config.name or re.search(r'[\x00-\x1f/\\:*?"<>|]', config.name):
        raise ValueError(f'name {config.name!r} cannot name a folder; leave out /\\:*?"<>|')
    if config.sample is not None:
        _sample_section.merge_synonyms(config, sources.flagged)
    elif config.chains is None:
        config.chains = 1
    _checks.optional_count("chains", config.chains)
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


def _check_own_model(config: Namespace) -> None:
    for key in ("variational", "autoencoder"):
        if config[key] is not None:
            raise ValueError(f"{key} makes a built-in model: with model.class_path, leave it out")
    if config.optimizer is None and config.lr_scheduler is not None:
        raise ValueError(
            "lr_scheduler needs the config's optimizer: set that too, or make the scheduler in "
            "the module's configure_optimizers"
        )


def _check_built_in_model(config: Namespace) -> None:
    if config.scheduler_interval is not None:
        section = "model" if config.autoencoder is None else "autoencoder"
        raise ValueError(f"for a built-in model, set {section}.scheduler_interval")
    if config.forward is not None or config.likelihood not in (None, "categorical"):
        raise ValueError(
            "likelihood and forward are for a model given by class_path; the built-in classifier "
            "is categorical"
        )


def check_complete(command: str, parser: LightningArgumentParser, config: Namespace) -> None:
    if config.sample is not None:
        _sample_section.check(config, parser.get_defaults())
    (_check_own_model if is_own(config.model) else _check_built_in_model)(config)
    _trainer.check_strategy(config.trainer)
    if config.autoencoder is not None:
        _check_autoencoder(config)
    if command == "test":
        if config.ckpt_path is None:
            raise ValueError("bdl test needs --ckpt_path, such as a run's checkpoints/last.ckpt")
    elif config.sample is None:
        _check_training(config)


def _check_training(config: Namespace) -> None:
    if config.optimizer is None and not is_own(config.model):
        raise ValueError(
            f"no optimizer is set: give --config with a YAML file, or {OPTIMIZER_FLAGS}"
        )
    if not _trainer.has_an_end(config.trainer):
        raise ValueError("set trainer.max_epochs, trainer.max_steps or trainer.max_time")
