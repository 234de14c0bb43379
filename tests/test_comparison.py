import pytest

from experiments import _runs
from experiments.results.comparison import rows, scores
from tests.helpers import ROOT


def test_every_row_has_a_config_and_every_seed_its_own_folder():
    every = [row for table in rows.TABLES.values() for row in table]
    assert all((ROOT / f"bdl/configs/{row.config}.yaml").is_file() for row in every)
    names = [name for row in every if not row.merged for name in row.run_names()]
    assert len(names) == len(set(names))


def test_an_interrupted_comparison_continues(tmp_path, monkeypatch):
    flags = "--trainer.max_epochs=1", "--model.hidden=[8]", "--data.download=false"
    row = rows.Row("Deep ensemble", "fashion_sgd", 2, flags, merged=True)
    bench, train, trained = scores.Bench(ROOT / "bdl/data/sample", tmp_path), _runs.train, []

    def interrupted_once(*arguments):
        trained.append(arguments[-1].name[-1])
        result = train(*arguments)
        if len(trained) == 2:
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(_runs, "train", interrupted_once)
    # The sample stands in for both data sets. Faded, it is unfamiliar.
    images, labels = bench._test_set("fashion")
    test_sets = {"fashion": (images, labels), "mnist": (images / 10, labels)}
    monkeypatch.setattr(bench, "test_set", test_sets.get)
    with pytest.raises(KeyboardInterrupt):
        bench.scores(row)
    single = rows.Row("SGD", "fashion_sgd", 2, flags)
    assert [(found.label, found.seeds) for found in bench.finished([row, single])] == [("SGD", 1)]
    (found,) = bench.scores(row)
    assert bench.scores(row) == [found]
    assert trained == ["0", "1", "1"]
    assert found["epochs"] == 2

    own, other = (bench.ensemble(row).classify(x) for x, _ in test_sets.values())
    for score, doubt in ("auroc_entropy", "entropy"), ("auroc_information", "mutual_information"):
        unfamiliar_is_higher = getattr(other, doubt)[:, None] > getattr(own, doubt)
        share = unfamiliar_is_higher.double().mean().item()
        assert abs(share - 0.5) > 0.1  # or swapping the two sets would not show
        assert found[score] == pytest.approx(share, abs=1e-3)

    page = tmp_path / "page.md"
    page.write_text("above\n<!-- mnist -->\nold\n<!-- /mnist -->\nbelow\n")
    _runs.replace_table(page, "mnist", scores.table({row: [found]}))
    text = page.read_text()
    assert f"| Deep ensemble |  | {100 * found['accuracy']:.2f} |" in text
    assert ("old" in text, text.endswith("below\n")) == (False, True)
