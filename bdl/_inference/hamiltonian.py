"""The kernel of Hamiltonian Monte Carlo, with its warm-up."""

import math
import random
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bdl import _checks
from bdl._inference import adaptation, compiling, leapfrog, positions
from bdl._inference.batched import matches
from bdl._inference.driver import Plan, Record
from bdl._inference.leapfrog import Mass, Moves, Orders, State
from bdl._inference.leapfrog_native import NativeTransitions, trace_of_leap
from bdl._tensors import Tensors
from bdl.target import FlatTarget

# In units of the widest standard deviation. On a Gaussian, π/2 gives independent draws; the range
# decorrelates both a quantity and its square, and leaves no periodic orbit.
_SHORTEST, _LONGEST = 0.3 * math.pi, 0.9 * math.pi
# Where there are walls, paths are shortened until no more than this share of them ends beyond one.
_MOST_BLOCKED, _SHORTENING = 0.5, 0.2
_USUAL_STEPS = 8  # of a path, to judge a run's length before it has begun
_NOISE_AT_ONCE, _MOST_TRANSITIONS_AT_ONCE = 2**17, 250


def _column(numbers: Sequence[float], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A GPU takes one transition at a time, and would wait for a copy but not for a fill."""
    if len(numbers) == 1:
        return like.new_full((1, 1), numbers[0], dtype=dtype)
    return like.new_tensor(numbers, dtype=dtype)[:, None]


class _Noise:
    """Momenta and uniform numbers, made in blocks of one size whatever is asked for."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._length = max(1, min(_NOISE_AT_ONCE // like.numel(), _MOST_TRANSITIONS_AT_ONCE))
        self._used = self._length

    def take(self, most: int) -> tuple[Tensor, Tensor]:
        if self._used == self._length:
            self._momenta = self._like.new_empty(self._length, *self._like.shape).normal_()
            self._uniform = self._like.new_empty(self._length, len(self._like)).uniform_()
            self._used = 0
        span = slice(self._used, min(self._used + most, self._length))
        self._used = span.stop
        return self._momenta[span], self._uniform[span]


class HamiltonianKernel:
    """`info` holds the route by which the density is computed, and why it is not "compiled"."""

    def __init__(
        self,
        flat: FlatTarget,
        plan: Plan,
        seed: int,
        mass: str,
        target_accept: float,
        max_steps: int,
        compile: bool | None = None,
    ) -> None:
        self._dense = adaptation.is_dense(mass, len(flat.init))
        self._target_accept = _checks.proportion("target_accept", target_accept)
        self._max_steps = _checks.integer("max_steps", max_steps, 1)
        if compile is not None and not isinstance(compile, bool):
            raise ValueError(f"compile must be True, False or None (to choose), got {compile!r}")
        self.density, start = positions.start(flat, plan.chains, gradient=True)
        self._state = State(start, *self.density(start))
        self._set_scale(torch.ones_like(start[0]))
        self._width = self._reach = 1.0
        self._warmup, self._ends, self._count = plan.warmup, adaptation.window_ends(plan.warmup), 0
        self._window: list[State] = []
        self._noise = _Noise(start)
        self._random = random.Random(seed)  # on the host, which must know the number of steps
        self.info = {"route": "compiled"}
        self._native: NativeTransitions | None = None
        self._choose_route(compile, plan.steps)
        self._restart_step_size()

    @property
    def position(self) -> Tensor:
        return self._state.position

    @property
    def sample(self) -> Callable[[int, int], Record] | None:
        """On a slow route, a block of draws would keep the progress bar and Ctrl-C waiting."""
        return self._sample if self._native else None

    def _choose_route(self, compile: bool | None, transitions: int) -> None:
        if compile is False:
            return self._use_torch("compile=False")
        try:
            self._native = compiling.compiled(
                self.density,
                self.position,
                lambda: trace_of_leap(self.density.of_one, self._state, self._mass),
                lambda leap: NativeTransitions(leap, self.density, len(self.position)),
                calls=None if compile else transitions * min(_USUAL_STEPS, self._max_steps),
            )
        except compiling.Declined as reason:
            if compile:
                raise ValueError(f"compile=True, but {reason}. Leave compile out.") from reason
            self._use_torch(str(reason))

    def _use_torch(self, reason: str) -> None:
        self._native = None
        self.info |= {"route": self.density.route, "not_compiled": reason}

    def _transitions(self, orders: Orders) -> Moves:
        if self._native:
            return self._native(self._state, orders, self._mass)
        return leapfrog.transitions(self.density, self._state, orders, self._mass)

    def _review_route(self) -> None:
        """Leave compiled code that disagrees with torch, or that leaves it most of the work."""
        if self._native is None:
            return
        expected = self.density.in_torch(self.position)
        if not (
            compiling.agree(self._state.log_prob, expected[0])
            and matches(self._state[1:], expected)
        ):
            self._use_torch(compiling.DIFFERED)
            self._state = State(self.position, *expected)
        elif self._count == self._warmup and self._native.left_to_torch > self._warmup / 2:
            self._use_torch("most paths took another branch of log_prob, or met an exception")

    def _set_scale(self, scale: Tensor) -> None:
        self.scale = scale
        # Compiled code has one shape, so a mass that will be a matrix is one from the start.
        scale = scale.diag() if self._dense and scale.ndim == 1 else scale
        self._mass = Mass(scale.contiguous(), scale.t().contiguous())

    def _restart_step_size(self) -> None:
        step_size = torch.ones_like(self._state.log_prob)
        one_step = torch.tensor([1], device="cpu")
        for _ in range(50):
            trial = Orders(*self._noise.take(1), step_size[None, :, None], one_step)
            too_large = self._transitions(trial).acceptance[0] < math.exp(-1)
            if not too_large.any():
                break
            step_size = torch.where(too_large, step_size / 3, step_size)
        self._averaging = adaptation.DualAveraging(step_size, self._target_accept)
        self._set_step_size(step_size)

    def _set_step_size(self, step_size: Tensor) -> None:
        self.step_size = step_size.clamp(max=_LONGEST * self._width)
        self._typical_step = max(self.step_size.median().item(), 1e-300)

    def _draw_path(self, most: int) -> tuple[int, float]:
        """The number of steps, and the factor on their size that gives the path its length."""
        length = self._reach * self._width * self._random.uniform(_SHORTEST, _LONGEST)
        if (wanted := length / self._typical_step) > most:
            return most, self._random.uniform(0.7, 1)
        return math.ceil(wanted), wanted / math.ceil(wanted)

    def _move(self, most_transitions: int, most_steps: int) -> tuple[Moves, Sequence[int]]:
        """Make at least one transition. Return them, and the number of steps of each."""
        momenta, uniform = self._noise.take(most_transitions)
        steps, factors = zip(*(self._draw_path(most_steps) for _ in uniform), strict=True)
        step_sizes = _column(factors, momenta)[:, None] * self.step_size[:, None]
        orders = Orders(momenta, uniform, step_sizes, torch.tensor(steps, device="cpu"))
        moves = self._transitions(orders)
        self._state = moves.last
        return moves, steps

    def _records(self, moves: Moves, steps: Sequence[int]) -> Tensors:
        """The position and the stats, each [transition, chain, ...]."""
        return {
            "position": moves.position,
            "acceptance_rate": moves.acceptance,
            "blocked": moves.blocked,
            "diverging": moves.diverging,
            "lp": moves.log_prob,
            "n_steps": _column(steps, moves.blocked, torch.int64).expand_as(moves.blocked),
            "step_size": self.step_size.expand_as(moves.blocked),
        }

    def step(self, warming_up: bool) -> Record:
        self._count += 1
        # Long paths are wasted before the scales are known.
        most = min(self._max_steps, 8 + self._count) if warming_up else self._max_steps
        moves, steps = self._move(1, most)
        if warming_up:
            self._adapt(moves.acceptance[0], moves.blocked[0])
            return {"position": self.position}, {}
        stats = {name: values[0] for name, values in self._records(moves, steps).items()}
        return {"position": stats.pop("position")}, stats

    def _sample(self, count: int, thin: int) -> Record:
        blocks, made = [], 0
        while made < count * thin:
            moves, steps = self._move(count * thin - made, self._max_steps)
            kept = slice((thin - 1 - made) % thin, None, thin)
            blocks.append({n: v[kept].clone() for n, v in self._records(moves, steps).items()})
            made += len(steps)
        stats = {n: torch.cat([block[n] for block in blocks]).transpose(0, 1) for n in blocks[0]}
        return {"position": stats.pop("position")}, stats

    def _adapt(self, acceptance: Tensor, blocked: Tensor) -> None:
        # No step size gets a path through a wall, so such a path says nothing about it.
        if share := blocked.sum().item() / len(blocked):
            acceptance = acceptance.masked_fill(blocked, self._target_accept)
        self._reach = min(1.0, self._reach * math.exp(_SHORTENING * (_MOST_BLOCKED - share)))
        self._set_step_size(self._averaging.update(acceptance))
        self._window.append(self._state)
        if self._count in self._ends:
            self._learn_scale()
            self._review_route()
            self._restart_step_size()
        elif self._count == self._warmup:
            self._review_route()
            self._set_step_size(self._averaging.final)

    def _learn_scale(self) -> None:
        points = adaptation.within_chain([state.position for state in self._window])
        gradients = adaptation.within_chain([state.gradient for state in self._window])
        scale = adaptation.scale_from_gradients(points, gradients, self.scale, self._dense)
        self._set_scale(scale.to(self.position))
        self._width, self._window = adaptation.widest_spread(points, scale), []
