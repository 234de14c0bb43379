"""`calibrate`, and the calibrated posterior that it returns."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from torch import Tensor, nn

from bdl import _checks, _tensor_files
from bdl._batches import Forward
from bdl._files import StrPath
from bdl._outputs import LikelihoodLike
from bdl._seeds import resolve_seed
from bdl.calibration._watch import digests
from bdl.ensemble import Calibration, Ensemble, Predictive
from bdl.laplace import NetworkFit
from bdl.vi import MeanField

_KIND, _VERSION = "calibrated", 1
_MEAN_FIELD_DRAWS = 30
_STORABLE: dict[str, type[Ensemble | NetworkFit]] = {"ensemble": Ensemble, "laplace": NetworkFit}
_Result = TypeVar("_Result")


def _takes(method: Callable[..., object], option: str) -> bool:
    return option in inspect.signature(method).parameters


def _call(
    method: Callable[..., _Result], data: Any, options: dict[str, Any], progress: bool
) -> _Result:
    return method(data, **options, **({"progress": progress} if _takes(method, "progress") else {}))


def _batches(
    posterior: Any, data: Any, options: dict[str, Any], progress: bool
) -> Iterator[Predictive]:
    if hasattr(posterior, "predictive_batches"):
        return _call(posterior.predictive_batches, data, options, progress)
    result = _call(posterior.predictive, data, options, progress)
    return iter(result.batches() if isinstance(result, Predictive) else [result])


class Calibrated:
    """A posterior with its calibration. `bdl.calibrate` makes one, and `load` reads one.

    Its predictions are rescaled, and their `sets` and `interval` are conformal. It refuses to
    predict or to be saved once the posterior has changed.
    """

    _posterior: Any
    _calibration: Calibration
    _draw_options: dict[str, Any]  # of the posterior's `predictive`, which fix its draws
    _guarded: Any  # the posterior, or the MeanField that it was drawn from
    _digests: dict[str, str]

    def __init__(self) -> None:
        raise TypeError("use bdl.calibrate(posterior, held_out), or Calibrated.load(path, model)")

    @classmethod
    def _of(cls, posterior: Any, calibration: Calibration, options: dict[str, Any]) -> Self:
        made = object.__new__(cls)
        made._posterior, made._calibration, made._draw_options = posterior, calibration, options
        made._guarded, made._digests = posterior, digests(posterior)
        return made

    def __repr__(self) -> str:
        factor = self.factor
        factors = factor.tolist() if isinstance(factor, Tensor) else [factor]
        listed = ", ".join(f"{value:.3g}" for value in factors)
        return f"Calibrated({self._posterior!r}, factor {listed}, {self.examples} examples)"

    @property
    def posterior(self) -> Any:
        """The posterior without calibration. For a `MeanField` it is the ensemble of its draws."""
        return self._posterior

    @property
    def factor(self) -> float | Tensor:
        """The power of the class probabilities, or the multiple of the standard deviation.

        Above 1, it makes classes surer and values wider. Several outputs have one each.
        """
        return self._calibration.factor

    @property
    def examples(self) -> int:
        """The number of held-out examples that had a target."""
        return self._calibration.examples

    def _check_unchanged(self) -> None:
        if not self._digests.items() <= digests(self._guarded).items():
            raise RuntimeError(
                "the posterior has changed since it was calibrated, by new samples or more "
                "training, so the calibration no longer holds: call bdl.calibrate again"
            )

    def predictive(self, data: Any, *, progress: bool = True) -> Predictive:
        """The calibrated distribution of the targets at `data`.

        Args:
            data: The data, in any form that the posterior's own `predictive` reads.
            progress: Whether to show a progress bar on a terminal.
        """
        self._check_unchanged()
        return self._calibration(
            _call(self._posterior.predictive, data, self._draw_options, progress)
        )

    def predictive_batches(self, data: Any, *, progress: bool = True) -> Iterator[Predictive]:
        """As `predictive`, one batch at a time, for outputs that are too large to hold together.

        Args:
            data: The data, in any form that the posterior's own `predictive` reads.
            progress: Whether to show a progress bar on a terminal.
        """
        self._check_unchanged()
        return map(self._calibration, _batches(self._posterior, data, self._draw_options, progress))

    def save(self, path: StrPath) -> None:
        """Write the posterior and its calibration to one safetensors file.

        Args:
            path: The file to write. An existing file is replaced only once the new one is whole.
        """
        self._check_unchanged()
        if not any(isinstance(self._posterior, kind) for kind in _STORABLE.values()):
            raise TypeError(
                f"bdl cannot store a {type(self._posterior).__name__}. Store it yourself, with "
                "the state_dict of a bdl.ensemble.Calibration of its held-out predictions."
            )
        state = self._calibration.state_dict()
        tensors = {key: state.pop(key) for key in list(state) if isinstance(state[key], Tensor)}
        info = {"calibration": state, "options": self._draw_options}
        self._posterior.save(_tensor_files.Enclosed(path, _KIND, _VERSION, tensors, info))

    @classmethod
    def load(
        cls,
        path: StrPath,
        model: nn.Module,
        *,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
    ) -> Self:
        """Read a calibrated posterior that `save` wrote.

        Args:
            path: The saved file.
            model: A model with the same architecture. For a `MeanField`, give the plain network.
            likelihood: Your own likelihood, if the posterior had one. A built-in likelihood comes
                from the file.
            forward: The posterior's `forward` function, if it had one.
        """
        inside, kind = _tensor_files.open_enclosed(path, _KIND, _VERSION)
        try:
            stored, options = _STORABLE[kind], dict(inside.info["options"])
            state = inside.info["calibration"] | inside.tensors
        except (KeyError, TypeError):
            raise ValueError(f"{path} is damaged: its calibration cannot be read") from None
        calibration = Calibration.from_state_dict(state)
        posterior = stored.load(inside, model, likelihood=likelihood, forward=forward)
        return cls._of(posterior, calibration, options)


def calibrate(
    posterior: Any,
    held_out: Any,
    *,
    samples: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Calibrated:
    """Correct a posterior that is too sure, or not sure enough, by held-out data.

    It rescales the prediction by the factor that maximises the held-out log-likelihood. It also
    makes the sets and intervals conformal. They then hold a new target with at least the stated
    probability, if new examples are exchangeable with the held-out ones.

    Args:
        posterior: An `Ensemble`, a `MeanField`, a Laplace fit, or any object whose
            `predictive(data)` returns a `Predictive`. A calibrated one is calibrated afresh.
        held_out: Data with targets that played no part in fitting the posterior, in any form that
            its `predictive` reads. They are read once.
        samples: The number of draws, for a posterior that draws its weights.
        seed: Fixes which examples are scored. It also fixes those draws, which every prediction
            then uses.
        progress: Whether to show a progress bar on a terminal.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(500, 3)
        model = torch.nn.Linear(3, 1)
        y = model(x).detach() + torch.randn(500, 1)

        posterior = bdl.Ensemble(model, likelihood=bdl.likelihoods.Gaussian(std=0.1))
        posterior.add()
        calibrated = bdl.calibrate(posterior, (x, y))
        assert 8 < calibrated.factor < 12  # the noise is ten times as large as was claimed
        lower, upper = calibrated.predictive(torch.randn(5, 3)).interval(0.9)
        ```
    """
    options: dict[str, Any] = {}
    guarded = posterior
    if isinstance(posterior, Calibrated):
        posterior._check_unchanged()
        guarded, options = posterior._guarded, dict(posterior._draw_options)
        posterior = posterior.posterior
    if not callable(getattr(posterior, "predictive", None)):
        raise TypeError(
            f"a {type(posterior).__name__} has no predictive method. For a plain network, make "
            "ensemble = bdl.Ensemble(model, likelihood=...), call ensemble.add(), and pass that."
        )
    has_fixed_draws = seed is None and (isinstance(posterior, NetworkFit) or "seed" in options)
    seed = resolve_seed(seed)
    samples = _checks.optional_count("samples", samples)
    if isinstance(posterior, MeanField):
        posterior = posterior.ensemble(samples or _MEAN_FIELD_DRAWS, seed=seed)
    elif samples is not None:
        if not _takes(posterior.predictive, "samples"):
            raise ValueError(f"{type(posterior).__name__} draws no weights: leave samples out")
        options["samples"] = samples
    if _takes(posterior.predictive, "seed") and not has_fixed_draws:
        options["seed"] = seed

    before = digests(guarded)
    calibration = Calibration(_batches(posterior, held_out, options, progress), seed=seed)
    calibrated = Calibrated._of(posterior, calibration, options)
    # Whatever predicting itself changes, such as a cache, says nothing about the posterior.
    calibrated._guarded = guarded
    calibrated._digests = dict(before.items() & digests(guarded).items())
    return calibrated
