"""The Makefile's environments, made by a shell script that stands for Python."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT
from tools.lowest_pins import lowest_pins

pytestmark = pytest.mark.skipif(
    sys.platform == "win32" or not shutil.which("make"), reason="needs make and sh"
)

# It hands code to the real Python under a false version. Its environments only log their commands.
FAKE_PYTHON = """#!/bin/sh
case $1 in
--version) echo Python 3.{minor}.0 ;;
-c) exec "{real}" -S -c "import sys
sys.version_info, sys._base_executable = (3, {minor}, 0), '{path}'
sys.modules['ensurepip'] = sys.modules['pip'] = sys
$2" ;;
-m) mkdir -p "$3/bin"
    touch "$3/pyvenv.cfg"
    ln -s "{path}" "$3/bin/python"
    for name in pip bdl pytest; do
        printf '#!/bin/sh\\n[ "$1" = --version ] || echo %s "$1" >> log\\n' $name > "$3/bin/$name"
        chmod +x "$3/bin/$name"
    done ;;
*) exec "{real}" -S "$@" ;;
esac
"""


@pytest.fixture(autouse=True)
def _clone(workplace):
    shutil.copytree(ROOT / "tools", "tools")
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy2(ROOT / name, name)
    for minor in (9, 11):
        path = workplace / f"python3.{minor}"
        path.write_text(FAKE_PYTHON.format(minor=minor, real=sys.executable, path=path))
        path.chmod(0o755)


def make(python, target="demo"):
    """What make printed as errors, and the commands that it ran in the environment."""
    command = ["make", target, f"PYTHON={python}"]
    result = subprocess.run(command, env={"PATH": os.environ["PATH"]}, capture_output=True)
    assert bool(result.returncode) == bool(result.stderr)
    with open("log", "a+") as log:
        log.seek(0)
        commands = log.read().splitlines()
        log.truncate(0)
    return result.stderr.decode(), commands


INSTALLED_AND_RAN = "", ["pip install", "bdl demo"]


@pytest.mark.parametrize(
    ("python", "cause"), [("./python3.9", "is Python 3.9.0"), ("./absent", "does not run")]
)
def test_an_unfit_python_is_refused_before_anything_is_made(python, cause):
    error, _ = make(python)
    assert f"needs Python 3.11 or later, but '{python}' {cause}" in error
    assert "PYTHON=python3.11" in error
    assert not os.path.exists(".venv")


def test_a_working_environment_is_kept_whatever_python_is_named():
    assert make("./python3.11") == INSTALLED_AND_RAN
    assert make("./python3.9") == ("", ["bdl demo"])


@pytest.mark.parametrize("fault", ["old", "python removed", "moved"])
def test_an_unfit_environment_is_replaced_and_filled_again(fault, workplace):
    make("./python3.11")
    os.utime("pyproject.toml", (0, 0))
    os.utime(".venv/.base", (1, 1))  # some versions of make see only whole seconds
    if fault == "moved":
        (workplace / ".venv/bin/pip").write_text("#!/gone/python\n")
    else:
        os.remove(".venv/bin/python")
        os.symlink(workplace / ("python3.9" if fault == "old" else "gone"), ".venv/bin/python")
    assert "needs Python" in make("./python3.9")[0]
    assert os.path.exists(".venv/.base")
    assert make("./python3.11") == INSTALLED_AND_RAN


def test_an_environment_is_kept_when_pip_has_a_trouble_of_its_own(workplace):
    make("./python3.11")
    (workplace / ".venv/bin/pip").write_text("#!/bin/sh\necho pip.conf is malformed; exit 2\n")
    assert "pip.conf is malformed" in make("./python3.11")[0]
    assert os.path.exists(".venv/.base")


@pytest.mark.parametrize("file", [".venv", ".venv/notes.txt"])
def test_what_is_not_an_environment_is_left_alone(file, workplace):
    (path := workplace / file).parent.mkdir(exist_ok=True)
    path.write_text("mine")
    assert ".venv is not a virtual environment" in make("./python3.11")[0]
    assert path.read_text() == "mine"


def test_an_environment_for_windows_is_left_alone(workplace):
    os.makedirs(".venv/Scripts")
    (workplace / ".venv/pyvenv.cfg").touch()
    assert "made for Windows" in make("./python3.11")[0]
    assert os.path.exists(".venv/Scripts")


def test_the_lowest_versions_get_an_environment_of_their_own(workplace):
    assert make("./python3.11", "test-lowest") == ("", ["pip install", "pytest -n"])
    pins = (workplace / ".venv-lowest/pins.txt").read_text().split()
    pinned = {pin.split("==")[0] for pin in pins}
    assert {"torch", "jsonargparse", "transformers", "scikit-learn"} <= pinned
    assert not os.path.exists(".venv")


def test_pins_are_the_lower_bounds():
    pyproject = """
    project.dependencies = ["a-b[extra]>=1.2,<2"]
    project.optional-dependencies = {huggingface = ["c>=5"], sklearn = [], dev = ["d>=1"]}
    """
    assert lowest_pins(pyproject) == ["a-b==1.2", "c==5"]
    with pytest.raises(ValueError, match="cannot pin 'c<5'"):
        lowest_pins(pyproject.replace("c>=5", "c<5"))
