"""The file from which an interrupted run goes on."""

import dataclasses
import pickle
import time
import warnings
from pathlib import Path
from typing import Any

import torch

from bdl import _checks, _hardware
from bdl._files import StrPath, atomic_path
from bdl._hardware import Hardware
from bdl.sampling._problem import Problem
from bdl.sampling._route import Request, Route
from bdl.sampling._survey import Survey, same_identity

_FORMAT, _VERSION = "bdl.sampling", 1
_SECONDS_BETWEEN, _MOST_TIME_SHARE = 30.0, 0.05


class Checkpoint:
    """Each rank has its own file. A file that is there already is read at once."""

    def __init__(self, path: StrPath, rank: int) -> None:
        path = Path(path).expanduser()
        self.path = path.with_name(f"{path.name}.rank{rank}") if rank else path
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder; checkpoint must name a file")
        self._saved = self._read() if self.path.exists() else None
        self._header: dict[str, Any] = {}
        self._due = 0.0

    def _read(self) -> dict[str, Any]:
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError, OSError):
            saved = None
        if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
            raise ValueError(
                f"{self.path} is damaged, or is not a checkpoint of bdl.sample: give another path"
            )
        _checks.version(str(self.path), saved.get("version"), _VERSION)
        return saved

    @property
    def seed(self) -> int | None:
        return None if self._saved is None else int(self._saved["request"]["seed"])

    @property
    def may_be_local(self) -> bool:
        """A file without this field ran as if from scratch whatever its prior, and goes on so."""
        return self._saved is None or "is_local" in self._saved["request"]

    def _refuse(self, difference: str) -> ValueError:
        return ValueError(
            f"{self.path} belongs to a run with {difference}: to resume it, repeat that call; to "
            "start afresh, delete it or give another path"
        )

    @torch.no_grad()
    def restore_start(self, problem: Problem, request: Request) -> None:
        """Go back to the weights that the run began with, which a new model will not have."""
        if self._saved is not None:
            initial = self._saved["initial"]
            shapes = [(name, tensor.shape, tensor.dtype) for name, tensor in initial.items()]
            if shapes != [(name, p.shape, p.dtype) for name, p in problem.params.items()]:
                raise self._refuse("another model or likelihood")
            for name, param in problem.params.items():
                if request.prior_mean and not param.cpu().equal(initial[name]):
                    raise self._refuse("its prior centred on other weights")
                param.copy_(initial[name])

    def check(self, problem: Problem, survey: Survey, request: Request, method: str) -> None:
        """Note what defines this run, and refuse a file of another."""
        self._header = {
            "format": _FORMAT,
            "version": _VERSION,
            "request": dataclasses.asdict(request) | {"method": method},
            "identity": survey.identity(),
            "initial": {
                name: p.detach().to("cpu", copy=True) for name, p in problem.params.items()
            },
        }
        if self._saved is None:
            return
        for name, value in self._saved["request"].items():
            if self._header["request"].get(name) != value:
                raise self._refuse(f"{name}={value!r}")
        if not same_identity(self._saved["identity"], survey.identity()):
            raise self._refuse("other data, or another model or likelihood")

    def note_hardware(self, now: Hardware) -> list[Hardware]:
        """All that the run has used, with a warning if it now goes on with another kind."""
        used = [] if self._saved is None else self._saved.get("hardware", [])
        if used and (message := _hardware.inexact_resume(used[-1], now)):
            warnings.warn(message, stacklevel=3)
        self._header["hardware"] = used = used if used[-1:] == [now] else [*used, now]
        return used

    def resume(self, route: Route, device: torch.device) -> None:
        """Continue the saved run. A new run writes at once, so that a bad path fails early."""
        if self._saved is None:
            self.write(route, device)
            return
        route.load_state_dict(self._saved["route"])
        generators = self._saved["generators"]
        torch.set_rng_state(generators["cpu"])
        if device.type != "cpu" and device.type in generators:
            torch.get_device_module(device).set_rng_state(generators[device.type], device)
        self._saved, self._due = None, time.monotonic() + _SECONDS_BETWEEN

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, route: Route, device: torch.device) -> None:
        began, state = time.monotonic(), route.state_dict()
        generators = {"cpu": torch.get_rng_state()}
        if device.type != "cpu":
            generators[device.type] = torch.get_device_module(device).get_rng_state(device)
        with atomic_path(self.path) as temporary:
            torch.save(self._header | {"route": state, "generators": generators}, temporary)
        took = time.monotonic() - began
        self._due = time.monotonic() + max(_SECONDS_BETWEEN, took / _MOST_TIME_SHARE)
