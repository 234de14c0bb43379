"""`bdl check`: the samplers against closed forms, and their speed, on the user's own device."""

from bdl.cli._check import _device, _report, _suite
from bdl.cli._check._setup import Setup

_FUSED: dict[str, bool | str] = {"true": True, "false": False, "triton": "triton"}


def check(device: str, fused: str, seed: int, as_json: bool) -> int:
    """Print the report, and return the exit status."""
    setup = Setup(_device.resolve(device), _FUSED[fused], seed)
    if fused == "triton" and setup.device.type != "cuda" and not setup.is_interpreted:
        raise ValueError(
            f"--fused triton needs a CUDA device, but the device is {setup.device}: leave --fused "
            "out, or use --device cpu and set TRITON_INTERPRET=1 to run Triton's interpreter"
        )
    report = _suite.run(setup)
    print(_report.as_json(report) if as_json else _report.as_text(report))
    return 0 if report.passed else 1
