"""Reads YAML within limits, before a parser that would recurse or expand it without any."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

MAX_BYTES = 2**20
MAX_DEPTH = 32
MAX_VALUES = 20_000
SUFFIXES = (".yaml", ".yml")
_TEXT = "tag:yaml.org,2002:str"


class _TooLargeError(ValueError):
    pass


def check_depth(depth: int, source: object) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(
            f"{source} is nested too deeply: the limit is {MAX_DEPTH} levels, with aliases and "
            "included files written out, and each init_args counted as three"
        )


def _check_size(values: int, characters: int, source: object) -> None:
    if values > MAX_VALUES or characters > MAX_BYTES:
        raise _TooLargeError(
            f"{source} is too large for a config: the limit is 1 MiB and {MAX_VALUES:,} values, "
            "with aliases and included files written out"
        )


class _Composer(yaml.SafeLoader):
    def __init__(self, content: Any, source: object, depth: int) -> None:
        super().__init__(content)
        self._source, self._depth, self._values = source, depth, 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._values += 1
        _check_size(self._values, 0, self._source)
        check_depth(self._depth, self._source)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        # YAML 1.1 would read the duration 10:00:00:00 as a number in base 60.
        if isinstance(node, yaml.ScalarNode) and node.tag.endswith(":int") and ":" in node.value:
            node.tag = _TEXT
        return node


class Reader:
    """Reads the files and flags of one command, which share one allowance."""

    def __init__(self) -> None:
        self._values = self._characters = 0
        self._looked_at: set[str] = set()

    def file(self, path: Path, depth: int = 0) -> yaml.Node | None:
        """The file's content. The YAML parser decodes it, so a BOM or UTF-16 is no obstacle."""
        _check_size(0, path.stat().st_size, path)
        try:
            return self._read(path.read_bytes(), path, depth)
        except yaml.reader.ReaderError:
            raise ValueError(f"{path} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
        except yaml.YAMLError as error:
            problem = " ".join(str(error).replace('"<byte string>"', "the file").split())
            raise ValueError(f"{path} is not valid YAML: {problem}") from None

    def text(self, text: str, source: object, depth: int = 0) -> yaml.Node | None:
        """The list or mapping that a flag's value or a string spells, if it spells one."""
        if text.endswith(SUFFIXES):
            self._look_at(text, depth)
        if re.search(r"[\[{]|[-:?]\s", text):
            with contextlib.suppress(yaml.YAMLError):
                return self._read(text, source, depth)
        return None

    def _look_at(self, name: str, depth: int) -> None:
        """Limit the depth of a file that an argument names, which the parser may include.

        It may as well be data of the user's, so nothing else is asked of it.
        """
        if name not in self._looked_at and os.path.isfile(name):
            self._looked_at.add(name)
            inner = Reader()
            inner._looked_at = self._looked_at
            with open(name, "rb") as file, contextlib.suppress(yaml.YAMLError, _TooLargeError):
                inner._read(file, name, depth + 1)

    def _read(self, content: Any, source: object, depth: int) -> yaml.Node | None:
        root = _Composer(content, source, depth).get_single_node()
        if root is not None and not isinstance(root, yaml.ScalarNode):
            self._measure(root, source, depth)
        return root

    def _measure(self, node: yaml.Node, source: object, depth: int) -> None:
        """Walk through aliases too, so that one inside itself is too deep and a bomb too large."""
        check_depth(depth, source)
        self._values += 1
        self._characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        _check_size(self._values, self._characters, source)
        if isinstance(node, yaml.ScalarNode):
            self.text(node.value, source, depth)
        for child, levels in _children(node):
            self._measure(child, source, depth + levels)


def _children(node: yaml.Node) -> Iterator[tuple[yaml.Node, int]]:
    """Each node inside this one, and how many levels further in it is."""
    if isinstance(node, yaml.SequenceNode):
        yield from ((item, 1) for item in node.value)
    elif isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            yield key, 1
            # a.b.c is short for three levels. Each class within a class doubles the parser's time.
            yield value, 1 + key.value.count(".") + 2 * key.value.count("init_args")
