"""The manual's Python, and the examples, run as they are printed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import plaza2
from tests.mirror import environment

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README*.md"), *sorted(ROOT.glob("docs/*.md"))]


def python_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE))


def run(tmp_path, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, env=environment(), capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [*filter(python_of, PAGES)], ids=lambda page: page.name)
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path):
    run(tmp_path, "-c", python_of(page))


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("back_office_sync", "FORTS_TRADE_REPL: "),
        ("order_entry", "cancelled 3"),
        ("late_join", "holds"),
        ("quoting", "Stopped with 0 orders left"),
    ],
)
def test_an_example_runs(name, shown, tmp_path):
    assert shown in run(tmp_path, ROOT / "examples" / f"{name}.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    for name in re.findall(r"`(test_\w+)`", page.read_text("utf-8")):
        assert f"def {name}(" in tests


def test_every_public_name_can_be_imported():
    assert all(getattr(plaza2, name).__name__ == name for name in plaza2.__all__)
