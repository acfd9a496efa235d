"""Runs `plaza2 demo` and draws what it prints as docs/demo.svg, the README's picture."""

import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from rich.console import CONSOLE_SVG_FORMAT, Console
from rich.text import Text

PICTURE = Path(__file__).parents[1] / "docs" / "demo.svg"
COLUMNS = 112
# rich's own template loads its font from another host. This one takes the reader's.
TEMPLATE = re.sub(
    r"\s*@font-face \{\{.*?\}\}|\s*<!--.*?-->", "", CONSOLE_SVG_FORMAT, flags=re.DOTALL
).replace("Fira Code,", '"DejaVu Sans Mono", Menlo, Consolas,')


def demo_output() -> str:
    with tempfile.TemporaryDirectory() as folder:
        variables = {**os.environ, "FORCE_COLOR": "1", "TERM": "xterm", "TMPDIR": folder}
        command = [sys.executable, "-m", "plaza2", "demo"]
        return subprocess.run(
            command, env=variables, stdout=subprocess.PIPE, encoding="utf-8", check=True
        ).stdout


def draw(output: str) -> str:
    """Two tables are left out to keep the picture short, and the end because it names a temporary file."""
    steps, _trades, _positions, report, verdict, *_ = output.split("\n\n")
    console = Console(record=True, width=COLUMNS, file=io.StringIO())
    console.print(Text.assemble(("$ ", "bold green"), ("plaza2 demo", "bold")))
    for part in (steps, "...", report, "", verdict):
        console.print(Text.from_ansi(part))
    return console.export_svg(title="plaza2", code_format=TEMPLATE, unique_id="demo")


if __name__ == "__main__":
    PICTURE.write_text(draw(demo_output()), "utf-8")
    print(f"Wrote {PICTURE}")
