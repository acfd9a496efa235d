"""Builds dist/: the source archive, and from it a manylinux wheel and a pure one. Run it as `make dist`.

Then it installs each in a new environment outside the checkout, and runs the demo there. Its arguments are
more Pythons in which to try the manylinux wheel.
"""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DIST = ROOT / "dist"


def run(*command, cwd, **variables):
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("PLAZA2_", "PYTHON"))
    }
    # auditwheel looks for patchelf on the PATH.
    inherited["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), inherited["PATH"]])
    done = subprocess.run(command, cwd=cwd, env=inherited | variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def build(work):
    hatchling = sys.executable, "-m", "hatchling", "build"
    run(*hatchling, "-t", "sdist", "-d", DIST, cwd=ROOT)
    [sdist] = DIST.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(work)
    source = work / sdist.name.removesuffix(".tar.gz")
    run(*hatchling, "-t", "wheel", "-d", DIST, cwd=source, PLAZA2_BUILD_CORE="never")
    run(*hatchling, "-t", "wheel", "-d", work, cwd=source, PLAZA2_BUILD_CORE="required")
    [local] = work.glob("*.whl")
    run(sys.executable, "-m", "auditwheel", "repair", "-w", DIST, local, cwd=work)
    [manylinux], [pure] = DIST.glob("*-abi3-manylinux*.whl"), DIST.glob("*-py3-none-any.whl")
    run(sys.executable, "-m", "abi3audit", "--strict", manylinux, cwd=work)
    return sdist, manylinux, pure


def try_out(package, python, *, has_core):
    with tempfile.TemporaryDirectory() as folder:
        programs = Path(folder, "venv", "bin")
        run(python, "-m", "venv", programs.parent, cwd=folder)
        run(programs / "pip", "install", "--no-compile", package, cwd=folder, PLAZA2_BUILD_CORE="required")
        version = run(programs / "plaza2", "--version", cwd=folder).splitlines()[0]
        if ("with the C core" in version) != has_core:
            sys.exit(f"{package.name} should {'have' if has_core else 'lack'} the C core: {version}")
        if "all equal" not in (shown := run(programs / "plaza2", "demo", cwd=folder, TMPDIR=folder)):
            sys.exit(f"The demo of {package.name} went wrong:\n{shown}")
        print(f"{package.name} on {run(python, '-V', cwd=folder).strip()}: {version}", flush=True)


def main(other_pythons):
    shutil.rmtree(DIST, ignore_errors=True)
    with tempfile.TemporaryDirectory() as work:
        sdist, manylinux, pure = build(Path(work))
    try_out(sdist, sys.executable, has_core=True)
    try_out(pure, sys.executable, has_core=False)
    for python in (sys.executable, *other_pythons):
        try_out(manylinux, python, has_core=True)


if __name__ == "__main__":
    main(sys.argv[1:])
