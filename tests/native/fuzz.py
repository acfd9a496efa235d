"""Fuzzing the C core under AddressSanitizer and UBSan: `make fuzz SECONDS=600`, which is for each harness.

A harness is harnesses/NAME.c, which defines libFuzzer's LLVMFuzzerTestOneInput and is linked with the C
files whose headers it includes. If there is a harnesses/NAME.py, its `seeds()` gives the first inputs.
"""

import argparse
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from plaza2.native import build

HARNESSES = sorted((Path(__file__).parent / "harnesses").glob("*.c"))


def linked_with(source, found):
    for name in re.findall(r'#include "(\w+)\.h"', source.read_text(encoding="utf-8")):
        for path in (build.FOLDER / f"{name}.h", build.FOLDER / f"{name}.c"):
            if path.exists() and path not in found:
                found.add(path)
                linked_with(path, found)
    return sorted(path for path in found if path.suffix == ".c")


def fuzz(harness, folder, *options):
    """The finished process, with its output. An input that fails is left in `folder`."""
    program, corpus = folder / harness.stem, folder / f"{harness.stem}-corpus"
    flags = "-g", "-O1", "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all"
    sources = harness, *linked_with(harness, set())
    subprocess.run(["clang", *flags, "-I", build.FOLDER, *sources, "-o", program], check=True)
    corpus.mkdir()
    if (script := harness.with_suffix(".py")).exists():
        for number, seed in enumerate(runpy.run_path(str(script))["seeds"]()):
            (corpus / str(number)).write_bytes(seed)
    command = [program, corpus, "-timeout=20", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("names", nargs="*")
    arguments = parser.parse_args()
    known = {harness.stem: harness for harness in HARNESSES}
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no harness is named {', '.join(unknown)}; there are {', '.join(known)}")
    for name in arguments.names or known:
        folder = Path(tempfile.mkdtemp(prefix="plaza2-fuzz-"))
        done = fuzz(known[name], folder, f"-max_total_time={arguments.seconds}")
        if done.returncode:
            sys.exit(f"{done.stderr[-8000:]}\n{name} failed. The program and its input are in {folder}")
        print(f"{name}:", *done.stderr.splitlines()[-2:], sep="\n    ", flush=True)


if __name__ == "__main__":
    main()
