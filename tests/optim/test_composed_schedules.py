"""bdl's schedules among torch's, and at any step of a run."""

import copy
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.optim import lr_scheduler as torch_schedules
from torch.optim.lr_scheduler import ChainedScheduler, ConstantLR, LinearLR, SequentialLR

from bdl.optim import SGLD, CyclicalLR, PolynomialDecayLR
from tests.optim.test_resume import through_a_file

pytestmark = pytest.mark.filterwarnings("error:CyclicalLR")


def new_sampler():
    theta = torch.zeros(1, requires_grad=True)
    theta.grad = torch.zeros(1)
    return SGLD([theta], 1.0, num_data=1, temperature=0.5, seed=0)


def run(sampler, steps, *schedulers):
    """The lr and temperature that each step really used."""
    seen = []

    def note(step):
        group = sampler.param_groups[0]
        assert sampler.exploring == (group["temperature"] == 0)
        seen.extend([group["lr"], group["temperature"]])

    with sampler.watch(note):
        for _ in range(steps):
            sampler.step()
            for scheduler in schedulers:
                scheduler.step()
    return seen


def expect(kind, steps, scale=lambda t: 1, first=0):
    def at(t):
        if kind == "cycle":
            return (1 + math.cos(math.pi * (t % 20) / 20)) / 2, 0.5 * (t % 20 >= 10)
        return {"decay": 1 / (1 + t / 4), "warm": warm(t), "flat": 1}[kind], 0.5

    return [x for t in range(first, first + steps) for x in (at(t)[0] * scale(t), at(t)[1])]


def warm(t):
    return 0.1 + 0.9 * min(t, 6) / 6


KINDS = {
    "cycle": lambda sampler, **options: CyclicalLR(sampler, 20, explore=0.5, **options),
    "decay": lambda sampler, **options: PolynomialDecayLR(sampler, gamma=1, delay=4, **options),
    "warm": lambda sampler: LinearLR(sampler, 0.1, total_iters=6),
    "flat": lambda sampler: ConstantLR(sampler, 1.0),
}
cycle = KINDS["cycle"]
own_kinds = pytest.mark.parametrize("kind", ["cycle", "decay"])


@given(
    st.lists(st.tuples(st.sampled_from(list(KINDS)), st.integers(2, 25)), min_size=2, max_size=4),
    st.integers(0, 7),
    st.floats(0, 1),
    st.booleans(),
)
def test_any_sequence_from_any_step_with_a_resume_anywhere(parts, burn_in, share, sampler_first):
    def build(sampler):
        ends = torch.tensor([steps for _, steps in parts]).cumsum(0).tolist()
        return SequentialLR(sampler, [KINDS[kind](sampler) for kind, _ in parts], ends[:-1])

    sampler, resumed = new_sampler(), new_sampler()
    run(sampler, burn_in)
    schedule, fresh = build(sampler), build(resumed)
    expected = [value for part in parts for value in expect(*part)]
    stop = int(share * len(expected) / 2)
    seen = run(sampler, stop, schedule)
    for new, old in [(resumed, sampler), (fresh, schedule)][:: 1 if sampler_first else -1]:
        new.load_state_dict(through_a_file(old.state_dict()))
    assert seen + run(resumed, len(expected) // 2 - stop, fresh) == pytest.approx(expected)


def test_one_schedule_twice_in_a_sequence():
    sampler = new_sampler()
    twice = cycle(sampler)
    schedule = SequentialLR(sampler, [twice, KINDS["flat"](sampler), twice], [5, 12])
    expected = expect("cycle", 5) + expect("flat", 7) + expect("cycle", 25)
    assert run(sampler, 37, schedule) == pytest.approx(expected)


FACTORS = {
    "warm": (KINDS["warm"], warm),
    "decay": (KINDS["decay"], lambda t: 1 / (1 + t / 4)),
    "exponential": (lambda s: torch_schedules.ExponentialLR(s, 0.9), lambda t: 0.9**t),
    "steps": (lambda s: torch_schedules.StepLR(s, 7, 0.5), lambda t: 0.5 ** (t // 7)),
    "lambda": (lambda s: torch_schedules.LambdaLR(s, warm), warm),
}


@pytest.mark.parametrize(
    ("other", "order"), [(n, o) for n in FACTORS for o in (1, -1) if (n, o) != ("lambda", -1)]
)
def test_chained_schedules_multiply(other, order):
    make, factor = FACTORS[other]
    sampler, resumed = new_sampler(), new_sampler()
    parts, fresh = ([build(s) for build in (make, cycle)[::order]] for s in (sampler, resumed))
    seen = run(sampler, 23, *parts)
    resumed.load_state_dict(sampler.state_dict())
    (chain := ChainedScheduler(fresh)).load_state_dict(ChainedScheduler(parts).state_dict())
    assert seen + run(resumed, 22, chain) == pytest.approx(expect("cycle", 45, factor))


def test_a_warm_up_written_by_hand_lasts_one_step():
    sampler, seen = new_sampler(), []
    schedule = cycle(sampler)
    for step in range(25):
        sampler.param_groups[0]["lr"] *= warm(step)
        seen += run(sampler, 1, schedule)
    assert seen == pytest.approx(expect("cycle", 25, warm))


@own_kinds
@pytest.mark.parametrize("before", [None, "warm"])
def test_a_schedule_begins_when_it_is_built(kind, before):
    sampler = new_sampler()
    run(sampler, 13, *([KINDS[before](sampler)] if before else []))
    resumed = new_sampler()
    resumed.load_state_dict(sampler.state_dict())
    for each in (sampler, resumed):
        assert run(each, 25, KINDS[kind](each)) == pytest.approx(expect(kind, 25))


@own_kinds
@pytest.mark.parametrize("how", ["built after", "built before", "pickled", "copied"])
def test_the_samplers_state_is_enough_to_continue(kind, how):
    sampler, resumed = new_sampler(), new_sampler()
    run(sampler, 13)
    run(sampler, 7, schedule := KINDS[kind](sampler))
    if how.startswith("built"):
        schedule = KINDS[kind](resumed) if how == "built before" else None
        resumed.load_state_dict(through_a_file(sampler.state_dict()))
        schedule = schedule or KINDS[kind](resumed)
    else:
        schedule = (
            copy.deepcopy(schedule) if how == "copied" else pickle.loads(pickle.dumps(schedule))
        )
        resumed = schedule.optimizer
    assert run(resumed, 25, schedule) == pytest.approx(expect(kind, 25, first=7))


@pytest.mark.parametrize("with_schedule_state", [True, False])
def test_states_without_a_record_began_at_step_zero(with_schedule_state):
    sampler, resumed = new_sampler(), new_sampler()
    run(sampler, 7, schedule := cycle(sampler))
    resumed.load_state_dict({key: sampler.state_dict()[key] for key in ("state", "param_groups")})
    fresh = cycle(resumed)
    if with_schedule_state:
        fresh.load_state_dict({k: v for k, v in schedule.state_dict().items() if k != "_progress"})
    assert run(resumed, 25, fresh) == pytest.approx(expect("cycle", 25, first=7))


def test_start_step():
    sampler = new_sampler()
    expected = expect("flat", 4) + expect("cycle", 9)
    assert run(sampler, 13, cycle(sampler, start_step=4)) == pytest.approx(expected)
    assert run(sampler, 9, cycle(sampler, start_step=0)) == pytest.approx(
        expect("cycle", 9, first=13)
    )
    with pytest.raises(ValueError, match="start_step must be at least 0"):
        cycle(sampler, start_step=-1)


def test_the_temperature_comes_back():
    sampler = new_sampler()
    run(sampler, 4, schedule := cycle(sampler))
    assert run(sampler, 3)[1::2] == [0, 0.5, 0.5]  # nothing steps the schedule
    sampler = new_sampler()
    run(sampler, 4, schedule := cycle(sampler))
    sampler.param_groups[0]["temperature"] = 0.25
    schedule.step()
    assert run(sampler, 8, schedule)[1::2] == [0] * 6 + [0.25] * 2


def test_a_schedule_stepped_every_few_steps_keeps_exploring():
    sampler, temperatures = new_sampler(), []
    schedule = CyclicalLR(sampler, 40, explore=0.5)
    for _ in range(10):
        temperatures += run(sampler, 4)[1::2]
        schedule.step()
    assert temperatures == [0] * 20 + [0.5] * 20


@pytest.mark.filterwarnings("ignore:Detected call")
def test_accelerates_wrappers():
    import accelerate

    sampler = new_sampler()
    run(sampler, 3)
    accelerator = accelerate.Accelerator(cpu=True)
    schedule = accelerator.prepare(cycle(accelerator.prepare(sampler)))
    # With several processes, accelerate steps a schedule once for each.
    assert run(sampler, 25, schedule, schedule) == pytest.approx(expect("cycle", 25))
