"""A MkDocs hook that brings the README, and the files that pages link to, into the site.

The pages' links are written for a Git host, where they can lead anywhere in the repository.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from pygments.lexers import find_lexer_class_for_filename

# Code is matched first, so that nothing in it is taken for a link.
_CODE_OR_LINK = re.compile(r"(`+).*?\1|(?<=\]\()(?P<target>[^)#:\s]+)(?=[)#])", re.DOTALL)


def on_files(files: Files, *, config: MkDocsConfig) -> Files:
    docs = Path(config.docs_dir)
    root = docs.parent

    def place_in_site(path: Path) -> Path:
        """A file outside docs/ gets a page when the first link leads to it."""
        if path == root / "README.md":
            return docs / "index.md"
        if path.is_relative_to(docs) or not (path.is_relative_to(root) and path.exists()):
            return path  # MkDocs reports a link that leads nowhere
        name = path.relative_to(root).as_posix()
        uri = f"source/{name}.md"
        if uri not in files.src_uris:
            content, unlisted = _show(path, name), InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, uri, content=content, inclusion=unlisted))
        return docs / uri

    def relink(source: Path) -> str:
        def replace(match: re.Match[str]) -> str:
            if not match["target"]:
                return match[0]
            target = place_in_site(Path(os.path.normpath(source.parent / match["target"])))
            return Path(os.path.relpath(target, place_in_site(source).parent)).as_posix()

        return _CODE_OR_LINK.sub(replace, source.read_text("utf-8"))

    for page in files.documentation_pages():
        if page.abs_src_path:
            page.content_string = relink(Path(page.abs_src_path))
    files.append(File.generated(config, "index.md", content=relink(root / "README.md")))
    return files


def _show(path: Path, name: str) -> str:
    """A page with a file's text, or with the names in a folder."""
    if path.is_dir():
        text = "\n".join(sorted(entry.name for entry in path.glob("[!._]*")))
    else:
        text = path.read_text("utf-8")
    lexer: Any = find_lexer_class_for_filename(path.name)
    language = lexer.aliases[0] if lexer else "text"
    fence = "`" * 8  # longer than any fence in the file
    return f"---\nsearch:\n  exclude: true\n---\n# `{name}`\n\n{fence}{language}\n{text}\n{fence}\n"
