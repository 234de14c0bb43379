"""Programs keep working: what tests/stored/interface.json pins may gain options, but not change.

After adding to the interface, pin the additions with `python -m tests.test_interface`.
"""

import inspect
import json

import pytest

from bdl.cli import _config
from tests.helpers import ROOT
from tools import public_api as api

PINNED = ROOT / "tests/stored/interface.json"


def words(value):
    """Each parameter as it is written, with ~ in front if it is keyword-only."""
    if isinstance(value, property):
        return []
    if inspect.isclass(value) and not api.is_built_by_users(value):
        optional = {
            f.name: f for f in getattr(value, "__dataclass_fields__", {}).values() if f.kw_only
        }
        return [f"~{n}={optional[n].default!r}" if n in optional else n for n in api.fields(value)]
    return ["~" * (p.kind is p.KEYWORD_ONLY) + str(p) for p in api.parameters(value)]


def interface():
    found = {}
    for name, value in api.public_names():
        if not inspect.ismodule(value):
            found[name] = words(value)
        if inspect.isclass(value):
            found |= {f"{name}.{m}": words(f) for m, f in api.own_members(value).items()}
    defaults = _config.build_parser("fit").get_defaults().as_dict()
    for key, section in defaults.items():
        own = isinstance(section, dict) and key != "trainer"
        found[f"config {key}"] = [f"~{k}={v!r}" for k, v in section.items()] if own else []
    found["config variational"] = [f"~{word}" for word in words(_config._Variational)]
    found["config autoencoder"] = [f"~{word}" for word in words(_config._Autoencoder)]
    return found


def still_serves(old, new):
    positional = [word for word in old if word[0] not in "~*"]
    added = [word for word in new if word not in old]
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all("=" in word or word[0] == "*" for word in added)
    )


def test_the_pinned_interface_still_holds():
    pinned, current = json.loads(PINNED.read_text("utf-8")), interface()
    broken = [
        n for n, old in pinned.items() if n not in current or not still_serves(old, current[n])
    ]
    assert not broken
    assert current == pinned, "pin the additions: python -m tests.test_interface"


@pytest.mark.parametrize(
    ("new", "fine"),
    [
        (["a", "b=1", "d=0", "~c=2", "~e=3"], True),
        (["b=1", "a", "~c=2"], False),
        (["a", "b=2", "~c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "~c=2", "~e"], False),
    ],
)
def test_only_optional_additions_pass(new, fine):
    assert still_serves(["a", "b=1", "~c=2"], new) == fine


def test_a_function_named_like_a_package_is_listed():
    assert {"bdl.mcmc", "bdl.abc.mcmc"} <= dict(api.public_names()).keys()


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
