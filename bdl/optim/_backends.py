"""Chooses the back end of each bundle, and falls back where a GPU's kernel cannot be trusted."""

import functools
import warnings
from typing import Any

import torch
import torch.distributed as dist

from bdl import _numba
from bdl.optim import _generic, _options, _state, _trial
from bdl.optim._bundle import Backend, Bundle
from bdl.optim._options import Group
from bdl.optim._streams import has_other_ranks
from bdl.optim._trial import Case

_NAMES = {"bdl.optim._fused": "numba", "bdl.optim._triton": "triton"}
_has_warned = False


def name(backend: Any) -> str:
    return _NAMES.get(backend.__name__, "generic")


@functools.cache
def _numba_backend() -> Backend:
    if not _numba.is_enabled():
        return _generic
    from bdl.optim import _fused  # a GPU run never pays for importing numba

    return _fused


def _triton_backend() -> Any:
    from bdl.optim import _triton

    return _triton


def _has_gpu_kernel(device: torch.device) -> bool:
    return device.type == "cuda"


@functools.cache
def _obstacle(case: Case) -> str | None:
    """Why the Triton kernel cannot serve this case, or `None` if it can."""
    try:
        backend = _triton_backend()
        if backend.is_interpreted() and case.device.type != "cpu":
            return "Triton's interpreter is on, and cannot reach a GPU: unset TRITON_INTERPRET"
        if not backend.is_interpreted() and not _has_gpu_kernel(case.device):
            return "it needs CUDA tensors, or CPU tensors and TRITON_INTERPRET=1"
        _trial.run(backend, case)
    except _trial.Disagreement as error:
        return str(error)
    except torch.OutOfMemoryError:
        raise  # no fault of the kernel's, and a smaller batch may follow
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "triton":
            return "Triton is not installed"
        last_line = (str(error).strip().splitlines() or [""])[-1]
        return f"it failed with {type(error).__name__}: {last_line}"
    return None


def _cases(group: Group, bundle: Bundle) -> list[Case]:
    metrics: list[str | None] = [None]
    if group.get("metric") is not None:
        metrics = ["given"]
    elif bundle.metrics:
        is_frozen = all(state["metric_frozen"] for state in bundle.states)
        metrics = ["learned"] if is_frozen else ["learned", "learning"]
    dtypes = dict.fromkeys(weight.dtype for weight in bundle.weights)
    device = bundle.weights[0].device
    return [Case(bundle.rule, device, dtype, metric) for dtype in dtypes for metric in metrics]


@functools.cache
def _shared_obstacle(case: Case) -> str | None:
    """Replicas need the same noise, so all ranks follow the first that has tried the kernel.

    They meet in the process group's store, where none waits for another.
    """
    obstacle = _obstacle(case)
    own = "works" if obstacle is None else f"on rank {dist.get_rank()}, {obstacle}"
    name = case.rule.update.__name__, *case.rule[1:], case.dtype, case.metric
    store = dist.distributed_c10d._get_default_store()
    try:
        first = store.compare_set(f"bdl/triton/{name}", "", own).decode()
    except RuntimeError as error:
        if isinstance(error, dist.DistError):
            raise  # the other ranks may well have reached it
        return 'the ranks have no store in which to agree on it, so give each fused="triton"'
    if first == "works" and obstacle is not None:
        raise RuntimeError(
            f"the sampler's Triton kernel is in use on another rank, but here {obstacle}. Replicas "
            "would drift apart: mend this rank's installation, or give every rank fused=False"
        )
    return None if first == "works" else first


def _warn_once(device: torch.device, obstacle: str) -> None:
    global _has_warned
    if not _has_warned:
        _has_warned = True
        warnings.warn(
            f"The sampler's Triton kernel is not used on {device}: {obstacle}. Torch's operations "
            "sample the same posterior more slowly. Run `bdl check` to test this device, or pass "
            "fused=False to choose them without this warning.",
            stacklevel=2,
        )


def _may_use_triton(group: Group, bundle: Bundle) -> bool:
    device, is_required = bundle.weights[0].device, group["fused"] == "triton"
    is_wanted = group["fused"] not in (False, None, "cpu") and not bundle.whole_draws
    if not (is_required or (is_wanted and _has_gpu_kernel(device) and bundle.is_plain)):
        return False
    if not bundle.is_plain:
        raise RuntimeError('fused="triton" cannot update a subclass of Tensor: pass fused=True')
    # Ranks that all insist on the kernel need not agree: each uses it or stops.
    obstacle_of = _shared_obstacle if has_other_ranks() and not is_required else _obstacle
    if (obstacle := next(filter(None, map(obstacle_of, _cases(group, bundle))), None)) is None:
        return True
    if is_required:
        raise RuntimeError(
            f'fused="triton" cannot be met on {device}: {obstacle}. With fused=True, the sampler '
            "takes the fastest way that works."
        )
    _warn_once(device, obstacle)
    group["fused"] = "cpu"  # so that the chain keeps this noise wherever it is resumed
    return False


def assign(group: Group, bundle: Bundle) -> None:
    """Give the bundle its back end, and note in the group which noise its chain now has."""
    _options.check_fused("fused", group["fused"])
    is_on_gpu = not bundle.weights[0].is_cpu
    bundle.whole_draws = is_on_gpu and _state.has_earlier_noise(group)
    if _may_use_triton(group, bundle):
        bundle.backend = _triton_backend()
        _state.set_version(group, on_device=is_on_gpu)
    else:
        bundle.backend = _numba_backend() if group["fused"] and bundle.on_cpu else _generic


def refuse_capture() -> None:
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "a sampler's step cannot be captured in a CUDA graph, since every replay would add "
            "the same noise: capture the forward and backward passes, and call step() outside"
        )
