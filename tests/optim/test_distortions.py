"""Priors, options and layers that would change the target are never passed over in silence."""

import copy

import pytest
import torch
from torch import nn

from bdl.optim import SGHMC, SGLD
from tests.helpers import every_variant, flat, small_net, train

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def two_groups(first, second):
    model = small_net()
    layers = model[0].parameters(), model[2].parameters()
    return model, [{"params": layers[0]} | first, {"params": layers[1]} | second]


@pytest.mark.parametrize("requested", [{"prior_std": 0.5}, {"weight_decay": 0.4}])
@pytest.mark.parametrize("decay", [0.0, 0.01, 0.4])
def test_a_prior_replaced_in_every_group(requested, decay):
    model, groups = two_groups({"weight_decay": decay}, {"weight_decay": 0.0})
    with pytest.warns(UserWarning, match="is replaced by.*group 1 has weight_decay=0"):
        sampler = SGLD(groups, 1.0, num_data=10, temperature=0, **requested)
    weight, bias = model[0].weight, model[2].bias
    expected = weight.detach() * (1 - decay), bias.detach().clone()
    weight.grad, bias.grad = torch.zeros_like(weight), torch.zeros_like(bias)
    sampler.step()
    torch.testing.assert_close((weight, bias), expected)
    sampler.load_state_dict(sampler.state_dict())
    assert list(copy.deepcopy(sampler).distortions()) == ["prior_replaced"]
    for group in sampler.param_groups:
        group.update(prior_std=0.5, weight_decay=0.0)
    assert not sampler.distortions()


def test_one_flat_group_warns():
    with pytest.warns(UserWarning, match="Group 1 has weight_decay=0, so its prior is flat"):
        sampler = SGLD(two_groups({}, {"weight_decay": 0})[1], 0.1, num_data=10, prior_std=1.0)
    assert not sampler.distortions()
    sampler = SGLD(small_net().parameters(), 0.1, num_data=10, prior_std=1.0)
    with pytest.warns(UserWarning, match="Group 1 has weight_decay=0"):
        sampler.add_param_group({"params": small_net().parameters(), "weight_decay": 0})


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ({}, {"weight_decay": 0, "prior_std": None}, {"prior_std": 1.0}),
        ({}, {"weight_decay": 0.3}, {"prior_std": 1.0}),
        ({"prior_std": 2.0}, {"prior_std": 3.0}, {"weight_decay": 0.1}),
        ({"weight_decay": 0.1}, {"weight_decay": 0.1}, {"weight_decay": 0.1}),
        ({"weight_decay": 0.1}, {"weight_decay": 0.0}, {}),
    ],
)
def test_priors_chosen_on_purpose_are_quiet(first, second, options):
    model, groups = two_groups(first, second)
    sampler = SGLD(groups, 0.1, num_data=10, **options)
    train(model, sampler, 1)
    assert not sampler.distortions()


@pytest.mark.parametrize(
    ("option", "message"),
    [("weight_decay", "weight_decay is ignored"), ("momentum", "ignores"), ("maximize", "ignores")],
)
def test_an_option_that_would_be_ignored_warns(option, message):
    model = small_net()
    sampler = SGLD(model.parameters(), 0.1, num_data=10, prior_std=1.0)
    sampler.param_groups[0][option] = 0.5
    with pytest.warns(UserWarning, match=message):
        train(model, sampler, 1)
    train(model, sampler, 1)
    assert bool(sampler.distortions()) == (option == "weight_decay")


@pytest.mark.parametrize(
    ("name", "value"), [("num_data", 0), ("prior_std", 0), ("weight_decay", -1)]
)
def test_a_bad_option_written_later_is_refused(name, value):
    model, groups = two_groups({}, {})
    sampler, before = SGLD(groups, 0.1, num_data=10), flat(model)
    sampler.param_groups[1][name] = value
    with pytest.raises(ValueError, match=f"{name} must be"):
        train(model, sampler, 1)
    assert flat(model).equal(before)


@pytest.mark.parametrize("option", ["max_norm", "scale_grad_by_freq"])
def test_embeddings_that_bend_the_chain(option):
    model = nn.Sequential(nn.Embedding(5, 2, **{option: True}), nn.Linear(2, 1))
    sampler = SGLD(model.parameters(), 0.1, num_data=10)
    with pytest.warns(UserWarning, match=f"without {option}"):
        sampler.attach(model)
    sampler.attach(model)
    assert list(sampler.distortions()) == [option]
    model[0].requires_grad_(False)
    assert not sampler.distortions()


def test_a_gradient_that_comes_and_goes():
    def run(set_to_none):
        experts = nn.ParameterList([torch.zeros(5000), torch.zeros(5000)])
        sampler = SGHMC(experts.named_parameters(), 0.1, 0.5, num_data=1, prior_std=1.0, seed=0)
        for step in range(200):
            sampler.zero_grad(set_to_none)
            experts[step % 2].square().sum().backward()  # a curvature of 1 on average
            sampler.step()
        return sampler, flat(experts).var().item()

    with pytest.warns(UserWarning, match="Only some steps give parameter '0'.*set_to_none=False"):
        sampler, variance = run(True)
    assert list(sampler.distortions()) == ["intermittent_gradient"]
    assert variance == pytest.approx(1 / 3, rel=4 * (2 / 10_000) ** 0.5)
    sampler, variance = run(False)
    assert not sampler.distortions()
    assert variance == pytest.approx(1 / 2, rel=4 * (2 / 10_000) ** 0.5)


@every_variant
def test_lazy_layers(make):
    lazy, plain, x = nn.LazyLinear(2), nn.Linear(3, 2), torch.randn(4, 3)
    samplers = [make(model.parameters(), 0.1, num_data=4, seed=0) for model in (lazy, plain)]
    samplers[0].attach(lazy)
    samplers[0].step(), samplers[1].step()
    lazy(x)
    plain.load_state_dict(lazy.state_dict())
    for model, sampler in zip((lazy, plain), samplers, strict=True):
        model(x).square().mean().backward()
        sampler.step()
    assert flat(lazy).equal(flat(plain))
    resumed = make(nn.LazyLinear(2).parameters(), 0.1, num_data=4)
    resumed.load_state_dict(samplers[0].state_dict())
    assert resumed.num_steps == 2


@pytest.mark.parametrize("max_grad_norm", [0, 0.01])
def test_hugging_faces_trainer(max_grad_norm, tmp_path):
    import transformers

    from bdl._optimizers import unwrap_optimizer

    config = transformers.BertConfig(
        vocab_size=20,
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=8,
    )
    rows = [{"input_ids": row, "labels": row[0] % 2} for row in torch.randint(20, (32, 5))]
    arguments = transformers.TrainingArguments(
        tmp_path, max_steps=20, max_grad_norm=max_grad_norm, save_strategy="no", use_cpu=True
    )
    trainer = transformers.Trainer(
        transformers.BertForSequenceClassification(config),
        arguments,
        train_dataset=rows,
        optimizer_cls_and_kwargs=(SGHMC, {"lr": 0.001, "num_data": 32, "prior_std": 0.1}),
    )
    with pytest.warns(UserWarning, match="prior_std=0.1 is replaced|clipped"):
        trainer.train()
    found = list(unwrap_optimizer(trainer.optimizer).distortions())
    assert found == ["prior_replaced"] + ["clipped"] * bool(max_grad_norm)


@pytest.mark.parametrize("temperature", [0, 1])  # a schedule may begin at 0
def test_weights_that_are_tied_through_their_data_are_noticed(temperature):
    model = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Linear(4, 4))
    model[1].weight.data = model[0].weight.data
    sampler = SGLD(model.named_parameters(), 0.01, num_data=10, temperature=temperature)
    with pytest.warns(UserWarning, match="0.weight.* is also that of .*1.weight"):
        train(model, sampler, 2)
    assert list(sampler.distortions()) == ["shared_memory"]
