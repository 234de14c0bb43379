"""Where options come from: config files, the files that they include, and flags."""

import difflib
import os
from collections.abc import Iterator
from pathlib import Path

import yaml

from bdl.cli import _yaml

_SHIPPED = Path(__file__).parent.parent / "configs"
_GROUPS = ("model", "data", "collect", "monitor", "evaluate", "trainer")
_MAY_BE_FILES = (*_GROUPS, "optimizer", "lr_scheduler", "sample")
_MAY_BE_EMPTY = (*_GROUPS, "init_args", "callbacks")
_MAPPING = "tag:yaml.org,2002:map"


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.yaml"))


def find_config(name: str, beside: Path = Path()) -> Path:
    """The user's file of this name or, if there is none, the shipped config."""
    path = Path(name).expanduser()
    for folder in (Path(), beside):
        for suffix in ("", *_yaml.SUFFIXES):
            if os.path.isfile(found := f"{folder / path}{suffix}"):
                return Path(found)
    names, stem = shipped_names(), path.name.removesuffix(".yaml")
    # Where git cannot make links, it checks the link configs/ out as a plain file.
    if stem in names and (name == path.name or os.path.isfile(path.parent)):
        return _SHIPPED / f"{stem}.yaml"
    close = [stem] if stem in names else difflib.get_close_matches(stem, names, 3, 0.7)
    raise FileNotFoundError(
        f"there is no config file {path}; "
        + (
            f"did you mean {' or '.join(close)}?"
            if close
            else f"the shipped configs are {', '.join(names)}"
        )
    )


def _check_keys(node: yaml.Node, source: object) -> None:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_keys(item, source)
    if not isinstance(node, yaml.MappingNode):
        return
    names = set()
    for key, value in list(node.value):
        name, line = str(key.value), key.start_mark.line + 1
        if name in names:  # YAML would keep the last and say nothing
            raise ValueError(f"{source} sets {name!r} a second time on line {line}; keep one")
        names.add(name)
        if _is_blank(value):
            # A forgotten prior_std must not pass for a flat prior; an emptied section is harmless.
            if name not in _MAY_BE_EMPTY:
                raise ValueError(
                    f"{source} gives {name!r} no value on line {line}; add one, or null"
                )
            node.value.remove((key, value))
        _check_keys(value, source)


def _fill_sample(root: yaml.MappingNode) -> None:
    """A `sample:` with nothing under it asks for the defaults, where YAML would read null."""
    for index, (key, value) in enumerate(root.value):
        if key.value == "sample" and _is_blank(value):
            root.value[index] = key, yaml.MappingNode(_MAPPING, [])


def _is_blank(node: yaml.Node) -> bool:
    return node.value == "" and node.tag.endswith(":null")


def _is_text(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and node.tag.endswith(":str")


def _has_class_path(node: yaml.Node) -> bool:
    return isinstance(node, yaml.MappingNode) and any(
        key.value == "class_path" or (key.value == "<<" and _has_class_path(value))
        for key, value in node.value
    )


class Sources:
    """A command's arguments as `self.args`, with every file checked and replaced by its text.

    `self.classes` holds the sections that are given a class, by `class_path` or by a bare name,
    and `self.flagged` the keys that are set by a flag.
    """

    def __init__(self, args: list[str]) -> None:
        self._reader = _yaml.Reader()
        self.args: list[str] = []
        self.classes: set[str] = set()
        self.flagged: set[str] = set()
        for flag, value in _flags(args):
            _yaml.check_depth(flag.count("."), f"the flag {flag[:40]}...")
            if value is None:
                self.args.append("--sample={}" if flag == "--sample" else flag)
            elif flag in ("--config", "-c"):
                self._add_config(find_config(value), 0)
            else:
                self.args.append(f"{flag}={self._flag_value(flag, value)}")

    def _flag_value(self, flag: str, value: str) -> str:
        key = flag.removeprefix("--")
        self.flagged.add(key)
        included = self._included(key, value, Path(), 0)
        node = included or self._reader.text(value, f"the value of {flag}", flag.count("."))
        is_section = key in _MAY_BE_FILES and isinstance(node, yaml.MappingNode)
        self._note_class(key, _has_class_path(node) if node else True)
        return yaml.serialize(node) if is_section else value

    def _note_class(self, key: str, names_one: bool) -> None:
        section, _, option = key.partition(".")
        if names_one and option in ("", "class_path", "help"):
            self.classes.add(section)

    def _settings(self, path: Path, depth: int, *, is_whole: bool = False) -> yaml.MappingNode:
        root = self._reader.file(path, depth)
        if not isinstance(root, yaml.MappingNode):
            raise ValueError(f"{path} must hold `key: value` settings")
        if is_whole:
            _fill_sample(root)
        _check_keys(root, path)
        return root

    def _included(self, key: str, name: str, beside: Path, depth: int) -> yaml.MappingNode | None:
        """The settings of a section that is given as a file's name."""
        if key in _MAY_BE_FILES and (name.endswith(_yaml.SUFFIXES) or os.path.isfile(name)):
            return self._settings(find_config(name, beside), depth + 1)
        return None

    def _add_config(self, path: Path, depth: int) -> None:
        """Add the file's settings in order, with those of a `config: other.yaml` in its place."""
        settings: list[tuple[yaml.Node, yaml.Node]] = []
        for key, value in self._settings(path, depth, is_whole=True).value:
            if key.value == "config" and _is_text(value):
                self._add_settings(settings)
                self._add_config(find_config(value.value, path.parent), depth + 1)
                settings = []
                continue
            if _is_text(value):
                value = self._included(key.value, value.value, path.parent, depth) or value
            self._note_class(str(key.value), _is_text(value) or _has_class_path(value))
            settings.append((key, value))
        self._add_settings(settings)

    def _add_settings(self, settings: list[tuple[yaml.Node, yaml.Node]]) -> None:
        if settings:
            text = yaml.serialize(yaml.MappingNode(_MAPPING, settings))
            self.args.append(f"--config={text}")


def _flags(args: list[str]) -> Iterator[tuple[str, str | None]]:
    """Each flag with its value, whether that follows a space or an equals sign."""
    remaining = args[::-1]
    while remaining:
        flag, equals, value = (arg := remaining.pop()).partition("=")
        if not flag.startswith("--") and flag != "-c":
            yield arg, None
        elif equals:
            yield flag, value
        elif remaining and not remaining[-1].startswith("--") and flag != "--help":
            yield flag, remaining.pop()
        else:
            yield flag, None
