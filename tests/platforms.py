"""Marks and skips for tests that need what not every machine has. Fixtures skip by themselves."""

import os
import shutil
import sys
from collections import Counter

import pytest

WINDOWS = sys.platform == "win32"
# With this variable set to 1, a test fails where it would skip for want of something.
EVERYTHING = "PLAZA2_TEST_EVERYTHING"

_MISSING = "Missing: "
# Debian's package of each program, where the names differ.
_PACKAGES = {
    "cc": "gcc",
    "clang": "clang libclang-rt-dev",
    "ip": "iproute2",
    "promtool": "prometheus",
    "unshare": "util-linux",
    "x86_64-w64-mingw32-gcc": "gcc-mingw-w64-x86-64-win32",
}

posix_signals = pytest.mark.skipif(WINDOWS, reason="needs POSIX signals")
windows_only = pytest.mark.skipif(not WINDOWS, reason="needs Windows")


def posix_only(what):
    return pytest.mark.skipif(WINDOWS, reason=f"needs {what}, which Windows lacks")


def require_program(name):
    """The program's path. Debian keeps some in sbin, which is on root's PATH only."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not path:
        missing(name, f"On Debian: apt-get install {_PACKAGES.get(name, name)}")
    return path


def missing(what, remedy):
    """Skip the test, and have the summary say how to get `what`."""
    must_run = os.environ.get(EVERYTHING) == "1" and not WINDOWS
    (pytest.fail if must_run else pytest.skip)(f"{_MISSING}{what}. {remedy}")


def summarize_missing(terminal):
    reasons = (report.longrepr[2].partition(_MISSING)[2] for report in terminal.stats.get("skipped", ()))
    if counts := Counter(filter(None, reasons)):
        terminal.section("skipped for want of")
        for reason, count in sorted(counts.items()):
            terminal.line(f"{count:4}  {reason}")
