"""`bdl fit` and `bdl test`."""

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from bdl.cli import _config, _devices, _folder, _report
from bdl.cli._autoencoder_run import AutoencoderRun
from bdl.cli._chains import Chains
from bdl.cli._classifier_run import ClassifierRun
from bdl.cli._ensemble_run import EnsembleRun
from bdl.cli._module_run import ModuleRun
from bdl.cli._quiet import quieten
from bdl.cli._sample_run import ClassifierSampleRun, ModuleSampleRun

_Job = EnsembleRun | AutoencoderRun | Chains


def configure(command: str, args: list[str]) -> tuple[LightningArgumentParser, Namespace]:
    quieten()
    parser = _config.parser_for(command, args)
    config = _config.parse(parser, args)
    _config.check_complete(command, parser, config)
    return parser, config


def _build_job(parser: LightningArgumentParser, config: Namespace) -> _Job:
    is_own = _config.is_own(config.model)
    if config.sample is not None:
        return (ModuleSampleRun if is_own else ClassifierSampleRun)(parser, config)
    if config.autoencoder is not None:
        return AutoencoderRun(parser, config)
    kind = ModuleRun if is_own else ClassifierRun
    return kind(parser, config) if config.chains == 1 else Chains(kind, parser, config)


def fit_or_test(command: str, args: list[str]) -> None:
    try:
        parser, config = configure(command, args)
        with _devices.torch_switches(config.trainer):
            _run(command, _build_job(parser, config))
    except MisconfigurationException as error:  # Lightning's word on the user's settings
        raise ValueError(" ".join(str(error).split())) from error


def _run(command: str, job: _Job) -> None:
    if _folder.is_first_rank():
        print(f"Writing to {job.folder}", flush=True)
        _report.print_hardware(job.hardware)
    try:
        metrics = job.fit() if command == "fit" else job.test()
    except KeyboardInterrupt:
        if _folder.is_first_rank():
            _report.print_interruption(job.folder)
        raise
    if _folder.is_first_rank():
        job.report(metrics)
        _report.print_folder(job.folder)
