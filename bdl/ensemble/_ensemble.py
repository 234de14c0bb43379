"""The `Ensemble` class."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch.distributed as dist
from torch import nn
from torch.utils.hooks import RemovableHandle

from bdl import _checks, _files, likelihoods
from bdl._batches import Forward, check_forward
from bdl._collectives import from_all_ranks
from bdl._files import StrPath
from bdl._optimizers import unwrap_optimizer
from bdl._outputs import LikelihoodLike
from bdl._verdict import Verdict
from bdl.ensemble import _archive, _following
from bdl.ensemble._network import Network
from bdl.ensemble._predicting import Predicting
from bdl.ensemble._recorder import Recorder
from bdl.ensemble._runner import Runner
from bdl.ensemble._sample import Entry
from bdl.ensemble._settings import Settings
from bdl.ensemble._snapshot import Base
from bdl.ensemble._store import Store, base_of, saved_samples
from bdl.likelihoods import Likelihood


def _renumbered(parts: Iterable[Iterable[Entry]]) -> Iterator[Entry]:
    """The entries of several ensembles, with no chain number used by two of them."""
    unused = 0
    for entries in parts:
        first = unused
        for snapshot, chain, step in entries:
            unused = max(unused, first + chain + 1)
            yield snapshot, first + chain, step


class Ensemble(Predicting):
    """Samples of a model's weights, which predict together.

    A sample is a snapshot of the model's whole state, buffers included. `follow` takes samples
    while a sampler runs, and `add` takes one now. The first sample is kept whole, and each later
    one keeps only the tensors that differ from it.

    `len(ensemble)` is the number of samples, and `ensemble[i]` is one of them as a state dict.

    Args:
        model: Any module. Predictions run it in eval mode, and leave it as it was.
        max_samples: The most samples to keep. An ensemble that would exceed this drops every second
            sample, and takes half as many from then on. So it always spans the whole run evenly.
        directory: A folder in which each sample is kept as a file, and not in CPU memory. A folder
            that already holds samples is reopened.
        likelihood: What the outputs mean: a name or an object from `bdl.likelihoods`, or a function
            from the output to a distribution. Without one, `predictive` assumes `"categorical"`.
        forward: A function `(model, batch)` that returns `(output, targets)`, for batches that bdl
            cannot read by itself.
        store: `"all"` keeps one copy of the frozen parameters. `"trainable"` keeps only a
            fingerprint of them, and refuses a model whose own differ.
        writes: Whether this process writes to `directory`. By default every process does, except
            that rank 0 writes for all the ranks of a DDP or FSDP model.

    Attributes:
        layout: The columns and levels of the data frames that `bdl.sample` was given, or `None`.
            New data frames are read by it, and it is saved with the samples.

    Example:
        ```python
        import torch
        import bdl

        x = torch.randn(200, 4)
        y = (x[:, 0] > 0).long()
        model = torch.nn.Linear(4, 2)
        sampler = bdl.optim.SGHMC(model.parameters(), lr=0.02, num_data=200, prior_std=1.0)

        ensemble = bdl.Ensemble(model, likelihood="categorical")
        ensemble.follow(sampler, burn_in=100, thin=10)
        for step in range(200):
            sampler.zero_grad()
            torch.nn.functional.cross_entropy(model(x), y).backward()
            sampler.step()

        assert len(ensemble) == 10
        assert ensemble.predictive(x).probs.shape == (200, 2)
        ```
    """

    # Defaults for ensembles that were pickled before these existed.
    _kept = "all"
    _padding: _following.PaddingRows | None = None
    _distortions: Mapping[str, str] = {}
    _report: _archive.Report | None = None

    def __init__(
        self,
        model: nn.Module,
        max_samples: int | None = None,
        directory: StrPath | None = None,
        *,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
        store: str = "all",
        writes: bool | None = None,
    ) -> None:
        self._network = Network(model)
        if likelihood is not None:
            self._likelihood = likelihoods.resolve(likelihood)
            self._network.include(self._likelihood)
        check_forward(forward)
        self._forward, self._kept = forward, _checks.choice("store", store, ("all", "trainable"))
        if writes is None:
            is_replica = isinstance(model, nn.parallel.DistributedDataParallel)
            writes = not (is_replica or self._network.is_sharded) or dist.get_rank() == 0
        folder = None if directory is None else Path(directory).expanduser().resolve()
        self._store = Store(_checks.optional_count("max_samples", max_samples), folder, writes)
        self._adopt(self._store.found_settings, str(folder))
        self._padding = _following.PaddingRows(self.model)
        self._start()
        self._check_bases(self._store.bases(), str(folder))

    def _settings(self) -> dict[str, Any]:
        """What must travel with the samples, wherever they are stored."""
        return {
            "likelihood": _archive.describe(self._likelihood, self.model),
            "own_forward": self._forward is not None,
            "distortions": self.distortions,
            **_archive.describe_report(self._report),
            **({} if self.layout is None else {"layout": self.layout.describe()}),
        }

    def _adopt(self, settings: Mapping[str, Any], source: str) -> None:
        """Take from stored settings whatever this ensemble was not given."""
        if self._likelihood is None:
            self._likelihood = _archive.likelihood_of(settings, self.model, source)
            self._network.include(self._likelihood)
        if self._forward is None and settings.get("own_forward"):
            _archive.warn_of_missing(source, "forward")
        self._distortions = dict(settings.get("distortions", {}))
        self._report = _archive.report_of(settings, source)
        self.layout = _archive.layout_of(settings, source) or self.layout

    def _start(self) -> None:
        """Make the parts that a copy does without: they belong to the live model and sampler."""
        self._hook: RemovableHandle | None = None
        self._recorder = Recorder(self._network, keep_frozen=self._kept == "all")
        self._runner = Runner(self._network, self._store)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hook": None, "_recorder": None, "_runner": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def __len__(self) -> int:
        return len(self._store.samples)

    def __getitem__(self, index: int) -> dict[str, Any]:
        """A copy of one sample, ready for `model.load_state_dict`."""
        snapshot = self._store.read(self._store.samples[_checks.integer("the index", index)])
        self._runner.check_frozen(snapshot.base)
        return self._network.state_dict(snapshot)

    def __repr__(self) -> str:
        return f"Ensemble({type(self.model).__name__}, {len(self)} samples)"

    @property
    def model(self) -> nn.Module:
        """The model, without the wrappers of DDP and `torch.compile`."""
        return self._network.module

    @property
    def likelihood(self) -> Likelihood | None:
        """The likelihood, or `None` if none was given."""
        return self._likelihood

    @property
    def forward(self) -> Forward | None:
        """The function that runs the model on a batch, or `None` if none was given."""
        return self._forward

    @property
    def steps(self) -> list[int | None]:
        """The sampler step after which each sample was taken; `None` where `add` took it."""
        return [sample.step for sample in self._store.samples]

    @property
    def chains(self) -> list[int]:
        """The chain, counted from 0, that each sample came from."""
        return [sample.chain for sample in self._store.samples]

    @property
    def distortions(self) -> dict[str, str]:
        """What `Sampler.distortions` said while the samples were taken, for `check_chain`."""
        return dict(self._distortions)

    @property
    def verdict(self) -> Verdict | None:
        """The verdict of `bdl.sample` on these samples, or `None` if they were made another way."""
        return self._report and self._report.verdict

    @property
    def settings(self) -> Settings | None:
        """All that `bdl.sample` chose, or `None` if the samples were made another way."""
        return self._report and self._report.settings

    def set_report(self, verdict: Verdict, settings: Mapping[str, Any]) -> None:
        """Set `verdict` and `settings`. `save` keeps them, and adding a sample discards them.

        Args:
            verdict: The judgement of the samples that the ensemble holds now.
            settings: How those samples were made, as plain values that JSON can hold.
        """
        self._report = _archive.Report(verdict, Settings(settings))

    def add(self, *, chain: int | None = None, step: int | None = None) -> None:
        """Take a sample of the model as it is now.

        If the weights are not finite, it raises `DivergenceError` and adds nothing.

        Args:
            chain: The number of the chain that the sample belongs to. By default it continues the
                latest chain, unless `step` is no later than that chain's last.
            step: The step at which the sample was taken, which `steps` reports.

        Example:
            ```python
            import torch
            import bdl

            model = torch.nn.Linear(4, 2)
            ensemble = bdl.Ensemble(model)
            for member in range(3):
                model.reset_parameters()  # a deep ensemble would train each member here
                ensemble.add(chain=member)
            assert ensemble.chains == [0, 1, 2]
            ```
        """
        chain = None if chain is None else _checks.integer("chain", chain, 0)
        step = None if step is None else _checks.integer("step", step, 0)
        if is_stranger := self._store.reopened:
            warnings.warn(
                f"{self._store.directory} already holds {len(self)} samples, and new ones join "
                "them as another chain. Choose an empty directory for a new run, or call "
                "load_state_dict to continue the old one.",
                stacklevel=2,
            )
        if self._padding is not None:
            self._padding.check()
        if chain is None:
            chain = self._store.next_chain(step, None, is_stranger)
        self._add(chain, step, None)

    def _add(self, chain: int, step: int | None, seed: int | None) -> None:
        self._runner.release()
        when = "before this sample" if step is None else f"by step {step}"
        snapshot = self._recorder.take(self._store.latest_base(), when)
        self._report = None
        self._store.offer(snapshot, chain, step, seed, self._settings)

    def follow(self, sampler: Any, burn_in: int = 0, thin: int = 1) -> RemovableHandle:
        """Add a sample after the sampler's steps `burn_in + thin`, `burn_in + 2 * thin`, and so on.

        A sampler with `lr="auto"` uses the burn-in to tune its step size. No sample is taken while
        it does so, or while a cyclical schedule explores. Following stops when you call `remove()`
        on the handle that is returned, or call `follow` again.

        Args:
            sampler: A sampler from `bdl.optim` that moves this model. It may be inside the wrapper
                of a framework such as Lightning or accelerate.
            burn_in: The number of first steps that give no sample.
            thin: The number of steps from one sample to the next.
        """
        burn_in, thin = _checks.integer("burn_in", burn_in, 0), _checks.integer("thin", thin, 1)
        sampler = unwrap_optimizer(sampler)
        _following.check_sampler(sampler, self.model, self._likelihood)
        _following.check_same_run(sampler, self._store)
        last_passed_over = _following.fit_burn_in(sampler, burn_in, thin)
        for part in self._network.parts().values():
            sampler.attach(part)
        if self._forward is not None or self._likelihood is not None:
            _following.warn_of_unstored(sampler, self._network.parts().values())

        def collect(*_: Any) -> None:
            step = sampler.num_steps
            if step > last_passed_over and (step - burn_in) % thin == 0 and not sampler.exploring:
                # Asking may wait for the device, as the snapshot will anyway.
                self._distortions = {**sampler.distortions(), **self._distortions}
                seed = _following.seed_of(sampler)
                self._add(self._store.next_chain(step, seed, False), step, seed)

        if self._hook is not None:
            self._hook.remove()
        self._hook = handle = sampler.register_step_post_hook(collect)
        return handle

    def save(self, path: StrPath) -> None:
        """Write all samples and the likelihood's settings to one safetensors file.

        Args:
            path: The file to write. An existing file is replaced only once the new one is whole.
        """
        self._recorder.audit()
        _archive.write(path, self._store.entries(), self._settings() | {"store": self._kept})

    def _check_bases(self, bases: Iterable[Base], source: str) -> None:
        for base in bases:
            self._network.check_fits(base, source)
            self._runner.check_frozen(base)

    def _fill(
        self, entries: Iterable[Entry], distortions: Iterable[Mapping[str, str]], source: str
    ) -> Self:
        self._distortions = {key: text for found in distortions for key, text in found.items()}
        in_memory = self._store.directory is None  # then it lets go of any file
        # A directory's store keeps the base too, which must not lock the file that it came from.
        copies_base = in_memory or _files.OPEN_FILES_ARE_LOCKED
        given = own = None
        for snapshot, chain, step in entries:
            tensors = snapshot.changed_tensors()
            if own is None or snapshot.base is not given:
                self._check_bases([given := snapshot.base], source)
                own, tensors = given.sharing_with(own, copy=copies_base), snapshot.tensors()
            for name in self._network.unusable(tensors):
                raise ValueError(f"{source} is damaged: a sample's {name!r} is not finite")
            packed = {key: v.clone() if in_memory else v for key, v in snapshot.packed.items()}
            self._store.offer(
                replace(snapshot, base=own, packed=packed), chain, step, None, self._settings
            )
        return self

    @classmethod
    def _empty(cls, model: nn.Module, directory: StrPath | None, **options: Any) -> Self:
        # A subclass may know none of the options, so it gets only those that say something.
        stated = {name: value for name, value in options.items() if value not in (None, "all")}
        ensemble = cls(model, directory=directory, **stated)
        if len(ensemble):
            raise FileExistsError(f"{directory} already holds samples; choose an empty directory")
        return ensemble

    def _options(self) -> dict[str, Any]:
        return {"likelihood": self._likelihood, "forward": self._forward, "store": self._kept}

    @classmethod
    def load(
        cls,
        path: StrPath,
        model: nn.Module,
        *,
        directory: StrPath | None = None,
        likelihood: LikelihoodLike | None = None,
        forward: Forward | None = None,
    ) -> Self:
        """Read an ensemble that `save` wrote.

        Args:
            path: The saved file.
            model: A model with the same architecture. If the ensemble had `store="trainable"`, the
                model must have the same frozen parameters too.
            directory: An empty folder in which to keep the samples, so that they take no memory.
            likelihood: Your own likelihood, if the ensemble had one. A built-in likelihood comes
                from the file.
            forward: The ensemble's `forward` function, if it had one.

        Example:
            ```python
            import torch
            import bdl

            ensemble = bdl.Ensemble(torch.nn.Linear(4, 2))
            ensemble.add()
            ensemble.save("ensemble.safetensors")

            loaded = bdl.Ensemble.load("ensemble.safetensors", torch.nn.Linear(4, 2))
            assert torch.equal(loaded[0]["weight"], ensemble[0]["weight"])
            ```
        """
        entries, settings = _archive.read(path)
        kept = settings.get("store")
        loaded = cls._empty(model, directory, likelihood=likelihood, forward=forward, store=kept)
        loaded._adopt(settings, str(path))
        return loaded._fill(entries, [loaded.distortions], str(path))

    @classmethod
    def merge(cls, ensembles: Sequence["Ensemble"], *, directory: StrPath | None = None) -> Self:
        """One ensemble with the samples of several, whose chains get different numbers.

        Args:
            ensembles: Ensembles with the same architecture and likelihood. The result has the first
                one's model, likelihood and `forward`.
            directory: An empty folder in which to keep the samples, so that they take no memory.
        """
        if not ensembles:
            raise ValueError("merge needs at least one ensemble")
        _archive.check_same_likelihood([(e.likelihood, e.model) for e in ensembles])
        entries = _renumbered(ensemble._store.entries() for ensemble in ensembles)
        merged = cls._empty(ensembles[0].model, directory, **ensembles[0]._options())
        merged.layout = _archive.shared_layout([ensemble.layout for ensemble in ensembles])
        return merged._fill(entries, [e.distortions for e in ensembles], "one of the ensembles")

    def gather(self) -> Self:
        """Merge the ensembles of all `torch.distributed` ranks, each an independent chain.

        Every rank must call it, and every rank gets all the samples, in CPU memory. Under NCCL
        they pass through the GPU in pieces of 64 MiB.
        """
        own = list(self._store.entries()), self.distortions
        ranks = from_all_ranks(own, (param.device for param in self.model.parameters()))
        entries, distortions = zip(*ranks, strict=True)
        merged = self._empty(self.model, None, **self._options())
        merged.layout = self.layout
        return merged._fill(_renumbered(entries), distortions, "another rank")

    def state_dict(self) -> dict[str, Any]:
        """The ensemble's state, for a checkpoint that `torch.load` reads with `weights_only`.

        Samples in memory are a part of the state. Those in a directory are only referred to.
        """
        return self._store.state_dict() | self._settings()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go back to a saved state.

        If `directory` holds samples that came after it, they are deleted when the next one is
        added.

        Args:
            state: What `state_dict` returned.
        """
        samples, stride = saved_samples(state)
        before = self._likelihood, self._distortions, self._report, self.layout
        try:
            self._adopt(state, "the saved ensemble")
            if samples:  # frozen weights may be loaded after this, so they are checked at first use
                self._network.check_fits(base_of(samples[0]), "the saved ensemble")
            self._store.restore(samples, stride, state, self._settings)
        except Exception:
            self._likelihood, self._distortions, self._report, self.layout = before
            self._network.include(self._likelihood)
            raise
        self._runner = Runner(self._network, self._store)
