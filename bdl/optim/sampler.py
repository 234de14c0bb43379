"""What the samplers share: options, state, noise and the choice of path."""

import functools
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT
from torch.utils.hooks import RemovableHandle

from bdl._errors import DivergenceError
from bdl._seeds import derive_seed, resolve_seed
from bdl.optim import _generic, _layout, _names, _options, _state, _streams
from bdl.optim._batch import Batch
from bdl.optim._options import Group, Settings
from bdl.optim._probe import Probe, probe
from bdl.optim._rules import Coefficients, Rule


@functools.cache
def _fused_path() -> Any:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        return None
    from bdl.optim import _fused  # a GPU run never pays for importing numba

    return _fused


class Sampler(Optimizer):
    """Base class of the stochastic-gradient MCMC samplers.

    The loss is the mean negative log-likelihood of the batch. With U = num_data · loss - log prior,
    the chain targets exp(-U / temperature). Every sampler takes these options, and each may differ
    by parameter group:

    - `lr`: the step size, as in `torch.optim.SGD`.
    - `num_data`: the number of training examples. Required.
    - `temperature`: 1 samples the posterior, 0 optimises.
    - `prior_std` or `weight_decay`: a Gaussian prior; `weight_decay = 1 / (num_data · prior_std²)`.
    - `seed`: fixes the noise. `None` draws one from torch's global generator.
    - `fused`: use the compiled kernels for CPU tensors. Other devices never use them.
    """

    def __init__(self, params: ParamsT, *, seed: int | None, **options: Any) -> None:
        # All that a run needs lives in the groups, which survive every way of saving an optimizer.
        bookkeeping = {
            "sampler": self._kind(),
            "format_version": _state.FORMAT_VERSION,
            "num_steps": 0,
            "exploring": False,
            "seed": resolve_seed(seed),
            "seed_pending": seed is None,
        }
        self._names: dict[Tensor, str] = {}
        self._watchers: OrderedDict[int, Callable[[int], None]] = OrderedDict()
        super().__init__(params, options | bookkeeping)
        first = self.param_groups[0]
        first["seed"] = _streams.seed_for_pyro(first["seed"], first["params"])

    def _rule(self, group: Group) -> Rule:
        raise NotImplementedError

    def _coefficients(self, group: Group, now: Settings, last: Settings) -> Coefficients | None:
        """The rule's coefficients for a tensor last moved under `last`; `None` leaves it be."""
        raise NotImplementedError

    def _is_fused(self, group: Group, batch: Batch) -> bool:
        return group["fused"] and batch.on_cpu and _fused_path() is not None

    def _update(self, group: Group, now: Settings, batches: list[Batch]) -> None:
        """Move one group. Subclasses add their metric or thermostat around this."""
        for batch in batches:
            if self._is_fused(group, batch):
                self._diverged += _fused_path().apply(batch)
            else:
                _generic.apply(batch)
                if batch.on_cpu:  # elsewhere, looking would make the host wait for the device
                    pairs = zip(batch.params, batch.weights, strict=True)
                    self._diverged += [p for p, weight in pairs if not weight.isfinite().all()]

    @property
    def num_steps(self) -> int:
        """Steps taken. Steps that a `GradScaler` skipped do not count."""
        return self.param_groups[0]["num_steps"]

    @property
    def exploring(self) -> bool:
        """Whether a schedule has marked the current steps as unfit for sampling."""
        return any(group["exploring"] for group in self.param_groups)

    @property
    def adapts_until(self) -> int:
        """The step until which the sampler tunes itself, and so does not target the posterior."""
        return 0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, after calling `closure` if there is one, and return its loss.

        Raises `DivergenceError` if a CPU parameter stops being finite.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._advance()
        return loss

    @torch._disable_dynamo
    @torch.no_grad()
    def _advance(self) -> None:
        step = self.num_steps + 1
        # Everything is checked before anything moves, so a refused step changes nothing.
        settings = [_options.scheduled(group) for group in self.param_groups]
        self._check_gradients()
        for watcher in self._watchers.values():
            watcher(step)
        self._diverged: list[Tensor] = []
        first_stream = 0
        for group, now in zip(self.param_groups, settings, strict=True):
            if group["seed_pending"]:
                group["seed"] = _streams.seed_of_replicas(group["seed"], self._params())
                group["seed_pending"] = False
            batches = self._gather(group, now, derive_seed(group["seed"], step), first_stream)
            self._update(group, now, batches)
            for batch in batches:
                for param, weight in zip(batch.params, batch.weights, strict=True):
                    if weight is not param:
                        _layout.write_back(param, self.state[param], weight)
            group["num_steps"] = step
            first_stream += len(group["params"])
        if self._diverged:
            raise self._divergence(self._diverged[0], f"at step {step}")

    def attach(self, model: nn.Module) -> None:
        """Learn from `model` what its parameters are called and what its layers keep fixed.

        `Ensemble.follow`, `Thermometer` and the callbacks call this. Calling it again is harmless.
        """
        own = set(self._params())
        self._names |= {p: name for p, name in _names.names_in(model).items() if p in own}

    def watch(self, watcher: Callable[[int], None]) -> RemovableHandle:
        """Call `watcher(step)` in each step, once gradients are ready and before anything moves.

        Torch's step pre-hooks run before a closure, so they may see no gradient. `step` counts from
        1. Like hooks, watchers are left out of a pickle or a copy.
        """
        handle = RemovableHandle(self._watchers)
        self._watchers[handle.id] = watcher
        return handle

    def probes(self) -> Iterator[Probe]:
        """A `Probe` of each parameter that is about to move. Call it from a watcher."""
        for name, param, group in _names.labelled(self.param_groups, self._names):
            if param.grad is not None and param.requires_grad and _layout.local(param).numel():
                yield probe(name, param, group, self.state.get(param, {}))

    def distortions(self) -> dict[str, str]:
        """What the sampler has noticed that makes it target something other than the posterior.

        Each value is a sentence with the cause and the fix. A new finding also gives one warning.
        This may wait for the device.
        """
        return {}

    _watch, _probes = watch, probes

    def _check_gradients(self) -> None:
        for group in self.param_groups:
            for param in group["params"]:
                if (grad := param.grad) is None:
                    continue
                if grad.layout is not torch.strided:
                    raise ValueError(
                        f"{self._name(param)} has a sparse gradient, but a sampler moves every "
                        "weight at every step: build the layer with sparse=False"
                    )
                if param.dtype not in _layout.FULL_PRECISION:
                    _options.check_dtype(self._name(param), param)

    def _gather(self, group: Group, now: Settings, key: int, first_stream: int) -> list[Batch]:
        rule = self._rule(group)
        batches: dict[tuple[Any, ...], Batch | None] = {}
        for stream, param in enumerate(group["params"], first_stream):
            if (grad := param.grad) is None or not param.requires_grad:
                continue
            state = self.state[param]
            if not state:
                state.update(step=0, last_lr=0.0, last_momentum=0.0, last_tau=0.0)
                self._init_state(group, param, state)
            weight = _layout.working_weight(param, state)
            last = state["last_lr"], state["last_momentum"], state["last_tau"]
            kind = weight.get_device(), weight.dtype, last
            if kind not in batches:
                k = self._coefficients(group, now, Settings(*last))
                if k is not None:
                    k = k._replace(weight_decay=_options.weight_decay(group), tau=now.tau)
                batches[kind] = None if k is None else Batch(rule, k, key)
            if (batch := batches[kind]) is None:
                continue
            state["step"] += 1
            state["last_lr"], state["last_momentum"], state["last_tau"] = now
            if weight.numel() == 0:
                continue
            if weight is not param:
                stream |= _layout.shard_index(param) << 32
                grad = _layout.local(grad)
            batch.params.append(param)
            batch.streams.append(stream)
            batch.weights.append(weight)
            batch.grads.append(_layout.matching(grad, weight))
            if rule.momentum:
                batch.momenta.append(_layout.state_buffer(state, "momentum_buffer", param, weight))
        return [batch for batch in batches.values() if batch is not None and batch.weights]

    def _init_state(self, group: Group, param: Tensor, state: dict[str, Any]) -> None:
        # torch.distributed.checkpoint learns which entries to load from one step at lr = 0.
        if self._rule(group).momentum:
            state["momentum_buffer"] = torch.zeros_like(param, dtype=_layout.state_dtype(param))

    def check_finite(self) -> None:
        """Raise `DivergenceError` if a parameter is not finite.

        `step` does this for CPU tensors. On other devices it would wait for the device, so there it
        happens when an `Ensemble` takes a sample, or when you call this.
        """
        for param in self._params():
            if param in self.state and not _layout.local(param.detach()).isfinite().all():
                raise self._divergence(param, f"by step {self.num_steps}")

    def _divergence(self, param: Tensor, when: str) -> DivergenceError:
        group = next(g for g in self.param_groups if any(p is param for p in g["params"]))
        inputs = "data and loss are finite"
        if group.get("metric") is not None:
            inputs += " and that the metric is positive"
        return DivergenceError(
            f"the chain diverged {when}: {self._name(param)} is no longer finite. "
            f"Use a smaller lr (it was {group['lr']:g}), and check that the {inputs}."
        )

    def _adapts_until(self) -> int:
        return self.adapts_until

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _learn_names(self, named: Iterable[tuple[str, Tensor]]) -> None:
        self._names.update((param, name) for name, param in named)

    def _label(self, param: Tensor) -> str:
        labelled = _names.labelled(self.param_groups, self._names)
        return next(name for name, other, _ in labelled if other is param)

    def _name(self, param: Tensor) -> str:
        if (label := self._label(param)).startswith("parameter "):
            return f"{label} (shape {list(param.shape)})"
        return f"parameter {label!r}"

    def _kind(self) -> str:
        """The name of the built-in sampler that this is, or derives from."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("bdl."))

    def _check_group(self, group: Group) -> None:
        if len(set(group["params"])) < len(group["params"]):
            raise ValueError("a parameter is listed twice, and would get twice the noise")
        for param in group["params"]:
            if param.requires_grad or param.is_complex():
                _options.check_dtype(self._name(param), param)
        _options.warn_if_rounded(group)

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            seed_pending = self.defaults["seed_pending"] and param_group.get("seed") is None
            if param_group.get("seed") is None:
                param_group.pop("seed", None)
            param_group.update(_options.with_defaults(param_group, self.defaults))
            param_group["seed_pending"] = seed_pending
            param_group["num_steps"] = self.num_steps if self.param_groups else 0
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The sampler's state. It opens with `torch.load(..., weights_only=True)`."""
        saved = super().state_dict()
        return saved | {
            "state": {index: dict(state) for index, state in saved["state"].items()},
            "param_groups": [_state.pack_group(group) for group in saved["param_groups"]],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue the saved chain bit for bit. A state that does not fit changes nothing."""
        saved_groups = state_dict["param_groups"]
        saved_sizes = [len(group["params"]) for group in saved_groups]
        sizes = [len(group["params"]) for group in self.param_groups]
        if saved_sizes != sizes:
            raise ValueError(
                f"the saved groups hold {saved_sizes} parameters and this sampler's hold {sizes}: "
                "this state belongs to another model"
            )
        groups = list(map(_state.unpack_group, saved_groups, self.param_groups))
        indices = (index for group in saved_groups for index in group["params"])
        states = {
            param: _state.unpack_state(state_dict["state"][index], param, self._name(param))
            for index, param in zip(indices, self._params(), strict=True)
            if index in state_dict["state"]
        }
        metrics = [group.pop("metric", None) for group in groups]
        super().load_state_dict({"state": {}, "param_groups": groups})
        self.state.update(states)
        if "metric" in self.defaults:  # kept out of torch's deep copy of the groups
            for group, metric in zip(self.param_groups, metrics, strict=True):
                group["metric"] = metric
        # A group added later must get the seed that the unbroken run would give it.
        self.defaults["seed"] = self.param_groups[0]["seed"]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_names": self._names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)
        self.__dict__.setdefault("_names", {})
        self.__dict__.setdefault("_watchers", OrderedDict())
        for group in self.param_groups:
            _state.check_version(group)
