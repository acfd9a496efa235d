"""The optional C core, and the choice between it and Python. Everything in it has a twin in Python."""

import importlib
import os
from functools import cache
from typing import Any


def core() -> Any:
    """The compiled module, with cffi's `ffi` and `lib`; or None, if the Python twins must do the work."""
    return None if _turned_off() else _load()[0]


def describe() -> str:
    """Which implementation is in use, and why."""
    if _turned_off():
        return "Python only, since PLAZA2_NATIVE=0"
    module, problem = _load()
    return "with the C core" if module else f"Python only, since the C core {problem}"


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
