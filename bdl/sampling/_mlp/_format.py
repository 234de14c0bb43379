"""The constants and records that Python and the compiled kernel both read."""

from typing import NamedTuple

ROWS = 192  # in a block. A line holds one number, such as a unit's activation, for each of them.
VECTOR_BYTES = 32
STRIP = 3  # vectors that are worked on together: four such sums and their operands fill AVX2

IDENTITY, RELU, LEAKY_RELU, TANH, SIGMOID, SILU, GELU, GELU_TANH = range(8)
GAUSSIAN, HETEROSCEDASTIC, CATEGORICAL, BERNOULLI, POISSON = range(5)


class Step(NamedTuple):
    """A linear layer and the activation after it. Its bias is the weight of a line of ones."""

    source: int  # the first line that it reads
    fan_in: int
    target: int  # the first line that it writes
    units: int  # padded to an even number
    weights: int  # the first slot of its matrix, which has a row for each unit
    stride: int  # of that matrix: fan_in, padded to a multiple of STRIP
    activation: int
    leak: int  # the slot of a leaky ReLU's slope


class Plan(NamedTuple):
    """What all calls share."""

    data_address: int  # [blocks, data_lines, ROWS]: the inputs, each row's weight, the targets
    steps_address: int
    slots_address: int  # the slot that each element of a position is added to
    fixed_address: int  # what the slots hold before that
    num_rows: int
    num_steps: int
    num_slots: int
    num_lines: int
    dimension: int
    data_lines: int
    input_line: int
    weight_line: int
    head: int
    outputs: int
    noise: int  # the first slot of a Gaussian's log_std
    noise_stride: int  # 0 if the outputs share it


class Job(NamedTuple):
    """One call. In memory the `Plan` follows it."""

    next_worker: int
    next_chain: int
    num_workers: int
    num_chains: int
    positions_address: int
    values_address: int
    gradients_address: int
    scratch_address: int
    scratch_size: int  # for each worker
