"""Atomic writes: a reader sees the old file or the new one, never a part."""

import contextlib
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

StrPath = str | os.PathLike[str]

# Windows neither replaces nor deletes a file that is open or mapped into memory.
OPEN_FILES_ARE_LOCKED = sys.platform == "win32"
_PAUSES_SECONDS = (0, 0.01, 0.03, 0.1, 0.3, 1, 3)


def _once_closed(path: Path, change: Callable[[], object]) -> None:
    """Make a change to `path`, which a reader or a virus scanner may hold for a moment."""
    for pause in _PAUSES_SECONDS:
        if pause:
            time.sleep(pause)
        try:
            change()
            return
        except PermissionError:
            if not OPEN_FILES_ARE_LOCKED:
                raise
    raise PermissionError(
        f"{path} is open in another program, or read-only: close that program or make the file "
        "writable, and try again"
    )


def remove(path: Path) -> None:
    _once_closed(path, lambda: path.unlink(missing_ok=True))


@contextlib.contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _once_closed(target, lambda: temporary.replace(target))
    finally:
        # A writer that failed may still have it open, and its error is the one that matters.
        with contextlib.suppress(PermissionError):
            temporary.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
