import textwrap

import pytest

import bdl
from tests.helpers import ROOT
from tests.layer_rules import Source

LAYERS = [
    {"ensemble", "likelihoods", "diagnostics", "plots", "target", "draws"},
    {"_inference"},
    {"optim", "mcmc", "vi", "evidence", "laplace", "abc"},
    {"models", "data", "sampling", "calibration"},
    {"lightning", "huggingface", "sklearn"},
    {"cli", "__main__"},
]


def test_imports_run_one_way_and_no_package_uses_what_is_private_to_another():
    paths = (ROOT / "bdl").rglob("*.py")
    texts = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths}
    violations = Source(texts, LAYERS, shared={"_reading"}).violations()
    hint = "If an object is the package's own and only its attribute's name is shared, annotate it."
    assert not violations, "\n".join([*violations, hint])


@pytest.mark.parametrize("name", bdl.__all__)
def test_public_names_exist_and_are_documented(name):
    value = getattr(bdl, name)
    assert value.__doc__
    assert all(getattr(value, inner).__doc__ for inner in getattr(value, "__all__", []))


# A small library in which to plant violations. Both `target` and `mcmc` define `_both`.
LIBRARY = {
    "bdl/__init__.py": "from bdl.target import Target\nfrom bdl.cli import Run",
    "bdl/_shared.py": "def helper(): ...\ndef _inner(): ...",
    "bdl/_inference/__init__.py": "",
    "bdl/target/__init__.py": "from bdl.target._target import Target",
    "bdl/target/_target.py": """
        class Base:
            _flag = True
            def _hook(self): ...
        class Target(Base):
            def __init__(self):
                self._state, self._both = 1, 2
                object.__setattr__(self, "_frozen", 3)
    """,
    "bdl/mcmc/__init__.py": "",
    "bdl/mcmc/_kernel.py": """
        from bdl.target import Target
        class Kernel:
            def __init__(self, target: Target):
                self.target, self._both, self._own = target, 1, 2
        class Derived(Target): ...
    """,
    "bdl/cli/__init__.py": "class Run:\n _folder: str",
}
IMPORTS = "from bdl.target import Target\nfrom bdl.mcmc._kernel import Derived, Kernel\n"


def planted(code, path="bdl/mcmc/_new.py"):
    texts = {name: textwrap.dedent(text) for name, text in LIBRARY.items()} | {path: code}
    return [violation.partition(": ")[2] for violation in Source(texts, LAYERS).violations()]


@pytest.mark.parametrize(
    "code",
    [
        "from bdl.target._target import Target",
        "from bdl.target._target import *",
        "from bdl.target import _target",
        "from bdl.target import Target, _target as module",
        "import bdl.target._target",
        "import bdl.target._target as module",
        "from ..target._target import Target",
        "from ..target import _target",
        "def f():\n from bdl.target._target import Target",
        "if TYPE_CHECKING:\n from bdl.target._target import Target",
        "importlib.import_module('bdl.target._target')",
        "import bdl\nbdl.target._target.Target",
        "from .. import target as t\nt._target",
        "from bdl import target\ngetattr(target, '_target')",
    ],
)
def test_a_private_import_is_found(code):
    assert planted(code) == ["uses _target, which is private to target"]


@pytest.mark.parametrize("name", ["_state", "_hook", "_flag", "_frozen", "_both"])
@pytest.mark.parametrize(
    "code",
    [
        "def f(x): return x.NAME",
        "def f(x): x.y[0].NAME = 1",
        "def f(x): del x.NAME",
        "def f(x): return getattr(x, 'NAME', None)",
        "def f(x): return hasattr(x, 'NAME')",
        "def f(x): setattr(x, 'NAME', 1)",
        "def f(x): return vars(x)['NAME']",
        "def f(x): return x.__dict__['NAME']",
        "operator.attrgetter('y.NAME')",
        "Target.NAME",
        "Target().NAME",
        "def f(x: Target): return x.NAME",
        "def f(x: Kernel | Target): return x.NAME",
        "def f(x: Kernel): return x.target.NAME",
        "def f(x: Derived): return x.NAME",
        "def make(x: Kernel) -> Target: ...\nmake(Kernel()).NAME",
        "class A(Target):\n def f(self): return self.NAME",
        "class A(Derived):\n def f(self): return super().NAME",
        "class A(Derived):\n def f(self): self.NAME = 1",
    ],
)
def test_a_private_attribute_is_found(code, name):
    found = planted(IMPORTS + code.replace("NAME", name))
    assert found == [f"uses {name}, which is private to target"]


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("class A(Derived):\n def _hook(self): ...", "overrides _hook, which is private to target"),
        ("import bdl\nclass A(bdl.Target):\n _flag = 0", "overrides _flag, which is private"),
        ("def f(run): return run._folder", "uses _folder, which is private to cli"),
        ("from bdl._shared import _inner", "uses _inner, which is private to _shared"),
        ("from bdl._inference._graph import record", "uses _graph, which is private to _inference"),
        ("import bdl.cli", "imports cli, which is in a higher layer"),
        ("from bdl import Run", "imports cli, which is in a higher layer"),
        ("def f():\n from .. import cli", "imports cli, which is in a higher layer"),
        ("import bdl\nbdl.cli", "imports cli, which is in a higher layer"),
        ("if TYPE_CHECKING: ...\nelse:\n import bdl.cli", "imports cli, which is in a higher"),
    ],
)
def test_other_violations_are_found(code, fault):
    (found,) = planted(IMPORTS + code)
    assert found.startswith(fault)


def test_every_module_has_its_place():
    assert planted("from bdl import Target", "bdl/_new.py") == [
        "imports target, but lies below every package"
    ]
    assert planted("from bdl._shared import helper", "bdl/_new.py") == []
    assert planted("", "bdl/_new/__init__.py") == ["_new is in no layer"]
    assert planted("", "bdl/new.py") == ["new is in no layer"]


@pytest.mark.parametrize(
    "code",
    [
        "from bdl import _shared\n_shared.helper()",
        "from bdl._inference.driver import run",
        "from . import _kernel\nfrom ._kernel import _anything",
        "if TYPE_CHECKING:\n from bdl.cli import Run",
        "import torch\ntorch._state",
        "def f(x): return x._own, x._replace(), x.__dict__",
        "def f(x: Kernel): return x._both",
        "def f(x: 'Kernel'): return x._both",
        "def f(xs: dict[str, Kernel]): return [x._both for x in xs.values()]",
        "class A(Kernel):\n def f(self): return self._both, copy.copy(self)._both",
        "class A:\n def _hook(self): self._state = 1",
    ],
)
def test_what_is_allowed_passes(code):
    assert planted(IMPORTS + code) == []
