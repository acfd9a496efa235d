import os
import shutil
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from plaza2 import Gateway, native
from plaza2.cli.main import main
from plaza2.native import build
from plaza2.operations.doctor import examine
from tests.native.fuzz import HARNESSES, fuzz
from tests.platforms import missing, require_program


@pytest.mark.parametrize("compiler", ["cc", "x86_64-w64-mingw32-gcc"])
def test_the_core_compiles_without_warnings(compiler, tmp_path):
    require_program(compiler)
    for source in build.sources():
        command = [compiler, "-std=c11", "-O2", "-Wall", "-Wextra", "-Werror", "-c", source]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("harness", HARNESSES, ids=lambda path: path.stem)
def test_a_short_fuzz_finds_nothing(harness, tmp_path):
    runtime = subprocess.check_output([require_program("clang"), "-print-runtime-dir"], text=True).strip()
    if not any(Path(runtime).glob("*fuzzer*")):
        missing("libFuzzer", "On Debian: apt-get install libclang-rt-dev")
    done = fuzz(harness, tmp_path, "-seed=1", "-runs=50000", "-max_total_time=3")
    assert done.returncode == 0, done.stderr[-8000:]


def test_the_variable_chooses_the_implementation(implementation):
    assert (native.core() is not None) == (implementation == "native")
    assert native.describe() in ("with the C core", "Python only, since PLAZA2_NATIVE=0")


def test_a_stale_damaged_or_missing_build_is_not_used(core, tmp_path):
    copy = shutil.copytree(build.FOLDER, tmp_path / "plaza2" / "native")
    (tmp_path / "plaza2" / "__init__.py").touch()

    def described():
        code = "from plaza2 import native; print(native.describe(), bool(native.core()))"
        env = {**os.environ, "PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env, text=True).strip()

    assert described() == "with the C core True"
    built = copy / os.path.basename(core.__file__)
    built.write_bytes(b"not a library")
    assert "cannot be loaded" in described()
    shutil.copy(core.__file__, built)
    (copy / "new.h").write_text("\n")
    assert described().endswith("was built from other sources or for another Python False")
    for path in copy.glob("_core_*"):
        path.unlink()
    assert described().endswith("is not built False")


def test_the_version_and_the_doctor_say_which_is_in_use(implementation, tmp_path):
    assert CliRunner().invoke(main, ["--version"]).output.splitlines()[0].endswith(f"({native.describe()})")
    findings = examine(Gateway(tmp_path / "none"), [], f"sqlite:///{tmp_path}/new.db", 1)
    assert {item.check: item.detail for item in findings}["core"] == native.describe()


@pytest.fixture
def no_core(monkeypatch):
    """A process that has just started and finds no core. Gives its clock, which the test moves."""
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setenv("PLAZA2_NATIVE", "1")
    monkeypatch.setattr(native, "_load", lambda: (None, "is not built"))
    monkeypatch.setattr(native, "_warned", threading.Lock())
    monkeypatch.setattr(native, "_first_missed", cache(native._first_missed.__wrapped__))
    monkeypatch.setattr(native, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_only_long_work_says_that_it_lacks_the_core_and_only_once(no_core, caplog):
    warnings = []
    for seconds in (0, 4, 2, 60):
        no_core.now += seconds
        assert native.core() is None
        warnings.append(caplog.text.count("plaza2.native.build"))
    assert warnings == [0, 0, 1, 1]


def test_nothing_is_said_of_a_core_that_was_turned_off(no_core, caplog, monkeypatch):
    monkeypatch.setenv("PLAZA2_NATIVE", "0")
    for _ in range(2):
        native.core()
        no_core.now += 60
    assert (caplog.text, native.remedy()) == ("", "")
