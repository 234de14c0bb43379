"""A parser whose errors take one line."""

import difflib
import re
from typing import NoReturn

from lightning.pytorch.cli import LightningArgumentParser

_SET_BY_THE_RUN = {  # the options of bdl.sample that its section does not have
    "validation": "it is the data's validation split",
    "forward": "set forward at the top level of the config",
    "checkpoint": "it is kept in the run's folder, and ckpt_path resumes from it",
    "log_dir": "the logs go to the run's folder, in trainer.default_root_dir",
    "progress": "set trainer.enable_progress_bar",
    "distributed": "set trainer.devices",
}


class BriefParser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        # The default prints a page of usage before the one line that matters.
        # An optional key's error also says at length that the value is not None.
        message = re.sub(r"Does not validate against.*?Errors: - ", "", " ".join(message.split()))
        message = re.sub(r" - Expected a <class 'NoneType'>.*", "", message)
        message = re.sub(r"\.? `[^`]*--help` lists the options\.", "", message)
        message = re.sub(
            r"- Expected a path but \S+ either not accessible or invalid - ", "", message
        )
        if message.startswith('Parser key "likelihood": Expected a dot import path'):
            message = "to give a likelihood arguments, name its class, such as Gaussian"
        if re.search('key "sample": Expected a', message):
            message = "sample is a section: leave it empty, give it keys, or set it to null"
        option = re.search(r"""key "sample": Option '(\w+)'""", message)
        if option and option[1] in _SET_BY_THE_RUN:
            raise ValueError(f"leave sample.{option[1]} out: {_SET_BY_THE_RUN[option[1]]}")
        unknown = re.search(r"option '([\w.]+)'|arguments: --([\w.]+)", message, re.IGNORECASE)
        if unknown and "did you mean" not in message:
            name = (unknown[1] or unknown[2]).rpartition(".")[2]
            known = {action.dest.rpartition(".")[2]: action.dest for action in self._actions}
            for close in difflib.get_close_matches(name, known, 1, 0.75):
                message += f" (did you mean {known[close]}?)"
        if "correspond to a subclass of Lightning" in message:
            message += " from lightning.pytorch"  # pytorch_lightning's classes are other classes
        raise ValueError(f"{message}. `{self.prog} --help` lists the options.")
