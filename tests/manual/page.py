"""Reading a page into its blocks, and comparing what it shows with what was printed."""

import re
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("README*.md")), *sorted(ROOT.glob("docs/**/*.md"))]

_MARKERS = {"not run", "exit", "background", "retry", "varies"}
_PIECE = re.compile(
    r"^ *<!-- (?P<marker>[a-z ]+?)(?:: (?P<value>[^\n]*?))? -->$"
    r"|^(?P<indent> *)```(?P<language>\w*)(?P<rest>[^\n]*)\n(?P<body>.*?)^(?P=indent)```$",
    re.DOTALL | re.MULTILINE,
)


@dataclass
class Block:
    """`kind` is console, python, sql, file, setup, stop, postgres or needs."""

    kind: str
    text: str
    markers: dict = field(default_factory=dict)
    shown: str = ""
    name: str = ""
    line: int = field(default=0, compare=False)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks_of(text):
    blocks, markers, before = [], {}, None
    for piece in _PIECE.finditer(text):
        line, language = text.count("\n", 0, piece.start()) + 1, piece["language"]
        if marker := piece["marker"]:
            if marker in ("setup", "stop", "postgres", "needs"):
                blocks.append(Block(marker, piece["value"] or "", line=line))
            elif marker in _MARKERS:
                assert marker != "not run" or piece["value"], f"line {line}: say why the block is not run"
                markers[marker] = piece["value"]
            continue
        body = re.sub(rf"(?m)^{piece['indent']}", "", piece["body"])
        if title := re.search(r'title="([^"]+)"', piece["rest"]):
            blocks.append(Block("file", body, markers, name=title[1], line=line))
        elif language in ("console", "python", "sql"):
            blocks.append(Block(language, body, markers, line=line))
        elif language == "text" and before in ("python", "sql") and blocks:
            blocks[-1].shown = body
        markers, before = {}, None if title else language
    return blocks


def commands_of(block):
    """Each command of a console block, with the output that is shown under it."""
    first, *parts = re.split(r"(?m)^\$ ", block.text)
    assert not first.strip(), f"line {block.line}: a console block begins with `$ `"
    for part in parts:
        document = re.match(r"[^\n]*<<-?\s*['\"]?(\w+).*?\n\1\n", part, re.DOTALL)
        command = (document or re.match(r"(?:[^\n]*\\\n)*[^\n]*\n?", part))[0]
        yield command.strip(), part[len(command) :]


def twin_of(page):
    """The English page that a Russian one translates, if there is one."""
    name = page.name.replace(".ru.", ".")
    folders = [ROOT] if ".ru." in page.name else [ROOT / "docs/guides", ROOT / "docs"]
    twins = [folder / name for folder in folders if (folder / name).exists()]
    return twins[0] if twins and (".ru." in page.name or page.parent.name == "ru") else None


def missing_lines(shown, printed):
    """The lines of `shown` that are like no line of `printed`."""
    lines = [_loosely(line) for line in printed.splitlines()]
    missing = []
    for line in shown.splitlines():
        pattern = ".*".join(re.escape(_loosely(part)) for part in line.split("..."))
        if pattern.replace(".*", "") and not any(re.fullmatch(pattern, real) for real in lines):
            missing.append(line)
    return missing


def _loosely(line):
    line = re.sub(r"(?<![\w:/])/[\w.-]+(?:/[\w.-]+)+", "PATH", line)
    line = re.sub(r"(?<![\w])[-+](?=\d)", "", line)
    line = re.sub(r"\d+(?:[-+.,:T]\d+)*", "0", line)
    return re.sub(r"[\s|\u2500-\u259f]|[-+]{2,}", "", line)
