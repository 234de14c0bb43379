"""Real transformers, peft and accelerate, on tiny models built from configs."""

import copy
import functools
import math
import re
import shutil

import peft
import pytest
import torch
import transformers as hf
from accelerate import Accelerator

import bdl
from bdl.diagnostics import check_chain, scores
from bdl.huggingface import CollectSamples
from tests.distributed.support import on_ranks
from tests.lightning.support import scalars

IDS = torch.randint(1, 30, (32, 6), generator=torch.Generator().manual_seed(0))
CLASSIFIED = [{"input_ids": row, "labels": row[0] % 2} for row in IDS]
CONTINUED = [{"input_ids": row, "labels": row} for row in IDS]


def bert():
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    base = hf.BertForSequenceClassification(
        hf.BertConfig(vocab_size=30, num_hidden_layers=1, **sizes)
    )
    return peft.get_peft_model(base, peft.LoraConfig(task_type="SEQ_CLS", r=2))


def gpt():
    torch.manual_seed(0)
    sizes = {"n_embd": 64, "n_layer": 2, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    base = hf.GPT2LMHeadModel(hf.GPT2Config(vocab_size=30, **sizes))
    return peft.get_peft_model(
        base, peft.LoraConfig(task_type="CAUSAL_LM", r=2, fan_in_fan_out=True)
    )


def t5():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    return hf.T5ForConditionalGeneration(
        hf.T5Config(vocab_size=30, decoder_start_token_id=0, **sizes)
    )


def train(folder, collect, *, model=None, rows=CLASSIFIED, resume=None, **options):
    model, num_data = model or bert(), options.pop("num_data", len(rows))
    make = options.pop("make", functools.partial(bdl.optim.SGHMC, num_data=num_data, prior_std=1.0))
    quiet = {"report_to": [], "use_cpu": True, "disable_tqdm": True, "logging_steps": 4}
    plain = {"max_steps": 12, "save_steps": 4, "max_grad_norm": 0, "lr_scheduler_type": "constant"}
    trainer = hf.Trainer(
        model,
        hf.TrainingArguments(folder, **quiet | plain | options),
        train_dataset=rows,
        optimizers=(make(model.parameters(), lr=0.01), None),
        callbacks=[collect],
    )
    trainer.train(resume)
    return trainer


def test_collects_monitors_saves_and_reloads(tmp_path):
    collect = CollectSamples(2, 2, store="trainable", every_n_steps=1)
    trainer = train(tmp_path, collect, report_to="tensorboard", gradient_accumulation_steps=2)
    assert collect.ensemble.steps == [4, 6, 8, 10, 12]
    assert [log["ensemble/samples"] for log in trainer.state.log_history[:3]] == [1, 3, 5]
    assert scalars(tmp_path / "runs/sampler", "ensemble/samples")[12] == 5
    name = next(name for name in collect.thermometer.latest()["kinetic"] if "lora_A" in name)
    assert 12 in scalars(tmp_path / "runs/sampler", f"kinetic_temperature/{name}")

    collect.ensemble.save(tmp_path / "posterior")
    fresh, members = bert(), []
    fresh.classifier.original_module.reset_parameters()  # as from_pretrained would leave it
    loaded = bdl.Ensemble.load(tmp_path / "posterior", fresh)
    for sample in loaded:
        fresh.load_state_dict(sample)
        members.append(fresh.eval()(input_ids=IDS).logits)
    assert loaded.predict(input_ids=IDS).equal(torch.stack(members))
    result = loaded.predictive(trainer.get_eval_dataloader(CLASSIFIED))
    torch.testing.assert_close(result.probs, torch.stack(members).softmax(-1).mean(0))


@pytest.mark.parametrize("where", ["same folder", "new folder", "moved folder"])
def test_resumes_with_all_its_samples(where, tmp_path):
    train(tmp_path / "a", unbroken := CollectSamples(1, 1, max_samples=8))
    expected = unbroken.ensemble.steps, unbroken.ensemble.predict(input_ids=IDS)
    source = shutil.move(tmp_path / "a", tmp_path / "b") if where[0] == "m" else tmp_path / "a"
    resumed = CollectSamples(1, 1, max_samples=8)
    folder = tmp_path / ("a" if where == "same folder" else "b")
    options = {"restore_callback_states_from_checkpoint": where == "new folder"}
    train(folder, resumed, resume=str(source / "checkpoint-8"), **options)
    assert resumed.ensemble.steps == expected[0]
    assert resumed.ensemble.predict(input_ids=IDS).equal(expected[1])
    assert [path.name for path in folder.glob("samples*")] == ["samples"]


def test_a_checkpoint_without_the_sampler_is_refused(tmp_path):
    train(tmp_path, first := CollectSamples(), max_steps=6, save_only_model=True)
    with pytest.raises(ValueError, match="save_only_model"):
        train(tmp_path, CollectSamples(), resume=str(tmp_path / "checkpoint-4"))
    assert len(first.ensemble.predict(IDS)) == 6


def test_a_loss_of_the_users_own_under_accumulation_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(
        hf.Trainer, "compute_loss", lambda _, model, batch, **__: model(**batch).loss
    )
    with pytest.warns(UserWarning, match="divide the summed loss by num_items_in_batch"):
        train(tmp_path, CollectSamples(), max_steps=1, gradient_accumulation_steps=2)


def test_a_new_run_leaves_the_old_samples_alone(tmp_path):
    train(tmp_path, first := CollectSamples(), max_steps=3)
    before = first.ensemble.predict(IDS)
    train(tmp_path, second := CollectSamples(), max_steps=2)
    assert (len(second.ensemble), first.ensemble.predict(IDS).equal(before)) == (2, True)
    with pytest.raises(FileExistsError, match="empty directory"):
        train(tmp_path, CollectSamples(directory=tmp_path / "samples"))


def test_settings_that_change_the_target_are_named(tmp_path):
    with pytest.raises(TypeError, match=r"has AdamW.*optimizers=\(sampler"):
        train(tmp_path, CollectSamples(), make=torch.optim.AdamW)
    for options, message in [
        ({"max_grad_norm": 1.0}, "max_grad_norm=0"),
        ({"label_smoothing_factor": 0.1}, "label smoothing"),
        ({"num_data": 4}, "there are 32 training examples"),
        ({"model": gpt(), "rows": CONTINUED}, "mean over about 6 labels"),
    ]:
        with pytest.warns(UserWarning, match=message):
            train(tmp_path, CollectSamples(), max_steps=1, **options)


@pytest.mark.parametrize(
    ("make", "rows", "num_data", "expected"),
    [(bert, CLASSIFIED, 32, 1), (gpt, CONTINUED, 176, 1), (gpt, CONTINUED, 32, 2 / 11)],
)
@pytest.mark.filterwarnings("ignore:the model's loss is a mean")
def test_the_scale_of_the_loss_under_accumulation(make, rows, num_data, expected, tmp_path):
    for module in (model := make()).modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
    # Each step takes all the rows, in batches of 12, 12 and 8, so the scale has no noise.
    options = {"per_device_train_batch_size": 12, "gradient_accumulation_steps": 3, "max_steps": 4}
    trainer = train(
        tmp_path, collect := CollectSamples(), model=model, rows=rows, num_data=num_data, **options
    )
    data = trainer.get_train_dataloader()
    verdict = check_chain(collect.ensemble, data, collect.thermometer, data=data)
    # Of a row's six tokens five are predicted, and the Trainer may count either number.
    found = float(re.search(r"scale of the loss (\S+)", str(verdict))[1])
    assert found == pytest.approx(expected, rel=0.11 if make is gpt else 1e-3)
    assert ("scale" in verdict.problems) == (expected != 1)


def run_and_resume_from_halfway(folder, rank):
    # transformers 5.0 loads any optimizer's state onto "cpu:0", a place that torch does not know.
    torch.serialization.register_package(99, lambda storage: None, lambda storage, place: storage)
    results = []
    for resume in (None, str(folder / "run/checkpoint-4")):
        collect = CollectSamples(1, 1)
        trainer = train(folder / "run", collect, resume=resume, ddp_backend="gloo", max_steps=8)
        torch.distributed.barrier()
        results.append(collect.ensemble.predict(IDS))
        torch.distributed.barrier()
    return [*results, trainer.state.log_history[0]["loss"]]


def test_two_processes(tmp_path):
    first, second = on_ranks(run_and_resume_from_halfway, tmp_path, 2)
    (unbroken, resumed, loss), (other_unbroken, other_resumed, _) = first, second
    assert len(unbroken) == 7
    assert all(map(unbroken.equal, (resumed, other_unbroken, other_resumed)))
    assert loss == pytest.approx(math.log(2), abs=0.1)  # the mean over both, and not their sum


def bart_decoder():
    sizes = {"d_model": 8, "decoder_ffn_dim": 8, "decoder_layers": 1, "decoder_attention_heads": 2}
    return hf.BartForCausalLM(hf.BartConfig(vocab_size=30, init_std=1.0, **sizes))


def prompted_gpt():
    config = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    return peft.get_peft_model(gpt().unload(), config)


@pytest.mark.parametrize(
    ("make", "roll"), [(gpt, 0), (gpt, 2), (t5, 0), (bart_decoder, -1), (prompted_gpt, 0)]
)
def test_scores_agree_with_the_models_own_loss(make, roll):
    model, labels = make(), IDS.roll(roll, 1)
    labels[:9, 4:] = -100
    (ensemble := bdl.Ensemble(model)).add()
    batch = hf.BatchEncoding({"input_ids": IDS, "attention_mask": IDS > 0, "labels": labels})
    expected = copy.deepcopy(model).eval()(**batch).loss.item()
    assert scores(ensemble.predictive(batch))["nll"] == pytest.approx(expected, rel=1e-5)


def test_next_tokens_are_shifted_exactly_once():
    (ensemble := bdl.Ensemble(model := gpt())).add()
    repeated, shifted = (
        ensemble.predictive((IDS, IDS)),
        ensemble.predictive((IDS[:, :-1], IDS[:, 1:])),
    )
    assert scores(repeated) == pytest.approx(scores(shifted), rel=1e-5)
    keyed = {"attention_mask": torch.ones_like(IDS), "input_ids": IDS}, IDS
    found = ensemble.predictive(keyed, likelihood=bdl.likelihoods.Categorical(ignore_index=0))
    assert scores(found) == pytest.approx(scores(shifted), rel=1e-5)
    with pytest.raises(ValueError, match="let forward return"):
        ensemble.predictive(IDS, forward=lambda model, ids: (model(ids), ids))
    with pytest.raises(ValueError, match="predicts each next token"):
        bdl.likelihoods.Categorical().loss(model(IDS), IDS)


def test_a_lora_sample_on_disk(tmp_path):
    model = gpt()
    trainable = [param for param in model.parameters() if param.requires_grad]
    sampler = bdl.optim.SGLD(trainable, 0.01, num_data=32)
    model, sampler = Accelerator(cpu=True).prepare(model, sampler)
    ensemble = bdl.Ensemble(model, directory=tmp_path / "samples", store="trainable")
    ensemble.follow(sampler)
    for _ in range(30):
        sampler.zero_grad()
        model(IDS, labels=IDS).loss.backward()
        sampler.step()
    ensemble.save(tmp_path / "file")
    limit = 1.1 * sum(param.nbytes for param in trainable)
    assert (tmp_path / "file").stat().st_size / 30 < limit
    assert (tmp_path / "samples/sample-00000030.safetensors").stat().st_size < limit
