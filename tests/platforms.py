"""Marks for tests that need what not every system has. Fixtures skip by themselves."""

import os
import shutil
import sys

import pytest

WINDOWS = sys.platform == "win32"

posix_signals = pytest.mark.skipif(WINDOWS, reason="needs POSIX signals")
windows_only = pytest.mark.skipif(not WINDOWS, reason="needs Windows")


def posix_only(what):
    return pytest.mark.skipif(WINDOWS, reason=f"needs {what}, which Windows lacks")


def require_program(name):
    if not shutil.which(name):
        missing(f"{name} is not installed")


def missing(reason):
    """Skip the test. Linux CI has everything, so there it fails."""
    (pytest.fail if os.environ.get("CI") and not WINDOWS else pytest.skip)(reason)
