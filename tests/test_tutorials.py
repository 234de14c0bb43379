"""The tutorials run, draw the figures that they show, and find what their text says."""

import json
import random
import re
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bdl
from tests.test_docs import TUTORIALS, run_python
from tools.tutorial_figures import CURVES, SCREENSHOT, figures_of

pytestmark = pytest.mark.usefixtures("workplace")
PAGES = {page.stem: page for page in TUTORIALS}


def follow(name, *replacements):
    plt.switch_backend("agg")
    variables = run_python(PAGES[name], replacements)
    plt.close("all")
    assert {path.name for path in Path().glob("*.png")} == figures_of(PAGES[name]) - {SCREENSHOT}
    return SimpleNamespace(**variables)


def test_every_tutorial_has_a_test():
    assert all(f"test_{name.replace('-', '_')}" in globals() for name in PAGES)


def test_first_posterior():
    with pytest.warns(bdl.ConvergenceWarning, match="too short to burn in"):
        page = follow("first-posterior")
    assert not page.hasty.verdict
    assert page.ensemble.verdict
    assert page.loaded.verdict

    low, high = page.result.interval(0.9)
    among_data, in_gap, outside = high - low
    assert among_data < 0.45  # the noise alone gives 0.33
    assert min(in_gap, outside) > 2 * among_data

    gap, truth = page.grid.abs() < 0.7, page.wave(page.grid)
    assert ((page.low < truth) & (truth < page.high))[gap].all()
    assert (page.one_curve - truth)[gap].abs().max() > 0.5


def test_lightning():
    page = follow(
        "lightning",
        ("max_epochs=80", "max_epochs=50"),
        ("check_val_every_n_epoch=4", "check_val_every_n_epoch=50"),
        ("devices=1,", "devices=1, enable_progress_bar=False, enable_checkpointing=False,"),
    )
    assert set(page.verdict.problems) == {"mixing"}

    sgd, posterior = (
        bdl.diagnostics.classification_metrics(probs, page.test_y)
        for probs in page.candidates.values()
    )
    assert posterior["accuracy"] == pytest.approx(sgd["accuracy"], abs=0.03)
    assert posterior["nll"] < sgd["nll"] - 0.05
    assert page.candidates["SGD"].amax(1).mean() > sgd["accuracy"] + 0.05

    logged = EventAccumulator("logs/sghmc/version_0").Reload()
    last = {tag: logged.Scalars(tag)[-1].value for tag in CURVES}
    assert last.pop("ensemble/val_nll") < last.pop("val_nll")
    assert list(last.values()) == pytest.approx([1, 1], abs=0.1)  # the two temperatures


def write_questions(intents, fillers):
    """Stand in for CLINC150. A question names its intent, or has only filler words."""
    pick = random.Random(0).choices

    def split(count, keywords):
        return [
            [" ".join([word, *pick(fillers, k=2)]), word] for word in keywords for _ in range(count)
        ]

    splits = {"train": split(100, intents), "val": split(20, intents), "test": split(30, intents)}
    Path("data_full.json").write_text(json.dumps(splits | {"oos_test": split(50, fillers)}))


def write_encoder(folder, words):
    """Stand in for the pretrained model, with a tiny BERT whose attention averages its input."""
    import transformers as hf

    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words]
    hf.BertTokenizer({token: i for i, token in enumerate(tokens)}).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 8, "num_attention_heads": 1}
    encoder = hf.BertModel(hf.BertConfig(vocab_size=len(tokens), num_hidden_layers=1, **sizes))
    attention = encoder.encoder.layer[0].attention
    for layer, gain in (attention.self.value, 4), (attention.output.dense, 4):
        torch.nn.init.orthogonal_(layer.weight, gain)
    torch.nn.init.orthogonal_(encoder.pooler.dense.weight)
    encoder.save_pretrained(folder)


def test_huggingface():
    text = PAGES["huggingface"].read_text("utf-8")
    intents = re.findall(r'"(\w+)"', "".join(re.findall(r"(?m)^intents \+?= .*", text)))
    fillers = ["what", "is", "my", "please"]
    write_questions(intents, fillers)
    write_encoder("encoder", sorted({*"_".join(intents + fillers).split("_")}))

    page = follow("huggingface", ("sentence-transformers/all-MiniLM-L6-v2", "encoder"))
    assert (len(page.train), len(page.held_out), len(page.test)) == (100, 200, 300)
    assert all("classifier" in name for name in page.posterior.names)
    disagreements = page.familiar.mutual_information, page.unfamiliar.mutual_information
    assert bdl.diagnostics.ood_auroc(*disagreements) > 0.8

    network, posterior, calibrated = map(bdl.diagnostics.scores, page.results.values())
    assert calibrated["accuracy"] > 0.9
    assert calibrated["nll"] < network["nll"] < posterior["nll"]
    assert page.coverage > 0.95 - 3 * 0.02  # the sd of 180 scored and 300 test questions
    in_scope, out_of_scope = (
        (sets.sum(1) != 1).float().mean() for sets in (page.test_sets, page.other_sets)
    )
    assert out_of_scope > 3 * in_scope  # the shares that are passed on


def test_hierarchical():
    with pytest.warns(bdl.ConvergenceWarning, match="for spread") as caught:
        page = follow("hierarchical")
    assert [warning.category for warning in caught].count(bdl.ConvergenceWarning) == 1
    assert not page.draws.stats["diverging"].any()

    # The Monte Carlo errors are 0.0007 for a mean, and 0.007 for the probability.
    means = page.summary.loc[["chance[Clemente]", "chance[Alvis]"], "mean"]
    assert list(means) == pytest.approx([0.294, 0.242], abs=0.004)
    assert page.better == pytest.approx(0.83, abs=0.04)
    own, pooled, posterior = page.errors.values()
    assert posterior < pooled
    assert posterior / own == pytest.approx(0.5, abs=0.05)
