"""Compiling the C core. `python -m plaza2.native.build` does it in place.

Every NAME.c here is compiled, and NAME.h is what Python sees of it. So such a header holds only what cffi
can read: types, prototypes and `#define NAME number`. Its `#include` and `#pragma` lines are left out.
The build hook runs this file by its path, so it imports nothing of plaza2.
"""

import hashlib
import os
import re
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
# One build serves this Python and every later one. A free-threaded Python has no limited API.
LIMITED_API = None if sysconfig.get_config_var("Py_GIL_DISABLED") else (3, 11)
NEEDS = "a C compiler, Python's headers and setuptools"


def sources() -> list[Path]:
    return sorted(FOLDER.glob("*.c"))


def builds() -> list[Path]:
    return sorted(FOLDER.glob("_core_*"))


def module_name() -> str:
    """It carries a hash of the sources, so that a build of other sources is never even loaded."""
    digest = hashlib.sha256()
    for name in sorted(path.name for path in FOLDER.glob("*.[ch]")):
        digest.update(name.encode() + b"\0" + (FOLDER / name).read_bytes())
    return f"_core_{digest.hexdigest()[:12]}"


def compile_into(folder: str) -> Path:
    """Returns the extension module's file. Raises whatever the compiler's driver does."""
    import cffi

    headers = [source.with_suffix(".h") for source in sources()]
    ffi = cffi.FFI()
    for header in headers:
        ffi.cdef(re.sub(r"(?m)^#(include|pragma).*", "", header.read_text(encoding="utf-8")))
    # Copies keep the object files inside `folder`.
    for path in FOLDER.glob("*.[ch]"):
        shutil.copy(path, folder)
    ffi.set_source(
        module_name(),
        "".join(f'#include "{header.name}"\n' for header in headers),
        sources=[source.name for source in sources()],
        extra_compile_args=[] if sys.platform == "win32" else ["-O2", "-g0"],
        py_limited_api=bool(LIMITED_API),
        define_macros=[("Py_LIMITED_API", "0x{:02X}{:02X}0000".format(*LIMITED_API))] if LIMITED_API else [],
    )
    return Path(ffi.compile(folder))


def compile_in_place() -> Path:
    with tempfile.TemporaryDirectory() as folder:
        built = compile_into(folder)
        # A running process may have the old file mapped, so it is replaced and never written to.
        os.replace(shutil.copy(built, FOLDER / f"_core_{os.getpid()}.part"), FOLDER / built.name)
    for old in builds():
        # Python would prefer a build of the same sources that is named for its own version.
        is_rival = old.suffix == built.suffix and old.name != built.name
        if is_rival or (not old.name.startswith(module_name()) and old.suffix != ".part"):
            old.unlink(missing_ok=True)
    return FOLDER / built.name


if __name__ == "__main__":
    try:
        print(compile_in_place())
    except Exception as error:
        sys.exit(f"The C core was not built: {error}. It needs {NEEDS}.")
