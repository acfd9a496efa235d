"""Compiling the C relay, a library with CGate's ABI."""

import subprocess
from pathlib import Path


def build_relay(folder):
    """Returns the library's path."""
    path, source = Path(folder, "libcgate_relay.so"), Path(__file__).with_name("relay.c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-pthread", source, "-o", path], check=True)
    return path
