"""What the samplers share: options, state, noise and the order of a step."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT
from torch.utils.hooks import RemovableHandle

from bdl import _checks, _padding
from bdl._seeds import derive_seed, resolve_seed
from bdl.optim import (
    _backends,
    _fixed,
    _layout,
    _names,
    _options,
    _prior,
    _scales,
    _state,
    _streams,
    _tuning,
    _validation,
)
from bdl.optim._bundle import Bundle, Move
from bdl.optim._distortions import Distortions
from bdl.optim._gathering import Conditions, Plan, is_moving
from bdl.optim._options import Group, Settings
from bdl.optim._probe import Probe, probe
from bdl.optim._replicas import SeedAgreement
from bdl.optim._rules import Coefficients, Rule
from bdl.optim._scheduling import ScheduleRecord


class Sampler(Optimizer):
    """The base class of the stochastic-gradient MCMC samplers, such as `SGHMC`.

    A sampler takes an optimizer's place in a training loop. The loss must be the mean negative
    log-likelihood of the batch. With U = num_data · loss - log prior, the chain then samples a
    density proportional to exp(-U / temperature).

    Every sampler takes the following options, and each may differ between parameter groups.

    - `lr` is the step size, as in `torch.optim.SGD`. With `"auto"`, the sampler sets a step for
      each tensor during burn-in. The group's `lr` then becomes a factor on those steps, which
      starts at 1.
    - `tune_steps` is the number of steps that `lr="auto"` tunes for, at least 200. By default it is
      the `burn_in` of the ensemble that follows the sampler, or else 1,000.
    - `num_data` is required. It is the number of terms that the loss would average over the whole
      training set. With one term for each example, that is the number of examples. Torch's and
      Hugging Face's losses also average over tokens, pixels or labels, and then you must count all
      of those. Alternatively, use `likelihood.loss` from `bdl.likelihoods`, which sums within an
      example and averages over examples.
    - `temperature` is 1 to sample the posterior, and 0 to optimise.
    - `prior_std` and `weight_decay` are two ways to give a Gaussian prior, related by
      `weight_decay = 1 / (num_data · prior_std²)`. With neither, the prior is flat. A group's own
      prior, in either form, replaces the constructor's.
    - `prior_mean="initial"` centres that prior on the weights that the chain starts from, and not
      on zero. Each tensor is copied when it first moves, and the copy is saved with the state.
    - `fused=True` uses the compiled kernels, which are numba's on the CPU and Triton's on CUDA, and
      falls back to torch's operations where they cannot run. `False` always uses those operations,
      and `"cpu"` uses them on every GPU. `"triton"` raises an error where Triton's kernel cannot
      run.

    Args:
        params: The parameters to sample, or groups of them, as for any optimizer.
        seed: Fixes the noise. With `None`, a seed is drawn from torch's global generator.
        **options: The options above, and those of the subclass.
    """

    _agreement: SeedAgreement | None = None
    _is_built = False

    def __init__(self, params: ParamsT, *, seed: int | None, **options: Any) -> None:
        # What fixes the chain lives in the groups, which survive every way of saving an optimizer.
        bookkeeping = {
            "sampler": self._kind(),
            "format_version": _state.FORMAT_VERSION,
            "num_steps": 0,
            "exploring": False,
            "seed": resolve_seed(seed),
            "seed_pending": seed is None,
        }
        options["prior_mean"] = _checks.prior_mean("prior_mean", options.get("prior_mean"))
        for name in ("tune_steps", "prior_mean"):
            if options.get(name) is None:
                options.pop(name, None)  # a distributed checkpoint must have every key
        self._set_up()
        super().__init__(params, _options.with_numeric_lr(options) | bookkeeping)
        _prior.check_has_spread(self.param_groups)
        first = self.param_groups[0]
        first["seed"] = _streams.seed_for_pyro(first["seed"], first["params"])
        self._distortions.note_priors(self.param_groups, self.defaults)
        self._agreement = SeedAgreement(self._params()) if seed is None else None
        self._is_built = True

    def _set_up(self) -> None:
        self._names: dict[Tensor, str] = {}
        self._fixed_rows: dict[Tensor, _padding.Row] = {}
        self._plans: dict[int, Plan] = {}  # by the group's number
        self._schedules = ScheduleRecord()
        self._distortions = Distortions()
        self._watchers: OrderedDict[int, Callable[[int], None]] = OrderedDict()

    def _rule(self, group: Group) -> Rule:
        raise NotImplementedError

    def _coefficients(self, group: Group, now: Settings, last: Settings) -> Coefficients | None:
        """The rule's coefficients for a tensor last moved under `last`; `None` leaves it be."""
        raise NotImplementedError

    def _bundle_buffers(self, group: Group, rule: Rule) -> dict[str, str]:
        """Which lists of a bundle are filled from the state, and with which of its entries."""
        momenta = {"momenta": "momentum_buffer"} if rule.momentum else {}
        return momenta | ({"prior_means": "prior_mean"} if rule.centred else {})

    def _prepare(self, group: Group, bundle: Bundle) -> None:
        """Add to a gathered bundle what its rule needs besides, such as a metric."""

    def _update(self, group: Group, now: Settings, bundles: list[Bundle]) -> None:
        """Apply the rule to one group. A subclass may add its thermostat around this."""
        for bundle in bundles:
            if not self._fixed_rows:
                self._diverged += bundle.backend.apply(bundle)
                continue
            with _fixed.holding(bundle, self._fixed_rows):
                self._diverged += bundle.backend.apply(bundle)

    @property
    def num_steps(self) -> int:
        """The number of steps taken. Steps that a `GradScaler` skipped do not count."""
        return self.param_groups[0]["num_steps"]

    @property
    def exploring(self) -> bool:
        """Whether the tuning or a schedule makes the current steps unfit to be samples."""
        return self.tuning or any(group["exploring"] for group in self.param_groups)

    @property
    def tuning(self) -> bool:
        """Whether `lr="auto"` has yet to fix its steps."""
        return self.num_steps < _tuning.end(self.param_groups)

    @property
    def adapts_until(self) -> int:
        """The last step at which the sampler tunes itself. Only later steps can be samples."""
        return _tuning.end(self.param_groups)

    def tune_during(self, burn_in: int) -> int:
        """Let `lr="auto"` tune during the burn-in, and return the last step that is not a sample.

        `Ensemble.follow` and the callbacks call this for you. The tuning keeps its length if
        `tune_steps` was given, if it is over, or if `burn_in` leaves it fewer than 200 more steps.

        Args:
            burn_in: The number of steps, from the start of the chain, that are not kept.
        """
        _tuning.fit_into(self.param_groups, _checks.integer("burn_in", burn_in, 0))
        return max(burn_in, _tuning.end(self.param_groups))

    def step_sizes(self) -> dict[str, float]:
        """The step size of each parameter, by name, in the units of a numeric `lr`.

        It includes the factor of any schedule. With `lr="auto"`, it is 0 until the parameter has
        moved. This call may wait for the device.
        """
        return {
            name: _tuning.step_size(group, self.state.get(param, {}))
            for name, param, group in _names.labelled(self.param_groups, self._names)
            if param.requires_grad
        }

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the loss of `closure` if there is one.

        It raises `DivergenceError` if a parameter on the CPU stops being finite.

        Args:
            closure: A function that computes the gradients and returns the loss. It is called
                before the step.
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
        _backends.refuse_capture()
        step = self.num_steps + 1
        self._schedules.end_lapsed_exploration(self.param_groups, step)
        # Everything is checked before anything moves, so a refused step changes nothing.
        settings = [_tuning.settings(group) for group in self.param_groups]
        absent = _validation.check_gradients(self.param_groups, self.state, self._name)
        self._distortions.note_options(self.param_groups, self.defaults)
        if any(now.tau for now in settings):
            self._distortions.note_step(self.param_groups, absent, self._name)
        for watcher in list(self._watchers.values()):  # one may remove itself
            watcher(step)
        if any(group["seed_pending"] for group in self.param_groups):
            self._agreement = self._agreement or SeedAgreement(self._params())
            if self._agreement.settle(self.param_groups, self.defaults):
                self._agreement = None
        self._move(settings, step)
        if self._diverged:
            raise self._divergence(self._diverged[0], f"at step {step}")

    def _move(self, settings: list[Settings], step: int) -> None:
        """Gather every group, reduce, turn the sums into coefficients, and apply the rule."""
        self._diverged: list[Tensor] = []
        try:
            plans = self._gather(settings)
            moves = [
                Move(group, now, self._begin(group, now, plan, derive_seed(group["seed"], step)))
                for group, now, plan in zip(self.param_groups, settings, plans, strict=True)
            ]
            if tuned := [move for move in moves if _options.is_auto(move.group)]:
                _scales.set_scales(tuned, self.state, step)
            for (group, now, bundles), plan in zip(moves, plans, strict=True):
                self._update(group, now, bundles)
                for bundle in bundles:
                    plan.write_back(bundle)
                group["num_steps"] = step
        except BaseException:
            self._plans.clear()  # a back end's table may be half written
            raise
        finally:
            for plan in self._plans.values():
                plan.release()

    def _gather(self, settings: list[Settings]) -> list[Plan]:
        """A plan for each group, with this step's tensors in its bundles."""
        first_stream, stale = self._first_stream, {}
        for number, group in enumerate(self.param_groups):
            plan, conditions = self._plans.get(number), self._conditions(group, first_stream)
            if plan is None or not plan.refill(group["params"], self.state, conditions):
                stale[number] = first_stream
            first_stream += len(group["params"])
        if stale:
            _state.note_devices(self.param_groups, self.state)
            self._distortions.note_memory(self._params(), self._name)
        for number, first_stream in stale.items():
            self._plans[number] = self._plan(number, first_stream, settings[number].lr)
        return [self._plans[number] for number in range(len(settings))]

    def _plan(self, number: int, first_stream: int, lr: float) -> Plan:
        group = self.param_groups[number]
        state_of = functools.partial(self._state_of, group)
        plan = Plan(group["params"], state_of, self._conditions(group, first_stream), lr)
        for lot in plan.lots:
            if lot.bundle.params:
                _backends.assign(group, lot.bundle)
        return plan

    def _conditions(self, group: Group, first_stream: int) -> Conditions:
        rule = self._rule(group)
        if _options.is_auto(group):
            rule = rule._replace(scaled=True)
        if _options.is_centred(group):
            rule = rule._replace(centred=True)
            _state.set_version(group)  # the option may have been written into the group later
        buffers = self._bundle_buffers(group, rule)
        return Conditions(rule, buffers, first_stream, group["fused"], group["format_version"])

    def _state_of(self, group: Group, param: Tensor) -> dict[str, Any]:
        state = self.state[param]
        if not state:
            state.update(step=0, last_lr=0.0, last_momentum=0.0, last_tau=0.0)
            self._init_state(group, param, state)
        return state

    def _begin(self, group: Group, now: Settings, plan: Plan, key: int) -> list[Bundle]:
        """Count the step, and return the bundles that move in it, ready for their back ends."""
        bundles = []
        for lot in plan.lots:
            if (k := self._coefficients(group, now, lot.last)) is None:
                continue
            lot.count_step(now)
            if (bundle := lot.bundle).weights:
                weight_decay = _options.weight_decay(group)
                bundle.coefficients = k._replace(weight_decay=weight_decay, tau=now.tau)
                bundle.key = key
                self._prepare(group, bundle)
                bundles.append(bundle)
        return bundles

    @functools.cached_property
    def _first_stream(self) -> int:
        return _streams.zero_redundancy_rank(self) << 32

    def attach(self, model: nn.Module) -> None:
        """Tell the sampler what the parameters are called, and which of their rows are padding.

        From then on, the padding rows of the model's embeddings stay where they are.
        `Ensemble.follow`, `Thermometer` and the callbacks call this for you, and calling it again
        is harmless.

        Args:
            model: The module that holds the sampler's parameters.
        """
        names = _names.names_in(model)
        self._names |= names
        others = {param: row for param, row in self._fixed_rows.items() if param not in names}
        self._fixed_rows = others | _padding.padding_rows(model)
        self._distortions.note_layers(model, self.param_groups)

    def watch(self, watcher: Callable[[int], None]) -> RemovableHandle:
        """Call a function in each step, once the gradients are ready and before anything moves.

        Torch's own step pre-hooks run before a closure does, so they may see no gradient. Like
        hooks, watchers are left out of a pickle or a copy. To stop watching, call `remove()` on the
        returned handle, or use the handle in a `with` statement.

        Args:
            watcher: A function of the step's number, which counts from 1.

        Example:
            ```python
            import torch
            import bdl

            model = torch.nn.Linear(3, 1)
            sampler = bdl.optim.SGLD(model.named_parameters(), lr=0.01, num_data=100)
            norms = {}


            def record(step):
                norms[step] = {probe.name: probe.gradient.norm() for probe in sampler.probes()}


            with sampler.watch(record):
                model(torch.randn(5, 3)).square().mean().backward()
                sampler.step()
            assert list(norms[1]) == ["weight", "bias"]
            ```
        """
        handle = RemovableHandle(self._watchers)
        self._watchers[handle.id] = watcher
        return handle

    def probes(self) -> Iterator[Probe]:
        """A `Probe` of each parameter that is about to move. Call it from a watcher."""
        for name, param, group in _names.labelled(self.param_groups, self._names):
            if is_moving(param):
                state, fixed = self.state.get(param, {}), self._fixed_rows.get(param)
                if len((found := probe(name, param, group, state, fixed)).weight):
                    yield found

    def distortions(self) -> dict[str, str]:
        """What the sampler has noticed that makes it sample something other than the posterior.

        Each key names a finding, such as `"clipped"`, and its value gives the cause and the fix. A
        new finding also gives one warning. This call may wait for the device.
        """
        outgrown = _tuning.findings(self.param_groups, self.state, self._name)
        return self._distortions.current(self.param_groups, self.defaults, outgrown)

    def backends(self) -> dict[str, str]:
        """The back end that updated each parameter in the last step, by the parameter's name.

        `"numba"` is the CPU kernel, `"triton"` the CUDA kernel, and `"generic"` torch's operations.
        """
        bundles = (lot.bundle for plan in self._plans.values() for lot in plan.lots)
        used = {param: bundle.backend for bundle in bundles for param in bundle.params}
        labelled = _names.labelled(self.param_groups, self._names)
        return {name: _backends.name(used[param]) for name, param, _ in labelled if param in used}

    def _init_state(self, group: Group, param: Tensor, state: dict[str, Any]) -> None:
        # torch.distributed.checkpoint learns which entries to load from one step at lr = 0.
        if self._rule(group).momentum:
            state["momentum_buffer"] = torch.zeros_like(param, dtype=_layout.state_dtype(param))
        if _options.is_auto(group):
            state.update(_tuning.initial_state(param))

    def check_finite(self) -> None:
        """Raise `DivergenceError` if a parameter is not finite.

        `step` does this for CPU tensors. On other devices it would wait for the device, so there it
        happens when an `Ensemble` takes a sample, or when you call this.
        """
        for param in self._params():
            if param in self.state and not _layout.local(param.detach()).isfinite().all():
                raise self._divergence(param, f"by step {self.num_steps}")

    def _divergence(self, param: Tensor, when: str) -> Exception:
        return _validation.divergence(param, self.param_groups, self._name(param), when)

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _name(self, param: Tensor) -> str:
        return _names.described(param, self.param_groups, self._names)

    def _kind(self) -> str:
        """The name of the built-in sampler that this is, or derives from."""
        return next(c.__name__ for c in type(self).__mro__ if c.__module__.startswith("bdl."))

    def _check_group(self, group: Group) -> None:
        _validation.check_parameters(group, self._name)
        if not _options.is_centred(self.defaults):  # a flat group may inherit it
            _prior.check_has_spread([group])

    def add_param_group(self, param_group: Group) -> None:
        is_bare = isinstance(param_group, dict) and _options.has_bare_weight_decay(param_group)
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
        _state.set_version(param_group)
        if _options.is_auto(param_group):
            _tuning.enrol(self.param_groups)
        if is_bare:
            self._distortions.bare_groups.add(len(self.param_groups) - 1)
            if self._is_built:
                self._distortions.note_priors(self.param_groups, self.defaults)

    def state_dict(self) -> dict[str, Any]:
        """The sampler's state. It opens with `torch.load(..., weights_only=True)`."""
        saved = super().state_dict()
        return saved | {
            "state": {index: dict(state) for index, state in saved["state"].items()},
            "param_groups": [_state.pack_group(group) for group in saved["param_groups"]],
            **_state.pack_learned(self.param_groups, self._fixed_rows, self._schedules),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a saved chain bit for bit. A state that does not fit changes nothing.

        Args:
            state_dict: What `state_dict()` returned, for a sampler of the same kind over parameters
                of the same shapes.
        """
        saved_groups = state_dict["param_groups"]
        groups = _state.unpack_groups(saved_groups, self.param_groups)
        indices = (index for group in saved_groups for index in group["params"])
        states = {
            param: _state.unpack_state(state_dict["state"][index], param, self._name(param))
            for index, param in zip(indices, self._params(), strict=True)
            if index in state_dict["state"]
        }
        fixed_rows, schedules = _state.unpack_learned(state_dict, self._params())
        metrics = [group.pop("metric", None) for group in groups]
        super().load_state_dict({"state": {}, "param_groups": groups})
        self.state.update(states)
        self._plans.clear()
        self._fixed_rows, self._schedules = fixed_rows | self._fixed_rows, schedules
        if "metric" in self.defaults:  # kept out of torch's deep copy of the groups
            for group, metric in zip(self.param_groups, metrics, strict=True):
                group["metric"] = metric
        # A group added later must get the seed that the unbroken run would give it.
        self.defaults["seed"] = self.param_groups[0]["seed"]
        self.defaults["seed_pending"] = any(group["seed_pending"] for group in self.param_groups)
        if self._agreement is not None and not self.defaults["seed_pending"]:
            self._agreement.close()

    def __getstate__(self) -> dict[str, Any]:
        own = set(self._params())  # the rest of an attached model stays out of a pickle
        return super().__getstate__() | {
            "_names": {param: name for param, name in self._names.items() if param in own},
            "_fixed_rows": {param: row for param, row in self._fixed_rows.items() if param in own},
            "_schedules": self._schedules,
            "_distortions": self._distortions,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not self._is_built:  # unpickling; `load_state_dict` also comes through here
            self._set_up()
            self._schedules, self._is_built = ScheduleRecord.missing(state["param_groups"]), True
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)
        for group in self.param_groups:
            _state.check_version(group)
