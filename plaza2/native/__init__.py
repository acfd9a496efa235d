"""The optional C core, and the choice between it and Python. Everything in it has a twin in Python."""

import importlib
import logging
import os
import threading
import time
from functools import cache
from pathlib import Path
from typing import Any

# Work that still asks for a missing core so long after it first did is long enough to be worth a warning.
LONG_WORK_SECONDS = 5.0

log = logging.getLogger(__name__)
# Taken by the one thread that warns, and never released.
_warned = threading.Lock()


def core() -> Any:
    """The compiled module, with cffi's `ffi` and `lib`; or None, if the Python twins must do the work."""
    if _turned_off():
        return None
    module = _load()[0]
    if module is None:
        began = _first_missed()
        if time.monotonic() - began >= LONG_WORK_SECONDS and _warned.acquire(blocking=False):
            log.warning("This runs more slowly in %s. %s", describe(), remedy())
    return module


def describe() -> str:
    """Which implementation is in use, and why."""
    if _turned_off():
        return "Python only, since PLAZA2_NATIVE=0"
    module, problem = _load()
    return "with the C core" if module else f"Python only, since the C core {problem}"


def remedy() -> str:
    """How to get the core. It is empty if the core is in use, or was turned off on purpose."""
    if _turned_off() or _load()[0]:
        return ""
    if (Path(__file__).parents[2] / "pyproject.toml").is_file():
        return (
            "This plaza2 is imported from its source folder. Start Python elsewhere, or compile the core "
            "here with `python -m plaza2.native.build`. PLAZA2_NATIVE=0 silences this."
        )
    return (
        "To get it, install the wheel for this platform with --force-reinstall. Or install a C compiler and "
        "Python's headers, and do so from source, with PLAZA2_BUILD_CORE=required and --no-cache-dir. "
        "PLAZA2_NATIVE=0 silences this."
    )


@cache
def _first_missed() -> float:
    return time.monotonic()


def _turned_off() -> bool:
    return os.environ.get("PLAZA2_NATIVE") == "0"


@cache
def _load() -> tuple[Any, str]:
    from plaza2.native import build

    try:
        name = build.module_name()
        return importlib.import_module(f"{__name__}.{name}"), ""
    except ModuleNotFoundError:
        return (
            None,
            "was built from other sources or for another Python" if build.builds() else "is not built",
        )
    except (ImportError, OSError) as error:
        return None, f"cannot be loaded: {error}"
