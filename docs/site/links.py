"""MkDocs hooks, so that links written for the repository also work in the site.

The README becomes the home page. A file outside docs/ that a page links to is copied into the site.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent.parent
ROOT = DOCS.parent
README = ROOT / "README.md"
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    waiting = [README, *(Path(x.abs_src_path).resolve() for x in files.documentation_pages())]
    while waiting:
        path = waiting.pop()
        is_new = files.get_file_from_path(_place(path)) is None
        if is_new and path.is_file():
            where = InclusionLevel.INCLUDED if path == README else InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _place(path), abs_src_path=path, inclusion=where))
        if path.suffix == ".md" and path.is_file():
            linked = [(path.parent / x).resolve() for x in _LINK.findall(path.read_text("utf-8"))]
            waiting += [x for x in linked if files.get_file_from_path(_place(x)) is None]
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    source = Path(page.file.abs_src_path).resolve()

    def relinked(link: re.Match[str]) -> str:
        target = _place((source.parent / link[0]).resolve())
        return Path(os.path.relpath(target, Path(_place(source)).parent)).as_posix()

    return _LINK.sub(relinked, markdown)


def _place(path: Path) -> str:
    """Where a file of the repository stands in the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    name = path.relative_to(ROOT).as_posix()
    # A browser shows a file such as LICENSE only if it has an extension.
    return name if path == README else f"repository/{name}{'' if path.suffix else '.txt'}"
