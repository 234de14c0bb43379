"""The `bdl` command."""

import argparse
import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import bdl
from bdl._errors import DivergenceError

__all__ = ["main"]

_USER_ERRORS = (ValueError, OSError, DivergenceError, argparse.ArgumentError)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bdl", description=bdl.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"bdl {bdl.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    summary = "sample a small network on the Fashion-MNIST sample inside the package"
    demo = commands.add_parser("demo", help=summary, description=summary, allow_abbrev=False)
    demo.add_argument("--out", default="runs", metavar="DIR", help="default: %(default)s")
    commands.add_parser("fit", help="train or sample from a YAML config, then test")
    commands.add_parser("test", help="score a checkpoint's ensemble on the test set")
    summary = "check the samplers against closed forms on your device, and time their steps"
    check = commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    check.add_argument("--device", default="auto", help="auto (default), cpu, cuda, cuda:1 or mps")
    check.add_argument(
        "--fused",
        default="true",
        type=str.lower,
        choices=("true", "false", "triton"),
        help="the samplers' option of that name; default: %(default)s",
    )
    check.add_argument("--seed", default=0, type=int, metavar="N", help="default: %(default)s")
    check.add_argument("--json", action="store_true", help="print the report as JSON")
    return parser


def _format_warning(message: Warning | str, *args: Any, **kwargs: Any) -> str:
    return f"bdl: warning: {message}\n"


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """Keep the garbage collector off the objects of Lightning's import, now and at exit."""
    if "lightning" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


@contextlib.contextmanager
def _tolerant_output(is_config: bool) -> Iterator[None]:
    """Escape what the output's encoding lacks, as cp1252 does Greek. A config must be UTF-8."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    encoding, errors = stream.encoding, stream.errors
    stream.reconfigure(encoding="utf-8" if is_config else encoding, errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(encoding=encoding, errors=errors)


def _dispatch(args: list[str]) -> int:
    # Lightning takes seconds to import, so help and typos are answered before it is.
    if args and args[0] in ("fit", "test"):
        with _importing():
            from bdl.cli._commands import fit_or_test

        fit_or_test(args[0], args[1:])
    elif (options := _parser().parse_args(args)).command == "check":
        with _importing():
            from bdl.cli._check import check

        return check(options.device, options.fused, options.seed, options.json)
    else:
        with _importing():
            from bdl.cli._demo import demo

        demo(options.out)
    return 0


def main(args: Sequence[str] | None = None) -> int:
    """Run the `bdl` command, and return its exit status.

    An error is printed as one line. Set `BDL_TRACEBACK=1` to have it raised with its traceback.

    Args:
        args: The words that follow `bdl`. The default is those of the running program.
    """
    original_format = warnings.formatwarning
    args = list(sys.argv[1:] if args is None else args)
    prints_config = any(arg.startswith("--print_config") for arg in args)
    try:
        with warnings.catch_warnings(), _tolerant_output(prints_config):
            warnings.formatwarning = _format_warning
            return _dispatch(args)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if os.environ.get("BDL_TRACEBACK"):
            raise
        message = str(error)
        if not isinstance(error, _USER_ERRORS):
            message = f"{type(error).__name__}: {message} (BDL_TRACEBACK=1 shows where)"
        print(f"bdl: error: {message}", file=sys.stderr)
        return 1
    finally:
        warnings.formatwarning = original_format
