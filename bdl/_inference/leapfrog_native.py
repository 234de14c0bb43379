"""HMC's transitions as one compiled program, with the density inside its loops."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from bdl._inference import leapfrog, native
from bdl._inference.leapfrog import Density, Mass, Moves, Orders, Path, State
from bdl._inference.native import Array, Program
from bdl._inference.tracing import Trace, trace

_WORTH_A_THREAD = 1e-3  # seconds of work
_LONGEST_CALL = 0.2  # seconds of work; Ctrl-C waits for a call to end


def trace_of_leap(density: Density, state: State, mass: Mass) -> Trace:
    """One leapfrog step of one chain. `density` must take a batch of one."""
    state = State(*(part[:1] for part in state))
    path = leapfrog.begin(state, torch.zeros_like(state.position), mass)

    def leap(step_size: Tensor, scale: Tensor, transposed: Tensor, *parts: Tensor) -> Path:
        return leapfrog.leap(density, Path(*parts), step_size, Mass(scale, transposed))

    return trace(leap, torch.zeros_like(state.position[:, :1]), *mass, *path)


def _traces_of_ends(leap: Trace) -> tuple[Trace, Trace]:
    """The parts of a transition before and after its steps."""
    _, scale, transposed, *path = leap.inputs
    state, momentum = path[:3], Path(*path).momentum

    def begin(momentum: Tensor, scale: Tensor, transposed: Tensor, *parts: Tensor) -> Path:
        return leapfrog.begin(State(*parts), momentum, Mass(scale, transposed))

    def settle(momentum: Tensor, uniform: Tensor, *parts: Tensor) -> Moves:
        return leapfrog.settle(State(*parts[:3]), Path(*parts[3:]), momentum, uniform)

    first = trace(begin, momentum, scale, transposed, *state)
    return first, trace(settle, momentum, State(*state).log_prob, *state, *path)


class NativeTransitions:
    """Does what `leapfrog.transitions` does. Each chain runs by itself, so threads can share them.

    A transition in which torch would raise an error, or take a branch that was not traced, is left
    to `density`. `left_to_torch` counts those.
    """

    def __init__(self, leap: Trace, density: Density, chains: int) -> None:
        self._density, self._chains, self.left_to_torch = density, chains, 0
        self._step_seconds = native.estimate(leap, rows=1).compiled
        begin, settle = _traces_of_ends(leap)
        self._like = settle.outputs
        self._run = self._program(begin, leap, settle).compile()

    def _program(self, begin: Trace, leap: Trace, settle: Trace) -> Program:
        program, chains = Program(), self._chains

        def arguments(examples: list[Tensor], *leading: int) -> list[Array]:
            return [program.argument((*leading, *part.shape), part.dtype) for part in examples]

        step_size, *examples = leap.inputs
        mass_example, path_example = examples[:2], Path(*examples[2:])
        order_example = [path_example.momentum, path_example.log_prob, step_size]
        bounds = program.argument([3], torch.int64)
        first_chain, end_chain, count = (bounds.sliced(0, index, 1) for index in range(3))
        starts, mass = arguments(list(path_example[:3]), chains), arguments(mass_example)
        orders, steps = arguments(order_example, 1, chains), program.argument([1], torch.int64)
        moves, done = arguments(self._like, 1, chains), program.argument([chains], torch.int64)
        path = [program.empty(part.shape, part.dtype) for part in path_example]
        state = [program.empty(part.shape, part.dtype) for part in path_example[:3]]

        with program.repeat(end_chain, first_chain) as chain:
            program.update(state, [part.row(chain) for part in starts])
            with program.repeat(count) as turn:
                momentum, uniform, step = (part.row(turn, chain) for part in orders)
                program.update(path, native.apply(program, begin, momentum, *mass, *state))
                with program.repeat(steps.row(turn)):
                    program.update(path, native.apply(program, leap, step, *mass, *path))
                results = native.apply(program, settle, momentum, uniform, *state, *path)
                places = [part.row(turn, chain) for part in moves]
                for place, result in zip(places, results, strict=True):
                    program.assign(place, result)
                program.update(state, places[:3])
                program.assign(done.row(chain), program.map(lambda number: number + 1, turn))
        return program

    def _share_out(self, run: Callable[[int, int], bool], seconds: float) -> bool:
        """Call `run` with ranges of chains, on as many threads as the work is worth."""
        threads = int(min(torch.get_num_threads(), self._chains, seconds / _WORTH_A_THREAD))
        if threads <= 1:
            return run(0, self._chains)
        edges = [self._chains * part // threads for part in range(threads + 1)]
        with ThreadPoolExecutor(threads - 1) as pool:
            others = pool.map(run, edges[1:-1], edges[2:])
            return all([run(*edges[:2]), *others])

    def _until_failure(self, state: State, orders: Orders, mass: Mass) -> Moves:
        count, chains = len(orders.steps), self._chains
        moves = Moves(*(part.new_empty(count, chains, *part.shape[1:]) for part in self._like))
        done = orders.steps.new_zeros(chains)
        inputs = [part.contiguous() for part in (*state, *mass, *orders)]

        def run(first: int, end: int) -> bool:
            return self._run(done.new_tensor([first, end, count]), *inputs, *moves, done)

        if self._share_out(run, self._step_seconds * int(orders.steps.sum()) * chains):
            return moves
        for chain in range(chains):
            if not done[chain]:  # it stood behind one that failed
                run(chain, chain + 1)
        return Moves(*(part[: done.min()] for part in moves))

    def __call__(self, state: State, orders: Orders, mass: Mass) -> Moves:
        parts, has_failed = [], False
        longest = self._step_seconds * int(orders.steps.max()) * self._chains
        most = max(1, int(_LONGEST_CALL / longest))
        while True:
            if has_failed:
                batch, self.left_to_torch = orders.part(slice(1)), self.left_to_torch + 1
                moves = leapfrog.transitions(self._density, state, batch, mass)
            else:
                batch = orders if len(orders.steps) <= most else orders.part(slice(most))
                moves = self._until_failure(state, batch, mass)
            parts.append(moves)
            if (count := len(moves.position)) == len(orders.steps):
                return leapfrog.joined(parts)
            has_failed = count < len(batch.steps)
            state, orders = moves.last if count else state, orders.part(slice(count, None))
