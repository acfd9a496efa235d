"""A mkdocs hook that brings into the site the files outside docs/ which its pages link to.

So a page can link to the README or to an example by its real path, which also works on a git host.
"""

import os
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
# These are in the navigation.
PAGES = {"README.md": "overview.md", "README.ru.md": "ru/overview.md", "CONTRIBUTING.md": "contributing.md"}
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_PICTURES = (".svg", ".png")


def on_files(files, config):
    waiting = [(Path(page.abs_src_path), page) for page in files.documentation_pages()]

    def brought(path):
        """The address in the site of a file of the repository, which is added if it is not there yet."""
        if path.is_relative_to(DOCS):
            return path.relative_to(DOCS).as_posix()
        name = path.relative_to(ROOT).as_posix()
        is_page = path.suffix not in _PICTURES
        uri = PAGES.get(name) or f"files/{name}{'.md' * (is_page and path.suffix != '.md')}"
        if path.exists() and files.get_file_from_path(uri) is None:
            file = File.generated(
                config,
                uri,
                content=_as_page(path, name) if is_page else path.read_bytes(),
                inclusion=InclusionLevel.INCLUDED if name in PAGES else InclusionLevel.NOT_IN_NAV,
            )
            files.append(file)
            if path.is_dir() or path.suffix == ".md":
                waiting.append((path / "listing" if path.is_dir() else path, file))
        return uri

    def relink(source, page):
        def address(link):
            target = Path(os.path.normpath(source.parent / link[0]))
            return posixpath.relpath(brought(target), posixpath.dirname(page.src_uri) or ".")

        page.content_string = _LINK.sub(address, page.content_string)

    for name in PAGES:
        brought(ROOT / name)
    while waiting:
        relink(*waiting.pop())
    return files


def _as_page(path, name):
    if path.is_dir():
        inside = sorted(item.name for item in path.iterdir() if item.name[0] not in "._")
        return f"# {name}\n\n" + "".join(f"- [{item}]({item})\n" for item in inside)
    text = path.read_text("utf-8")
    return text if path.suffix == ".md" else f"# {name}\n\n````{path.suffix[1:]}\n{text}````\n"
