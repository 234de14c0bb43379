"""Advances a route to its end, with a progress bar, logs, checkpoints and a gentle Ctrl-C."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

from bdl._files import StrPath
from bdl.sampling._checkpoint import Checkpoint
from bdl.sampling._route import Route

_LOGGED_TIMES = 500


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Note a first Ctrl-C, so that the work stops where it can be resumed. A second is raised."""
    pressed: list[object] = []

    def note(*_: object) -> None:
        if pressed:
            raise KeyboardInterrupt
        pressed.append(True)

    is_main = threading.current_thread() is threading.main_thread()
    if is_ours := is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, note)
    try:
        yield lambda: bool(pressed)
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class Log:
    """TensorBoard's record of a run, by epoch. With no folder it does nothing."""

    def __init__(self, folder: StrPath | None) -> None:
        self._writer: Any = None
        self._waiting: dict[str, float] = {}
        self._due = 0.0
        if folder is not None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(Path(folder).expanduser()), flush_secs=10)

    def scalars(self, values: dict[str, float], route: Route) -> None:
        self._waiting |= values
        if self._writer is not None and route.done >= min(self._due, route.epochs):
            for tag, value in self._waiting.items():
                self._writer.add_scalar(tag, value, int(route.done))
            self._waiting, self._due = {}, int(route.done) + max(1, route.epochs // _LOGGED_TIMES)

    def text(self, tag: str, text: str) -> None:
        if self._writer is not None:
            # Indented, so that Markdown shows the names of the user's layers as they are.
            self._writer.add_text(tag, "\n".join(f"    {line}" for line in text.splitlines()))

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def run(
    route: Route, device: torch.device, checkpoint: Checkpoint | None, log: Log, progress: bool
) -> None:
    from tqdm import tqdm

    bar: Any = tqdm(
        desc="sampling",
        total=route.epochs,
        initial=int(route.done),
        unit="epoch",
        disable=None if progress else True,
        leave=False,
        delay=1,
        bar_format="{l_bar}{bar}| {n:.0f}/{total} epochs [{elapsed}<{remaining}]",
    )
    # An interrupt that is raised may leave half a step, so the last checkpoint stays as it is.
    with bar, contextlib.suppress(KeyboardInterrupt), _deferred_interrupt() as is_interrupted:
        while route.done < route.epochs and not is_interrupted():
            log.scalars(route.advance(), route)
            bar.update(min(route.done, route.epochs) - bar.n)
            if checkpoint is not None and checkpoint.is_due:
                checkpoint.write(route, device)
        if checkpoint is not None:
            checkpoint.write(route, device)
