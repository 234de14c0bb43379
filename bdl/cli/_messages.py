"""A parser whose errors take one line."""

import difflib
import re
from typing import NoReturn

from lightning.pytorch.cli import LightningArgumentParser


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
        unknown = re.search(r"option '([\w.]+)'|arguments: --([\w.]+)", message, re.IGNORECASE)
        if unknown and "did you mean" not in message:
            name = (unknown[1] or unknown[2]).rpartition(".")[2]
            known = {action.dest.rpartition(".")[2]: action.dest for action in self._actions}
            for close in difflib.get_close_matches(name, known, 1, 0.75):
                message += f" (did you mean {known[close]}?)"
        if "correspond to a subclass of Lightning" in message:
            message += " from lightning.pytorch"  # pytorch_lightning's classes are other classes
        raise ValueError(f"{message}. `{self.prog} --help` lists the options.")
