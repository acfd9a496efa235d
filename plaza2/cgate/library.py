"""Finding and loading the CGate library."""

import os
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from plaza2.cgate.abi import ffi
from plaza2.cgate.errors import LibraryError

_NAME = "cgate64.dll" if sys.platform == "win32" else "libcgate.so"
_TRY_SIMULATOR = "With no exchange access, try `plaza2 demo`, or run `plaza2 sim` and pass `--lib sim`."


@dataclass(frozen=True, eq=False)
class Library:
    """A loaded CGate library, or the simulator's stand-in. Its functions are attributes of `calls`.

    `source` says whose data they bring. A database keeps it, so that two sources never mix. `path` is the
    file that was loaded, and is empty for the stand-in.
    """

    calls: Any
    source: str = "exchange"
    path: str = ""


def load_library(path: str | os.PathLike[str] | None = None) -> Library:
    """Load the library at `path` (a file, its folder or CGate's), or from where the vendor installs it.

    Returns the `Library`. Raises LibraryError, which lists the places tried, if it cannot be found or loaded.
    """
    if path is None:
        places = [folder / _NAME for folder in _usual_folders()]
    elif os.path.isdir(given := Path(path).expanduser()):
        places = [given / inner / _NAME for inner in ("", "bin", "lib")]
    else:
        places = [given]
    for place in places:
        if os.path.isfile(place):
            return _load(place.resolve())
    raise LibraryError(
        f"The CGate library was not found. Looked for: {', '.join(map(str, places))}. "
        f"{_near_misses(places)}Install CGate, or give the library's path with --lib. {_TRY_SIMULATOR}"
    )


def _near_misses(places: list[Path]) -> str:
    """A sentence for each other build of CGate that lies where ours was looked for."""
    builds = {
        "cgate.dll": "the 32-bit library for Windows",
        "cgate64.dll": "the 64-bit library for Windows",
        "libcgate.so": "the library for Linux",
    }
    return "".join(
        f"{place.parent / name} is {build}, but plaza2 needs {_NAME} here. "
        for place in places
        for name, build in builds.items()
        if name != _NAME and os.path.isfile(place.parent / name)
    )


def _usual_folders() -> list[Path]:
    if sys.platform == "win32":
        inner, search, usual = "bin", "PATH", [r"C:\Moscow Exchange\SpectraCGate\bin"]
    else:
        inner, search, usual = "lib", "LD_LIBRARY_PATH", ["/opt/moex/cgate/lib", "/usr/local/lib", "/usr/lib"]
    home = [os.path.join(os.environ["CGATE_HOME"], inner)] if os.environ.get("CGATE_HOME") else []
    return [
        Path(folder) for folder in (*home, *usual, *os.environ.get(search, "").split(os.pathsep)) if folder
    ]


@cache
def _load(path: Path) -> Library:
    if sys.maxsize < 1 << 32:
        raise LibraryError("This Python is a 32-bit one. Use a 64-bit Python with the 64-bit CGate.")
    try:
        if sys.platform == "win32":
            os.add_dll_directory(str(path.parent))
            # Search the library's own folder and the added ones for the libraries that it needs.
            calls: Any = ffi.dlopen(str(path), 0x1100)
        else:
            calls = ffi.dlopen(str(path))
    except OSError as error:
        variable = "PATH" if sys.platform == "win32" else "LD_LIBRARY_PATH"
        raise LibraryError(
            f"{path} cannot be loaded: {error}. It must be the 64-bit build, and the libraries that "
            f"come with it must be found: add {path.parent} to {variable}."
        ) from None
    needed = ("cg_env_", "cg_conn_", "cg_lsn_", "cg_pub_")
    if missing := [name for name in dir(calls) if name.startswith(needed) and not hasattr(calls, name)]:
        raise LibraryError(
            f"{path} is not the CGate library: it has no {missing[0]}. Give CGate's path with --lib."
        )
    return Library(calls, path=str(path))
