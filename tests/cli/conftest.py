import functools

import matplotlib as mpl
import pytest
from matplotlib.figure import Figure

from bdl.cli import _config
from bdl.lightning import Evaluate, data

_built_once = functools.cache(_config.build_parser)
_read_once = functools.cache(data.load_sample)


@pytest.fixture(autouse=True)
def _blank_figures(request, monkeypatch):
    """Figures are built and saved but not painted, which would take half of a short run."""
    if not request.node.get_closest_marker("paints"):
        monkeypatch.setattr(Figure, "draw", lambda figure, renderer: None)
        monkeypatch.setitem(mpl.rcParams, "figure.dpi", 4)


@pytest.fixture
def _no_figures(monkeypatch):
    """For runs whose figures would be those that the tests of the commands have built."""
    monkeypatch.setattr(Evaluate, "_draw", lambda *_: ())


@pytest.fixture(autouse=True)
def _shared_images(monkeypatch):
    monkeypatch.setattr(data, "load_sample", _read_once)


@pytest.fixture(autouse=True)
def _shared_parsers(monkeypatch):
    """A parser keeps nothing of what it has parsed, and takes longer to build than to use."""
    monkeypatch.setattr(
        _config, "build_parser", lambda command, own=(): _built_once(command, frozenset(own))
    )
