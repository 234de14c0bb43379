import json

import pytest
import torch

from bdl.diagnostics import ood_auroc
from experiments.results.trained import __main__ as experiment
from experiments.results.trained import baselines, scores
from experiments.results.trained.results import PARTS, Prediction, Result

INTENTS = ("alarm", "balance", "weather")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the CLINC150 experiment on made-up queries and a tiny random encoder."""
    pytest.importorskip("peft")
    import transformers

    from experiments.results.trained import clinc

    def queries(count, intents=INTENTS):
        return [
            [f"{intent}{' please' * (i % 2)}", intent] for i in range(count) for intent in intents
        ]

    data = {"train": queries(12), "val": queries(8), "test": queries(6)}
    data |= {f"oos_{part}": queries(4, ["oos"]) for part in ("train", "val", "test")}
    (tmp_path / "clinc150").mkdir()
    (tmp_path / "clinc150/data_full.json").write_text(json.dumps(data))

    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "please", *INTENTS]
    encoder = tmp_path / "encoder"
    transformers.BertTokenizer({word: i for i, word in enumerate(words)}).save_pretrained(encoder)
    sizes = {"hidden_size": len(words), "intermediate_size": 8, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes)
    torch.manual_seed(0)
    model = transformers.BertModel(config, add_pooling_layer=False)
    model.embeddings.word_embeddings.weight.data = torch.eye(len(words))  # easy to tell apart
    model.save_pretrained(encoder)

    page = tmp_path / "page.md"
    page.write_text("<!-- trained clinc -->\nold\n<!-- /trained clinc -->\n")
    monkeypatch.setattr(experiment, "PAGE", page)
    monkeypatch.setattr(clinc, "ENCODER", str(encoder))
    monkeypatch.setattr(clinc, "HEAD_LR", 0.5)
    monkeypatch.setattr(clinc, "EPOCHS", 12)
    monkeypatch.setattr(clinc.Clinc, "sampling_epochs", 4)
    return lambda *flags: experiment.main(
        ["clinc", f"--data={tmp_path}", f"--out={tmp_path}/runs", *flags]
    )


def computed(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [line for line in lines if line.startswith("computing")]


def test_an_interrupted_experiment_continues(run, monkeypatch, capsys):
    from experiments.results.trained.clinc import Clinc

    train, seeds = Clinc.trained_network, []

    def interrupted_once(task, seed):
        seeds.append(seed)
        if len(seeds) == 3:
            raise KeyboardInterrupt
        return train(task, seed)

    monkeypatch.setattr(Clinc, "trained_network", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run("--only=ensemble")
    run("--only=ensemble")
    assert seeds == [0, 1, 2, 2, 3, 4]
    assert "old" in experiment.PAGE.read_text()

    assert computed(capsys)
    run("--finished")
    assert not computed(capsys)
    text = experiment.PAGE.read_text()
    assert "| Deep ensemble of five, scaled | 100.00 |" in text
    assert "bdl" not in text


@pytest.mark.filterwarnings("ignore::bdl.ConvergenceWarning")
@pytest.mark.parametrize(("pattern", "package"), [("bdl_*", "bdl"), ("peer_*", "laplace")])
def test_every_method_keeps_what_the_network_learnt(run, capsys, pattern, package):
    pytest.importorskip(package)
    run(f"--only={pattern}", "--rows=validation")
    table = capsys.readouterr().out.partition("Differences")[0]
    rows = [line.split(" | ") for line in table.splitlines() if ", scaled |" in line]
    assert [row[1] for row in rows] == ["100.00"] * 4


def prediction(logits, labels):
    return Prediction(logits.log_softmax(1), torch.zeros(len(labels)), labels, 0.0)


def test_the_temperature_undoes_overconfidence():
    logits = torch.tensor([[3.0, 1.0]]).log().expand(4, 2)
    temperature = baselines.best_temperature(2.5 * logits, torch.tensor([0, 0, 0, 1]))
    assert temperature == pytest.approx(2.5, rel=1e-3)


def test_conformal_sets_take_the_right_rank():
    # Of 19 scores the 18th smallest is the threshold, so a class needs a probability of 0.1.
    def with_first_class_at(probs):
        return prediction(torch.stack([probs, 1 - probs], 1).log(), torch.zeros(len(probs)).long())

    held_out = with_first_class_at(torch.arange(1, 20) / 20)
    sets = scores.conformal_sets(held_out, with_first_class_at(torch.tensor([0.09, 0.11, 0.95])))
    assert sets.tolist() == [[False, True], [True, True], [True, False]]


def test_paired_errors_match_the_spread_over_data_sets():
    torch.manual_seed(0)

    def pair():
        labels, shared = torch.zeros(200).long(), torch.randn(3, 200, 3)
        shared[1, :, 0] += 2  # the familiar rows
        noisy = (shared + noise * torch.randn_like(shared) for noise in (1.0, 0.2))
        parts = ([prediction(logits, labels) for logits in method] for method in noisy)
        return [Result(dict(zip(PARTS, found, strict=True)), 0.0, {}) for found in parts]

    def auroc(result):
        return ood_auroc(*(baselines.entropy(result.parts[part].log_probs) for part in PARTS[1:]))

    pairs = [pair() for _ in range(200)]
    cells = [[cell.split(" ± ") for cell in scores.differences(*both)] for both in pairs]
    means, errors = torch.tensor([[list(map(float, c)) for c in row] for row in cells]).unbind(2)
    assert means[0, 2] == pytest.approx(auroc(pairs[0][0]) - auroc(pairs[0][1]), abs=1e-4)
    # The sd of 200 draws is known to 5%.
    torch.testing.assert_close(errors.mean(0), means.std(0), rtol=0.15, atol=0)
