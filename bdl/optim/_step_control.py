"""The arithmetic of `lr="auto"`: from sums over each tensor's gradient to its step size.

Everything here is a vector with one value for each tensor, and nothing is read back from it. Three
limits decide a step:

- Heat. A gradient that changes from one step to the next, by noise or by curvature, warms its
  tensor in proportion to the step. Each tensor may run a few percent above its temperature.
- Loss. All that heat together may raise the mean loss only a little, which binds in large models.
- Curvature. The change of the gradient, relative to its size, is step times curvature plus the
  share of noise in it. Some steps stand still, and so show that share alone.

Far from the posterior these limits would allow only a crawl. So the tuning begins with a descent,
in which they are looser and a steady gradient may move a tensor by a fixed share of its size. The
chain then cools down to them.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

Vector = Any  # a tensor, or on the CPU a NumPy array, whose small operations are far quicker

_HEAT = 0.04  # of the temperature
_LOSS = 0.05  # of the mean loss
_FEWEST_NATS = 15.0  # the same for all the data, if that is more, as where the loss is a sum
_EXACT_CURVATURE, _BIASED_CURVATURE = 0.2, 0.06  # step · curvature / (1 + momentum), unstable at 2
_NOISY_CURVATURE = 0.2  # more, where noise hides the curvature and outweighs its bias
# The chain is tuned at larger steps than it keeps, so it ends well inside what it has survived.
_MARGIN = 2.0
_BIAS_MOVE = 0.01  # how far noise may move a network's bias in a step, if its layers move less

_COOLING_FROM, _COOLING_UNTIL = 0.4, 0.9  # of the tuning
_FIRST_MOVE, _DESCENT_MOVE = 1e-3, 5e-2  # of a tensor's RMS weight, in one step
_SMALLEST_WEIGHT = 1e-2  # so that a tensor of zeros can move
# With little data, a chain escapes from poor fits if it descends fast and with little friction.
_DESCENT_NATS, _DESCENT_LOSS = 600.0, 1.0  # for all the data, and at most for each example
_DESCENT_NOISE = 0.2  # the part of that which noise may take
_LEAST_HEAT = 0.01  # of a tensor's fair part, so that none is left behind by badly scaled inputs
_DESCENT_CURVATURE = 1.0
_LEAST_FRICTION, _FEWEST_DECAYS = 0.01, 30  # of the momentum: in a step, and in the whole tuning
_SPIKE = 25.0  # a squared gradient beyond this many times the usual is shortened to that
_MOST_GROWTH = 1.3  # of a step size, in one step

_TOLERATED = 3.0  # times the heat that was planned, once the steps are fixed
_WATCH_MEMORY = 32  # looks
_LARGEST_LOOK = 10.0  # times the tolerated heat; one odd batch must not cut the step for good
_TINY = 1e-30


class Memory(NamedTuple):
    """What is remembered of each tensor. The order is part of the stored format."""

    step: Vector
    square: Vector  # running mean of Σg²
    change: Vector  # running mean of Σ(g - previous g)²
    recent: Vector  # like `square`, over the last few steps
    noise: Vector  # the share of noise in the whole gradient
    drift: Vector  # the share of the whole gradient that lasts from one step to the next
    tuned_step: Vector  # the step when the tuning ended
    tolerated: Vector  # of the heat that changes cause, over tau, from then on
    peak: Vector  # the largest multiple of `tolerated` that has been seen


class Sums(NamedTuple):
    """The columns of `Backend.reduce`."""

    square: Vector
    change: Vector
    weight_square: Vector


class Facts(NamedTuple):
    """Each tensor's size and options."""

    size: Vector
    is_matrix: Vector
    momentum: Vector
    tau: Vector  # temperature / num_data, with temperature 1 in place of 0
    num_data: Vector
    is_biased: Vector  # 1 if the rule's variance is wrong to first order in the step, or else 0
    factor: Vector  # the schedule's


class Clock(NamedTuple):
    """Where the tuning stands: in step `now`, from 1, of `length`."""

    now: int
    length: int

    @property
    def descent(self) -> float:
        """Falls from 1 to 0 as the chain cools."""
        left = (_COOLING_UNTIL - self.now / self.length) / (_COOLING_UNTIL - _COOLING_FROM)
        return min(max(left, 0.0), 1.0)

    @property
    def memory(self) -> float:
        """How many steps the running means cover: few in the descent, and many at the end."""
        return 10 + max(0.0, self.now / self.length - 0.5) * self.length / 3

    def momentum(self, given: float) -> float:
        """Higher than the given one in the descent."""
        kept_friction = min(1.0, max(_LEAST_FRICTION, _FEWEST_DECAYS / self.length) / (1 - given))
        return given + (1 - given) * (1 - kept_friction**self.descent)


def _stands_still(count: int) -> bool:
    # One step in five. The golden ratio keeps them out of step with any length of epoch.
    return count >= 2 and (count - 2) * 0.6180339887498949 % 1 < 0.2


def _where(condition: Vector, chosen: Vector, other: Vector) -> Vector:
    return (torch if torch.is_tensor(condition) else np).where(condition, chosen, other)


def _smaller(first: Vector, second: Vector) -> Vector:
    return first.minimum(second) if torch.is_tensor(first) else np.minimum(first, second)


def _larger(first: Vector, second: Vector) -> Vector:
    return first.maximum(second) if torch.is_tensor(first) else np.maximum(first, second)


def _towards(mean: Vector, value: Vector, rate: float) -> Vector:
    return mean + (value - mean) * rate


def _share(part: Vector, whole: Vector) -> Vector:
    return part / (whole + _TINY)


def _noise_heating(change: Vector, facts: Facts) -> Vector:
    """Times the step, this is how far the gradient's changes raise the mean loss."""
    return change / (8 * (1 - facts.momentum))


def _heating(memory: Memory, facts: Facts) -> Vector:
    """The same, with the error that a biased rule makes even on a smooth gradient."""
    smooth = (memory.square - memory.change / 2).clip(min=0) * facts.is_biased
    return _noise_heating(memory.change, facts) + smooth / (4 * (1 + facts.momentum))


def _allowed_loss(facts: Facts) -> Vector:
    temperature = facts.tau * facts.num_data
    return (_FEWEST_NATS / facts.num_data).clip(min=_LOSS) * temperature.clip(min=1)


def _budget(facts: Facts) -> Vector:
    """How far each tensor may raise the mean loss while it samples."""
    # By the root of the size, so that small tensors, which cost little, are not held back.
    root = facts.size**0.5
    return _smaller(facts.size * facts.tau * (_HEAT / 2), _allowed_loss(facts) * root / root.sum())


def _step_for_move(share: Vector, square: Vector, sums: Sums, facts: Facts) -> Vector:
    """The step at which a steady gradient moves each tensor by `share` of its size."""
    length = (sums.weight_square + facts.size * _SMALLEST_WEIGHT**2) ** 0.5
    friction = 1 - facts.momentum
    # Less friction than the usual 0.1 is slow to build up its speed, so it is allowed more.
    return _share(share * length * _larger(friction, (friction / 10) ** 0.5), square**0.5)


def _first_step(sums: Sums, facts: Facts) -> Vector:
    by_noise = _FIRST_MOVE**2 * (sums.weight_square / facts.size + _SMALLEST_WEIGHT**2) / facts.tau
    return _smaller(_step_for_move(_FIRST_MOVE, sums.square, sums, facts), by_noise)


def _descent_step(memory: Memory, sums: Sums, facts: Facts) -> Vector:
    heating = _noise_heating(memory.change, facts) / _MARGIN
    noisy_part = _share(memory.noise, 1 - memory.drift).clip(min=_DESCENT_NOISE, max=1)
    loss = (_DESCENT_NATS / facts.num_data).clip(max=_DESCENT_LOSS) * _DESCENT_NOISE / noisy_part
    # Steps differ less than equal heat would make them: a hot layer would grow, and its large
    # outputs would leave the next layer ever smaller steps.
    shape = (heating / facts.size + _TINY) ** (-1 / 3)
    least = _share(_LEAST_HEAT * facts.size / facts.size.sum(), heating)
    per_unit_of_loss = _larger(_share(shape, shape.dot(heating)), least)
    by_loss = per_unit_of_loss * _larger(loss, _allowed_loss(facts))
    move = _DESCENT_MOVE * memory.drift.clip(min=0)
    return _larger(by_loss, _step_for_move(move, memory.recent, sums, facts))


def _wanted_step(memory: Memory, sums: Sums, facts: Facts, clock: Clock) -> Vector:
    """The step that heat and loss allow, or a larger one during the descent."""
    step = _MARGIN * _share(_budget(facts), _heating(memory, facts))
    if descent := clock.descent:
        step = step ** (1 - descent) * _descent_step(memory, sums, facts) ** descent
    # The loss ignores a bias before a BatchNorm layer, so nothing else would keep it from running
    # away from the layer's stored statistics.
    largest = (memory.step * facts.is_matrix).max()
    largest = _larger(_BIAS_MOVE**2 * (1 - facts.momentum) / facts.tau, largest)
    is_bias = (facts.is_matrix == 0) & (facts.is_matrix.sum() > 1)
    return _where(is_bias, _smaller(step, largest), step)


def _allowed_growth(roughness: Vector, noise: Vector, facts: Facts, clock: Clock) -> Vector:
    """The factor by which all steps together may grow: below 1 past the limit on curvature."""
    limit = _EXACT_CURVATURE + (_BIASED_CURVATURE - _EXACT_CURVATURE) * facts.is_biased.max()
    limit = (limit + _NOISY_CURVATURE * noise) * _MARGIN
    limit = limit + (_DESCENT_CURVATURE - limit) * clock.descent
    room = (1 - (roughness - noise) / limit).clip(min=-6)
    return math.e ** (room * (1.5 / clock.memory))


def tune(clock: Clock, memory: Memory, facts: Facts, sums: Sums) -> tuple[Memory, Vector]:
    """The memory after one step of tuning, and the step sizes to take in it."""
    is_new, rate = memory.step == 0, 1 / min(clock.now, clock.memory)
    usual = _larger(memory.square, memory.recent)
    kept = _where(usual > 0, _share(_SPIKE * usual, sums.square).clip(max=1), 1.0)
    square = sums.square * kept
    change = _smaller(sums.change, 4 * _SPIKE * _larger(usual, square))
    recent = _towards(memory.recent, square, max(rate, 0.2))
    # 0 for a gradient that has not changed, 1 for pure noise, and 2 for one that changes sign.
    roughness = _share(memory.step.dot(change), memory.step.dot(recent + memory.recent))
    memory = memory._replace(
        square=_towards(memory.square, square, rate),
        change=_towards(memory.change, change, rate),
        recent=recent,
    )
    if _stands_still(clock.now - 1):
        memory = memory._replace(noise=_towards(memory.noise, roughness, min(1.0, 3 * rate)))
        growth = 1.0
    else:
        memory = memory._replace(drift=_towards(memory.drift, 1 - roughness, rate))
        growth = _allowed_growth(roughness, memory.noise.max(), facts, clock)

    wanted = _where(memory.square > 0, _wanted_step(memory, sums, facts, clock), memory.step)
    # One brake for all: a tensor's gradient also swings when another tensor's step is too large.
    brake = _share(growth * memory.step.dot(recent), wanted.dot(recent)).clip(max=1)
    step = _where(memory.square > 0, wanted * brake, memory.step)
    step = _smaller(step, memory.step * _MOST_GROWTH).clip(min=_TINY)
    memory = memory._replace(step=_where(is_new, _first_step(sums, facts), step))
    return memory, memory.step * kept * (not _stands_still(clock.now))


def fix(memory: Memory, facts: Facts) -> tuple[Memory, Vector]:
    """Like `tune`, for its end."""
    budget = _budget(facts)
    # The second is the smaller only for a tensor that has had no gradient since the descent.
    step = _smaller(memory.step / _MARGIN, _share(budget, _heating(memory, facts)))
    heat = step * _noise_heating(memory.change, facts)
    # Where curvature has set the steps, far less than the budget is already a bad sign.
    planned = budget * (heat.sum() / budget.sum()).clip(min=1e-3)
    tolerated = _TOLERATED * _larger(planned, heat) / facts.tau
    return memory._replace(step=step, tuned_step=step, tolerated=tolerated, peak=step * 0), step


def watch(memory: Memory, facts: Facts, sums: Sums) -> tuple[Memory, Vector]:
    """Like `tune`, for a look at a chain whose steps are fixed. They can only become smaller."""
    # A factor above 1 asks for more heat, so it is not fought.
    allowed = memory.tolerated * facts.tau / _smaller(facts.factor, facts.factor**-1)
    excess = _share(memory.step * _noise_heating(sums.change, facts), allowed)
    counted = sums.change / (excess / _LARGEST_LOOK).clip(min=1)
    change = _towards(memory.change, counted, 1 / _WATCH_MEMORY)
    step = _smaller(memory.step, _share(allowed, _noise_heating(change, facts)))
    return memory._replace(step=step, change=change, peak=_larger(memory.peak, excess)), step
