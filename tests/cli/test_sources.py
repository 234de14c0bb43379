"""Config files, what they include, and the limits on both."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bdl.cli import _config, _yaml, main
from bdl.cli._sources import shipped_names
from tests.helpers import ROOT

pytestmark = pytest.mark.usefixtures("workplace")


def parse(*args):
    return _config.parse(_config.parser_for("fit", list(args)), list(args))


def refusal(capsys, *args):
    assert main(["fit", *args]) == 1
    error = capsys.readouterr().err
    assert error.count("\n") == 1
    assert len(error) < 1000
    return error


@pytest.mark.parametrize(
    "name", ["fashion_sghmc", "fashion_sghmc.yaml", str(ROOT / "bdl/configs/fashion_sghmc.yaml")]
)
def test_a_shipped_config_is_found(name):
    Path("fashion_sghmc").mkdir()
    assert parse("-c", name).collect.burn_in == 2900


def test_configs_is_a_link_and_may_be_checked_out_as_a_file():
    link = ROOT / "configs"
    assert (link.readlink().as_posix() if link.is_symlink() else link.read_text()) == "bdl/configs"
    Path("configs").write_text("bdl/configs")
    assert parse("--config=configs/mnist_sgld.yaml").name == "mnist_sgld"


@pytest.mark.parametrize("file", ["fashion_sghmc", "fashion_sghmc.yaml", "fashion_sghmc.yml"])
def test_the_users_file_wins(file):
    Path(file).write_text("name: mine")
    assert parse("--config", "fashion_sghmc").name == "mine"


def test_a_missing_config_gets_suggestions(capsys):
    assert "did you mean fashion_sghmc or " in refusal(capsys, "--config=fashion_sgmhc")
    assert "did you mean mnist_vi?" in refusal(capsys, "--config=elsewhere/mnist_vi.yaml")
    assert ", ".join(shipped_names()) in refusal(capsys, "--config=absent")
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert "fashion_lenet_sghmc_cold" in capsys.readouterr().out


def test_included_files_are_read_like_any_other(capsys):
    Path("sub").mkdir()
    Path("sub/base.yaml").write_text("name: base\nchains: 3")
    Path("sub/trainer.yaml").write_text("max_time: 10:00:00:00", "utf-16")
    Path("sub/a.yaml").write_text("chains: 2\nconfig: base.yaml\nname: a\ntrainer: trainer.yaml")
    config = parse("--config=sub/a.yaml")
    assert (config.chains, config.name, config.trainer.max_time) == (3, "a", "10:00:00:00")
    assert parse("--trainer", "sub/trainer.yaml").trainer.max_time == "10:00:00:00"
    Path("sub/trainer.yaml").write_text("max_epochs: 1\nmax_epochs: 2")
    assert "trainer.yaml sets 'max_epochs' a second time" in refusal(capsys, "-c", "sub/a.yaml")


LISTS = "[" * 100_000 + "]" * 100_000
TOO_DEEP = {
    "lists": f"model: {{hidden: {LISTS}}}",
    "block lists": "model:\n  hidden:\n    " + "- " * 100_000 + "1",
    "mappings": "".join(f"{' ' * level}a:\n" for level in range(1000)),
    "a key": f"? {LISTS}\n: 1",
    "a dotted key": "? trainer" + ".a" * 5000 + "\n: 1",
    "a string": f"model: {{hidden: ['{LISTS}']}}",
    "an alias inside itself": "trainer: &a {callbacks: [*a]}",
    "a merge inside itself": "trainer: &a {<<: *a}",
    "a chain of aliases": "a0: &a0 1\n"
    + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(99)),
    "classes": "model: " + "{class_path: a.B, init_args: {b: " * 8 + "1" + "}}" * 8,
    "itself included": "config: deep.yaml",
}


@pytest.mark.parametrize("content", TOO_DEEP.values(), ids=TOO_DEEP)
def test_a_file_nested_too_deeply_is_named(content, capsys):
    Path("deep.yaml").write_text(content)
    assert "deep.yaml is nested too deeply: the limit is 32" in refusal(capsys, "-c=deep.yaml")


@pytest.mark.parametrize(
    ("args", "named"),
    [
        (["--model.hidden", LISTS], "the value of --model.hidden"),
        ([f"--trainer={{callbacks: {LISTS}}}"], "the value of --trainer"),
        (["--trainer" + ".a" * 5000, "1"], "the flag --trainer.a.a"),
        (["--trainer=deep.yaml"], "deep.yaml"),
        (["--config=outer.yaml"], "deep.yaml"),
        (["--model=my.Net", "--model.backbone=deep.yaml"], "deep.yaml"),
    ],
    ids=["a value", "a section", "a name", "a section's file", "an include", "an argument's file"],
)
def test_depth_is_limited_in_flags_and_included_files(args, named, capsys):
    Path("deep.yaml").write_text(f"callbacks: {LISTS}")
    Path("outer.yaml").write_text("trainer: deep.yaml")
    error = refusal(capsys, *args)
    assert error.startswith(f"bdl: error: {named}")
    assert "is nested too deeply" in error


@pytest.mark.parametrize("first", ["1", "x" * 100_000], ids=["many values", "a long value"])
def test_an_alias_bomb_is_named(first, capsys):
    lines = [f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]" for n in range(12)]
    Path("bomb.yaml").write_text("\n".join([f"a0: &a0 {first}", *lines]))
    assert "bomb.yaml is too large for a config" in refusal(capsys, "--config=bomb.yaml")


def test_a_large_file_of_data_may_be_named():
    Path("labels.yaml").write_text("source: labels.yaml\nlabels: [" + "1, " * 21_000 + "]")
    assert parse("--data.root=labels.yaml").data.root == "labels.yaml"


@given(st.lists(st.sampled_from(["[{}]", "{{a: {}}}", "[1, {}]"]), min_size=28, max_size=36))
def test_the_limit_is_the_stated_one(levels):
    text = "1"
    for level in levels:
        text = level.format(text)
    if len(levels) <= 32:
        assert _yaml.Reader().text(text, "it")
    else:
        with pytest.raises(ValueError, match="it is nested too deeply"):
            _yaml.Reader().text(text, "it")
