"""The `NetworkFit` class."""

import itertools
from collections.abc import Iterator, Sized
from typing import Any, Self

import torch
from torch import nn

from bdl import _checks, likelihoods
from bdl._batches import Forward, Reader
from bdl._borrowing import borrow
from bdl._files import StrPath
from bdl._loaders import batches_in
from bdl._outputs import LikelihoodLike
from bdl._padding import padding_rows
from bdl._progress import progress_bar
from bdl._rows import pieces
from bdl._seeds import resolve_seed
from bdl._tables import LabelledBatches, rows_of
from bdl.ensemble import Ensemble, Predictive
from bdl.laplace.weights import _file
from bdl.laplace.weights._blocks import Block
from bdl.laplace.weights._draws import DrawnOffsets
from bdl.laplace.weights._graph import parameters_of
from bdl.laplace.weights._linearised import Linearised
from bdl.likelihoods import Likelihood

_MOST_ROWS = 1024  # at once, since every draw of their outputs may be held


class NetworkFit:
    """A Gaussian posterior around a trained network's weights, from `bdl.laplace.network`.

    It keeps its own copy of the weights, so training the model further does not change it.
    """

    def __init__(self, mode: Ensemble, blocks: list[Block], summary: _file.Summary) -> None:
        self._mode, self._blocks, self._summary = mode, blocks, summary
        self._latest: tuple[tuple[int, int, torch.device], DrawnOffsets] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def __repr__(self) -> str:
        weights = sum(block.eigenvalues.numel() for block in self._blocks)
        return (
            f"NetworkFit({type(self.model).__name__}, {self.curvature} curvature of {weights:,} "
            f"weights, prior_std={self.prior_std:.3g}, log_evidence={self.log_evidence:.1f})"
        )

    @property
    def model(self) -> nn.Module:
        """The model, without the wrappers of DDP and `torch.compile`."""
        return self._mode.model

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood. Where the evidence chose a Gaussian's noise, that is its `std`."""
        assert self._mode.likelihood is not None
        return self._mode.likelihood

    @property
    def names(self) -> list[str]:
        """The parameters that are uncertain. All others keep their trained values."""
        covered = {name for block in self._blocks for name in block.shapes}
        return [name for name in parameters_of(self.model) if name in covered]

    @property
    def curvature(self) -> str:
        """`"kron"`, `"diagonal"` or `"full"`."""
        return self._summary.curvature

    @property
    def exact(self) -> bool:
        """Whether the curvature was summed exactly, and not estimated with random probes."""
        return self._summary.exact

    @property
    def prior_std(self) -> float:
        """The standard deviation of the Gaussian prior around zero, on each uncertain weight."""
        return self._summary.prior_std

    @property
    def log_evidence(self) -> float:
        """The approximation's log probability of the training targets, under that prior."""
        return self._summary.log_evidence

    def predictive(
        self,
        data: Any,
        *,
        samples: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> Predictive:
        """The distribution of the targets at `data`.

        It averages over draws of the weights, for which it uses the network's linear approximation
        around the trained weights. The draws come in opposite pairs.

        Args:
            data: The data, in any form that `Ensemble.predictive` reads.
            samples: The number of draws. By default it is from 32 to 512, and larger where a draw
                is cheaper.
            seed: Chooses other draws. Without it, every call uses the same ones.
            progress: Whether to show a progress bar on a terminal.
        """
        batches, forward = self._linearised(data, samples, seed, progress)
        return self._mode.predictive(batches, forward=forward, progress=False)

    def predictive_batches(
        self,
        data: Any,
        *,
        samples: int | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> Iterator[Predictive]:
        """As `predictive`, one batch at a time, for outputs that are too large to hold together.

        Args:
            data: The data, in any form that `Ensemble.predictive` reads.
            samples: The number of draws, as in `predictive`.
            seed: Chooses other draws. Without it, every call uses the same ones.
            progress: Whether to show a progress bar on a terminal.
        """
        batches, forward = self._linearised(data, samples, seed, progress)
        return self._mode.predictive_batches(batches, forward=forward, progress=False)

    def _linearised(
        self, data: Any, samples: int | None, seed: int | None, progress: bool
    ) -> tuple[LabelledBatches, Linearised]:
        samples = (
            self._summary.samples if samples is None else _checks.integer("samples", samples, 2)
        )
        seed = self._summary.seed if seed is None else _checks.integer("seed", seed)
        key = (-(-samples // 2), seed, self._device)
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._draws(*key[:2], matched=True)
        reader = Reader(self.model, self._mode.forward, self.likelihood.ignore_index)
        batches = batches_in(data, reader, layout=self._mode.layout)
        if self._summary.divisible and isinstance(batches, list):
            batches = [piece for batch in batches for piece in pieces(batch, _MOST_ROWS)]
        ticks = progress_bar(itertools.count(), "predicting", progress, total=_length(batches))
        forward = Linearised(reader, self.likelihood, self.names, self._latest[1], iter(ticks))
        return LabelledBatches(iter(batches), rows_of(data)), forward

    @property
    def _device(self) -> torch.device:
        return parameters_of(self.model)[next(iter(self._blocks[0].shapes))].device

    def _draws(self, count: int, seed: int, *, matched: bool) -> DrawnOffsets:
        self._blocks = [block.to(self._device) for block in self._blocks]
        return DrawnOffsets(self._blocks, self.prior_std, count, seed, matched=matched)

    def ensemble(
        self, n: int, *, seed: int | None = None, directory: StrPath | None = None
    ) -> Ensemble:
        """An `Ensemble` of independent draws of the weights, which runs the network itself.

        For a last linear layer it predicts the same distribution as `predictive`. For earlier
        layers it is usually far worse, since the draws reach beyond where the network is nearly
        linear.

        Args:
            n: The number of draws.
            seed: Fixes the draws, and leaves the global generator untouched.
            directory: An empty folder in which to keep the draws, so that they take no memory.
        """
        draws = self._draws(_checks.integer("n", n, 1), resolve_seed(seed), matched=False)
        options: dict[str, Any] = {"likelihood": self.likelihood, "forward": self._mode.forward}
        ensemble = Ensemble(self.model, directory=directory, store=self._summary.store, **options)
        if len(ensemble):
            raise FileExistsError(f"{directory} already holds samples; choose an empty directory")
        ensemble.layout = self._mode.layout
        mode, params, padded = self._mode[0], parameters_of(self.model), padding_rows(self.model)
        chosen = {params[name]: name for name in self.names}
        entries = self.model.state_dict(keep_vars=True)
        keys = {key: p for key, p in entries.items() if isinstance(p, nn.Parameter) and p in chosen}
        with borrow(self.model) as borrowed:
            for param in chosen:  # or else store="trainable" would leave a frozen one out
                param.requires_grad_()
            for offsets in draws.once():
                drawn = {key: mode[key] + offsets[chosen[p]].cpu() for key, p in keys.items()}
                for key, param in keys.items():
                    if param in padded:  # the network relies on this row, which has no gradient
                        drawn[key].select(*padded[param]).copy_(mode[key].select(*padded[param]))
                borrowed.load(mode | drawn)
                ensemble.add()
        return ensemble

    def save(self, path: StrPath) -> None:
        """Write the weights, the curvature and the likelihood to one safetensors file.

        Args:
            path: The file to write. An existing file is replaced only once the new one is whole.
        """
        _file.write(path, self._mode.state_dict(), self._blocks, self._summary)

    @classmethod
    def load(
        cls,
        path: StrPath,
        model: nn.Module,
        *,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
    ) -> Self:
        """Read a fit that `save` wrote.

        Args:
            path: The saved file.
            model: A model with the same architecture. If the fit had `store="trainable"`, the model
                must have the same frozen parameters too.
            likelihood: Your own likelihood, if the fit had one. A built-in likelihood comes from
                the file.
            forward: The fit's `forward` function, if it had one.
        """
        state, blocks, summary = _file.read(path)
        is_stored = (state.get("likelihood") or {}).get("name") is not None
        if is_stored and likelihood is not None:
            _check_same_kind(path, state["likelihood"]["name"], likelihood)
        mode = Ensemble(model, likelihood=None if is_stored else likelihood, forward=forward)
        mode.load_state_dict(state)
        if mode.likelihood is None:
            raise ValueError(f"{path} needs the likelihood that it was fitted with: give it again")
        params = parameters_of(mode.model)
        shapes = [pair for block in blocks for pair in block.shapes.items()]
        if len(mode) != 1 or any(getattr(params.get(n), "shape", None) != s for n, s in shapes):
            raise ValueError(f"{path} is damaged: its curvature does not match its weights")
        return cls(mode, blocks, summary)


def _check_same_kind(path: StrPath, stored: str, given: LikelihoodLike) -> None:
    if type(likelihoods.resolve(given)).__name__ != stored:
        raise ValueError(
            f"{path} was fitted with a {stored} likelihood, and its curvature holds for no other: "
            "leave likelihood out"
        )


def _length(batches: object) -> int | None:
    try:
        return len(batches) if isinstance(batches, Sized) else None
    except TypeError:  # a loader of a stream
        return None
