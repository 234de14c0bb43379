"""The `PyroTarget` class."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from bdl._densities import push_forward
from bdl._seeds import seeded
from bdl._tensors import Tensors
from bdl._vmap import validation
from bdl.target._flat import FlatTarget
from bdl.target._precision import warn_of_rounding
from bdl.target._preparing import warn_of_doubts
from bdl.target._pyro import shapes
from bdl.target._pyro.arguments import Arguments
from bdl.target._pyro.binding import bind
from bdl.target._pyro.drawing import DrawingFlat
from bdl.target._pyro.idle import Packing, active_entries, is_masked
from bdl.target._pyro.planning import plan
from bdl.target._pyro.plates import Plates, random_rows
from bdl.target._pyro.program import Fill, Program, filling, latent_values
from bdl.target._pyro.sites import Site, total
from bdl.target._pyro.summation import Summation
from bdl.target._pyro.supports import support_of, transform_of
from bdl.target._pyro.survey import survey
from bdl.target._target import Target

# Methods need at least one coordinate. This standard normal one serves if all sites are summed.
_SPARE = "(spare)"


class PyroTarget(Target):
    """Its variables are all the latent sites. `_summing` makes a twin that sums some out."""

    _summation: Summation | None = None
    _packings: Mapping[str, Packing] = {}
    _marked: tuple[str, ...] = ()
    _holds_silently = False

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        arguments = Arguments(model, args, kwargs)
        with seeded(0, arguments.device), validation(False):
            binding = bind(arguments)
            survey(binding, arguments)
        self._program, self._sites = binding.program, binding.sites
        latent = [site for site in self._sites if site.role == "latent"]
        plates = self._program.plates.sizes
        self._local = [site.name for site in latent if any(f.name in plates for f in site.frames)]
        self.num_data = max((size for size, _ in plates.values()), default=1)
        self._marked = tuple(s.name for s in latent if s.is_discrete and s.infer.get("enumerate"))
        self._twins: dict[tuple[str, ...], PyroTarget] = {}
        supports = {site.name: support_of(site.name, site.fn) for site in latent}
        super().__init__(self._joint, latent_values(latent), supports)
        self.labels = binding.labels
        if masked := [site for site in latent if is_masked(site)]:
            self._drop_idle_entries(masked)
        if binding.blurred:
            remedy = "use a device that has it, and convert the model's own tensors and modules"
            warn_of_rounding(binding.blurred, remedy, stacklevel=3)
        warn_of_doubts(binding.doubts, stacklevel=3)
        del self._sites

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_model" in state:  # as the first release wrote it
            program = Program(state.pop("_model"), plates=Plates(state.pop("_plates")))
            state |= {"_program": program, "_twins": {}}
        super().__setstate__(state)

    def flat(self, *, allow_discrete: bool = False) -> FlatTarget:
        self._warn_of_held_params()
        if self._discrete and not allow_discrete:
            return self._summing(self._discrete)._view()
        if self._marked:
            with contextlib.suppress(ValueError):  # the method can take them as they are
                return self._summing(self._marked)._view()
        return self._view()

    def checked_log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        self._warn_of_held_params()  # metropolis with a proposal asks for no flat view
        return super().checked_log_prob(values)

    def free_params(self) -> Tensor:
        """This and the next two methods serve `advi`, which learns the `pyro.param` sites."""
        if not self._program.params.seen:
            return self._like.new_zeros(0)
        self._program.run(filling(self.init), finish=None)  # the store may have changed
        return self._program.params.free(self.constraints, self._like)

    def holding(self, free: Tensor) -> "PyroTarget":
        params = self._program.params.at(free, self.constraints)
        program = dataclasses.replace(self._program, params=params)
        twin = self._copy(program, self._summation)
        twin._twins = {key: old._copy(program, old._summation) for key, old in self._twins.items()}
        return twin

    def chosen_params(self) -> Tensors:
        return self._program.params.chosen

    def _warn_of_held_params(self) -> None:
        if not self._holds_silently:
            self._program.params.warn_of_holding(self.constraints, stacklevel=4)
            self._holds_silently = True

    def _copy(self, program: Program, summation: Summation | None) -> "PyroTarget":
        twin = copy.copy(self)
        twin._program, twin._log_prob, twin._twins = program, twin._joint, {}
        twin._holds_silently = True
        twin._summation = copy.copy(summation)
        if twin._summation is not None:
            twin._summation.program = program
        return twin

    def _view(self) -> FlatTarget:
        is_random = self._summation is not None or self._packings
        return DrawingFlat(self, self._packings) if is_random else FlatTarget(self)

    def _summing(self, names: Sequence[str]) -> "PyroTarget":
        if (key := tuple(names)) not in self._twins:
            with seeded(0, self._device), validation(False), torch.no_grad():
                summation = plan(self._program, self._program.generic_values(), list(names))
            twin = self._copy(self._program, summation)
            vars(twin).pop("_layout", None)
            twin._like = self._like
            twin.init = {name: value for name, value in self.init.items() if name not in names}
            self._twins[key] = twin
        return self._twins[key]

    def _drop_idle_entries(self, masked: list[Site]) -> None:
        with seeded(0, self._device), validation(False):
            points = self._program.generic_values(), self._program.generic_values()
            active = active_entries(self._program, masked, *points)
        free = self._free_init()
        self._packings = {name: Packing(mask, free[name]) for name, mask in active.items()}
        self._twins.clear()
        vars(self).pop("_layout", None)

    def _check_start(self) -> Tensor:
        self._program.latent_device = self._device
        if self._discrete and not torch.as_tensor(total(self._sites)).isfinite():
            # The data rule out the values that the discrete sites drew from their priors.
            with contextlib.suppress(ValueError), seeded(0, self._device), validation(False):
                summation = self._summing(self._discrete)._summation
                self.init |= summation.draw(filling(self.init)) if summation else {}
        return super()._check_start()

    def _check_broadcasts(self) -> None:
        try:
            super()._check_broadcasts()
        except ValueError:
            if not shapes.declare_square(self._sites):
                raise

    def _violation(self, values: Mapping[str, Tensor]) -> str | None:
        return None  # a support may depend on other variables; Pyro's own validation knows it

    def _joint(self, values: Tensors) -> Tensor:
        if self._summation is not None:
            return self._summation.log_prob(filling(values))
        if absent := [name for name in self._discrete if name not in values]:
            return self._summing(absent)._joint(values)
        return total(self._program.run(filling(values)))

    def _free_init(self) -> Tensors:
        free = self._unconstrained(self.init | (self._summation.starts if self._summation else {}))
        return self._packed({name: free[name] for name in self.init})

    def _point_of(self, values: Tensors) -> Tensor:
        summed = self._summation.starts if self._summation else {}
        sites = self._program.run(filling(summed | values), finish=None)
        free = {
            s.name: transform_of(s.name, s.base).inv(s.value) for s in sites if s.name in values
        }
        return self._layout.pack(self._packed(free))

    def _packed(self, free: Tensors) -> Tensors:
        free |= {name: packing.pack(free[name]) for name, packing in self._packings.items()}
        if not any(value.numel() for value in free.values()):
            free[_SPARE] = self._like
        return free

    def _filling(self, flat: Tensor) -> Fill:
        coordinates = self._layout.unpack(flat)

        # Each transform is made as the model runs, since its bounds may depend on earlier sites.
        def fill(site: Site) -> None:
            if site.name not in coordinates:
                raise RuntimeError(
                    f"the latent site {site.name!r} is met at some values and not at others: "
                    "sample it at every call, and choose with torch.where whether to use it"
                )
            transform, free = transform_of(site.name, site.base), coordinates[site.name]
            if packing := self._packings.get(site.name):
                free = packing.unpack(free)
            push = packing.push if packing else push_forward
            site.value, site.log_jacobian = push(transform, free)

        return fill

    def _flat_log_prob(self, flat: Tensor, *rows: Tensor) -> Tensor:
        if self._summation is None:
            log_prob = total(self._program.run(self._filling(flat), rows))
        else:
            log_prob = self._summation.log_prob(self._filling(flat), rows)
        if _SPARE in self._layout.slices():
            return log_prob - (flat[-1].square() + math.log(2 * math.pi)) / 2
        return log_prob

    def _constrain(self, flat: Tensor) -> Tensors:
        fill = self._filling(flat)
        drawn = self._summation.draw(fill) if self._summation else {}

        def fill_or_draw(site: Site) -> None:
            if site.name in drawn:
                site.value = drawn[site.name]
            elif self._summation and site.name in self._summation.loose:
                site.value = site.base.sample()
            else:
                fill(site)
                if site.name in self._packings and not self._program.hides_nan:
                    site.value = self._packings[site.name].with_prior_draws(site)

        sites = self._program.run(fill_or_draw, finish=None)
        values = {site.name: site.value for site in sites if site.role != "observed"}
        for name in values:  # the half of `obs_mask` that is unused shows the observations
            if f"{name}_unobserved" in values and any(s.name == f"{name}_observed" for s in sites):
                values[f"{name}_unobserved"] = values[name]
        return values

    def _draw_rows(self, batch_size: int | None, chains: int) -> tuple[Tensor, ...]:
        if not (plates := self._program.plates.sizes):
            return super()._draw_rows(batch_size, chains)
        if (obstacle := self._obstacle_to_minibatches) is None:
            return tuple(
                random_rows(size, batch_size or own, chains, self._device)
                for size, own in plates.values()
            )
        if batch_size is not None:
            raise ValueError(f"{obstacle}: leave out batch_size, so that all the rows are used")
        return ()

    @property
    def _obstacle_to_minibatches(self) -> str | None:
        summed = self._summation.parallel if self._summation else []
        inside = {variable.name for variable in summed if variable.plates}
        if local := [name for name in self._local if name not in inside]:
            return (
                f"{local[0]!r} is a latent variable inside a subsampled plate, and minibatch "
                "methods need all latents to be global"
            )
        # With several plates, a summed site seldom lies inside them all.
        within = self._local if len(self._program.plates.sizes) == 1 else []
        if self._summation and (outside := self._summation.starts.keys() - within):
            return f"{min(outside)!r} is summed outside a plate, which would bias a minibatch"
        return None
