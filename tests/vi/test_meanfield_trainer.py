"""`MeanField` around Hugging Face models, and under their Trainer."""

import inspect
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from bdl.vi import MeanField

transformers = pytest.importorskip("transformers")
peft = pytest.importorskip("peft")

IDS = torch.arange(40).view(8, 5) % 29


def bert(head="BertForSequenceClassification", dropout=0.1):
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=30,
        hidden_size=8,
        num_hidden_layers=2,
        num_attention_heads=2,
        intermediate_size=8,
        max_position_embeddings=8,
        hidden_dropout_prob=dropout,
        attention_probs_dropout_prob=dropout,
    )
    return getattr(transformers, head)(config)


def with_lora(model):
    return peft.get_peft_model(model, peft.LoraConfig(r=2, init_lora_weights=False))


def arguments(folder, **options):
    quiet = {"report_to": [], "use_cpu": True, "disable_tqdm": True, "save_strategy": "no"}
    return transformers.TrainingArguments(str(folder), **quiet | options)


class VariationalTrainer(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        outputs = model(**inputs)
        loss = outputs.loss + self.model.kl() / len(self.train_dataset)
        return (loss, outputs) if return_outputs else loss


@pytest.mark.parametrize("reentrant", [True, False])
@pytest.mark.parametrize("lora", [True, False])
def test_gradient_checkpointing(reentrant, lora):
    def gradients(recompute):
        model = bert()
        if recompute:
            model.gradient_checkpointing_enable({"use_reentrant": reentrant})
            model.enable_input_require_grads()
        net = MeanField(with_lora(model) if lora else model, init_std=0.1)
        sum(net(input_ids=ids, labels=ids[:, 0] % 2).loss for ids in IDS.split(4)).backward()
        assert all(param.grad is not None for param in net.log_variances)
        return [param.grad for param in net.parameters()]

    assert_close(gradients(True), gradients(False))


@pytest.mark.parametrize("lora", [True, False])
def test_the_trainer_trains_evaluates_saves_and_resumes(tmp_path, lora):
    def trainer():
        model = bert("BertForMaskedLM")  # its weights are tied
        options = {"max_steps": 2, "save_strategy": "steps", "save_steps": 1}
        args = arguments(tmp_path, gradient_checkpointing=True, **options)
        net = MeanField(with_lora(model) if lora else model)
        return VariationalTrainer(net, args, train_dataset=rows, eval_dataset=rows)

    rows = [{"input_ids": row, "labels": row, "unused": "text"} for row in IDS]
    first = trainer()
    assert "input_ids" in inspect.signature(first.model.forward).parameters
    first.train()
    assert first.evaluate()["eval_loss"] > 0
    assert first.predict(rows).predictions.shape == (8, 5, 30)
    resumed = trainer()
    resumed.train(str(tmp_path / "checkpoint-1"))
    assert_close(resumed.model.state_dict(), first.model.state_dict())


def test_the_recipe_counts_the_kl_once_when_batches_accumulate(tmp_path):
    net, reference = (MeanField(bert(dropout=0.0), init_std=1e-7) for _ in range(2))
    (reference(IDS, labels=IDS[:, 0] % 2).loss + reference.kl() / 8).backward()
    options = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4}
    args = arguments(
        tmp_path, max_steps=1, optim="sgd", learning_rate=1, max_grad_norm=0, **options
    )
    rows = [{"input_ids": row, "labels": row[0] % 2} for row in IDS]
    VariationalTrainer(net, args, train_dataset=rows).train()
    expected = [param - param.grad for param in reference.parameters()]
    assert_close(list(net.parameters()), expected, rtol=0, atol=1e-4)


def test_training_without_the_kl_warns(tmp_path):
    rows = [{"input_ids": row, "labels": row[0] % 2} for row in IDS]
    trainer = transformers.Trainer(MeanField(bert()), arguments(tmp_path, max_steps=12), None, rows)
    with pytest.warns(UserWarning, match=r"kl\(\) was never called"):
        trainer.train()


def test_calls_that_are_no_steps_do_not_warn():
    net = MeanField(nn.Linear(2, 1))
    optimizer = torch.optim.Adam(net.parameters())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(12):
            net(torch.randn(3, 2)).sum().backward()
        for _ in range(12):
            (net(torch.randn(3, 2)).sum() + net.kl()).backward()
            optimizer.step()
