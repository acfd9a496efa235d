"""A program written against a release keeps working."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
TOOL = ROOT / "tools" / "public_surface.py"


@pytest.fixture(scope="module")
def today():
    return set(subprocess.check_output([sys.executable, TOOL], text=True).splitlines())


def breaks(old, new):
    """What an old program may use and is gone, and what is newly required of it."""
    lost = {fact for fact in old - new if " needs " not in fact}
    demanded = {fact for fact in new - old if " needs " in fact and fact.partition(" needs ")[0] in old}
    return sorted(lost | demanded)


def test_the_public_surface_is_the_listed_one(today):
    listed = set((ROOT / "tests" / "data" / "public-surface.txt").read_text().splitlines())
    assert breaks(listed, today) == []
    assert sorted(today - listed) == [], f"if these are meant to be public, see {TOOL.name}"


def test_nothing_that_a_release_offered_is_lost(each_release, today):
    done = each_release.python(TOOL)
    assert done.returncode == 0, done.stderr
    assert breaks(set(done.stdout.splitlines()), today) == []


def test_a_lost_flag_and_a_new_required_argument_are_breaks():
    old = {"f", "f takes a", "$ plaza2 sync --db"}
    assert breaks(old, {"f", "f takes a", "f needs b", "g", "g needs c"}) == [
        "$ plaza2 sync --db",
        "f needs b",
    ]
