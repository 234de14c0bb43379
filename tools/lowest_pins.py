"""Prints pip constraints that pin what users install to the lower bounds in a pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

USERS_EXTRAS = ("huggingface", "sklearn")
_BOUNDED = re.compile(r"(?P<name>[\w.-]+)(\[.*\])?>=(?P<version>[\d.]+)(,[^;]*)?")


def lowest_pins(pyproject: str) -> list[str]:
    project = tomllib.loads(pyproject)["project"]
    requirements = list(project["dependencies"])
    for extra in USERS_EXTRAS:
        requirements += project["optional-dependencies"][extra]
    pins = []
    for requirement in requirements:
        if (match := _BOUNDED.fullmatch(requirement)) is None:
            raise ValueError(f"cannot pin {requirement!r}; write it as 'name>=1.2,<2'")
        pins.append(f"{match['name']}=={match['version']}")
    return pins


if __name__ == "__main__":
    print(*lowest_pins(Path(sys.argv[1]).read_text(encoding="utf-8")), sep="\n")
