import numpy as np
import pandas as pd
import polars as pl
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam
from torch.testing import assert_close

import bdl
from bdl import Target
from tests.target.pyro_support import batched, joint

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::bdl.ConvergenceWarning")

COLUMNS = {"x": [1, 2, 3, 5], "y": [2.0, 4.5, 6, 9], "region": ["w", "e", "w", "n"]}
FRAME = pd.DataFrame(COLUMNS, index=list("pqrs")).assign(day=pd.Timestamp("2020"))
GAPPY = FRAME.assign(x=[1, None, 3, 5], region=["w", None, "w", "n"])
TENSORS = torch.tensor([1.0, 2, 3, 5]), torch.tensor([2, 0, 2, 1]), torch.tensor(COLUMNS["y"])
STANDARD = dist.Normal(0.0, 1.0)


def grouped(x, region, y):
    with pyro.plate("regions", len(region.unique())):
        slope = pyro.sample("slope", dist.Normal(1.0, 2.0))
        pyro.sample("other", STANDARD)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(slope[region] * x, 1.0), obs=y)


def of_table(table):
    grouped(table["x"], table["region"], table["y"])


def density(model, *args):
    flat = Target.from_pyro(model, *args).flat()
    return flat.log_prob(torch.linspace(-1, 1, len(flat.init)))


@pytest.mark.parametrize(
    "call",
    [
        (grouped, FRAME.x, FRAME.region, FRAME.y[::-1]),
        (grouped, COLUMNS["x"], COLUMNS["region"], COLUMNS["y"]),
        (grouped, FRAME.x.astype("Int64"), FRAME.region.astype("category"), FRAME.y),
        (of_table, FRAME),
        (of_table, pl.DataFrame(COLUMNS)),
        (of_table, COLUMNS),
        (of_table, {"x": FRAME.x, "region": FRAME.region, "y": FRAME.y[::-1]}),
        (lambda frame: grouped(frame.x, frame.region, frame.y), FRAME),
    ],
)
def test_data_in_any_container_give_one_density_and_their_labels(call):
    target, values = Target.from_pyro(*call), {"slope": TENSORS[0][:3], "other": TENSORS[2][:3]}
    assert_close(target.log_prob(values), joint(grouped, values, *TENSORS))
    assert target.labels == {"slope": [("e", "n", "w")], "other": [("e", "n", "w")]}


def test_labels_reach_the_draws_of_a_reparameterised_site():
    model = poutine.reparam(of_table, {"slope": LocScaleReparam(0.0)})
    draws = bdl.mcmc.nuts(Target.from_pyro(model, FRAME), 2, 4, 1, seed=0, max_steps=2)
    assert draws.labels["slope"] == [("e", "n", "w")]


def test_id_numbers_and_row_labels_name_a_plate():
    ids = pd.Series([905, 17, 905, 230], index=FRAME.index)
    for levels in (bdl.Levels(ids), ids.astype("category")):
        assert Target.from_pyro(grouped, FRAME.x, levels, FRAME.y).labels["slope"] == [
            (17, 230, 905)
        ]
    with pytest.raises(IndexError, match=r"wrap it in bdl\.Levels"):
        Target.from_pyro(grouped, FRAME.x, ids, FRAME.y)

    def model(y):
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(pyro.sample("u", STANDARD), 1.0), obs=y)

    assert Target.from_pyro(model, FRAME.y).labels == {"u": [tuple("pqrs")]}


REGIONS = pd.DataFrame({"name": ["w", "s", "e", "n"], "height": [3.0, 9, 1, 2]})


@pytest.mark.parametrize(
    "regions", [REGIONS.set_index("name"), pl.DataFrame(REGIONS.to_dict("list"))]
)
def test_levels_follow_a_table_of_their_covariates(regions):
    def model(regions, table):
        with pyro.plate("regions", len(regions)):
            mean = regions["height"] + pyro.sample("z", STANDARD)
            pyro.deterministic("mean", mean)
        pyro.deterministic("by_row", mean[table["region"]])

    target = Target.from_pyro(model, regions, FRAME[:3])
    assert target.labels["z"] == target.labels["mean"] == [("w", "s", "e", "n")]
    assert target.flat().constrain(torch.zeros(4))["by_row"].tolist() == [3, 1, 3]


def test_a_frame_serves_as_a_matrix():
    def model(X, y):
        weight = pyro.sample("weight", STANDARD.expand([X.shape[1]]).to_event(1))
        pyro.sample("y", dist.Normal(X @ weight, 1.0), obs=y)

    assert_close(
        density(model, FRAME[["x"]], FRAME.y), density(model, TENSORS[0][:, None], TENSORS[2])
    )
    target = Target.from_pyro(model, FRAME[["x", "region"]], FRAME.y)
    assert target.labels == {"weight": [("x", "region=e", "region=n", "region=w")]}
    assert batched(target.flat()) == "vectorised"


def test_a_model_may_still_convert_its_own_arguments():
    def model(frame, names):
        x, y = (torch.tensor(frame[name].values).float() for name in names)
        grouped(x, TENSORS[1], y)

    assert_close(density(model, FRAME, ["x", "y"]), density(grouped, *TENSORS))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ((grouped, FRAME.x, FRAME.region, FRAME.y.reset_index(drop=True)), "labels of x and y"),
        ((of_table, FRAME.drop(columns="y")), "asks for the column 'y'"),
        ((grouped, FRAME.day, FRAME.region, FRAME.y), "holds dates"),
        ((grouped, FRAME.region, FRAME.region, FRAME.y), "calculates with them"),
        ((lambda t: grouped(t.x * (t.region == "w"), t.region, t.y), FRAME), "equal no text"),
        (
            (lambda t: grouped(t.y.float() * (t.region == "w"), TENSORS[1], t.y), GAPPY),
            "equal no text",
        ),
        ((lambda t: grouped(t.x > 2, TENSORS[1], t.y), GAPPY), "takes them for numbers"),
    ],
)
def test_data_that_would_be_misread_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        Target.from_pyro(*call)


@pytest.mark.parametrize(
    "family",
    [
        lambda m: dist.Bernoulli(logits=m),
        lambda m: dist.Binomial(3, logits=m),
        lambda m: dist.Poisson(m.exp()),
        lambda m: dist.Categorical(logits=m * torch.arange(2)),
    ],
)
def test_observations_take_the_type_that_their_distribution_needs(family):
    def model(y):
        pyro.sample("y", family(pyro.sample("m", STANDARD)), obs=y)

    y = np.array([True, False, True])
    expected = density(model, torch.tensor([1.0, 0, 1]))
    for given in (y, y.astype(int), torch.tensor(y), torch.tensor(y).long()):
        assert_close(density(model, given), expected)
    for given in (pd.array([*y, None], "boolean"), pl.Series(["yes", None, "no", "yes"])):
        with pytest.warns(UserWarning, match="left out"):
            assert_close(density(model, given), expected)


TIMES = 1.7e9 + np.arange(4.0)


@pytest.mark.parametrize("times", [TIMES, TIMES.astype(int), torch.tensor(TIMES)])
def test_variables_follow_data_that_need_float64(times):
    def model(times):
        pyro.sample("y", dist.Normal(pyro.sample("m", dist.Normal(1.7e9 + 1, 1.0)), 1.0), obs=times)

    target = Target.from_pyro(model, times)
    assert (target.init["m"].dtype, torch.get_default_dtype()) == (torch.float64, torch.float32)
    expected = STANDARD.log_prob(torch.tensor([1.0, -2, -1, 0, 1])).sum().item()
    at = {"m": torch.tensor(1.7e9 + 2, dtype=torch.float64)}
    assert target.log_prob(at).item() == pytest.approx(expected)


def test_a_model_that_cannot_run_in_float64_is_warned_of():
    layer = torch.nn.Linear(1, 1)

    def model(times):
        pyro.sample("m", dist.Normal(layer(times[:, None] - 1.7e9), 1.0))

    with pytest.warns(UserWarning, match="float32 is too coarse for times"):
        Target.from_pyro(model, TIMES)
