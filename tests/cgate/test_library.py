"""Finding the library, and saying why it cannot be used."""

import shutil
import subprocess
from pathlib import Path

import pytest

from plaza2.cgate import LibraryError, load_library
from tests.platforms import WINDOWS, require_program

NAME = "cgate64.dll" if WINDOWS else "libcgate.so"


def build(folder, name, source, *options):
    require_program("cc")
    (folder / "source.c").write_text(source)
    subprocess.run(["cc", "-shared", "-fPIC", "source.c", "-o", name, *options], cwd=folder, check=True)
    return folder / name


def test_a_missing_library_names_the_place_and_the_simulator(tmp_path):
    with pytest.raises(LibraryError, match=r"plaza2 demo.*--lib sim") as caught:
        load_library(tmp_path)
    assert str(tmp_path / NAME) in str(caught.value)


@pytest.mark.skipif(Path("/opt/moex/cgate").exists(), reason="CGate is installed")
def test_with_no_path_every_place_that_was_tried_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CGATE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("PATH" if WINDOWS else "LD_LIBRARY_PATH", str(tmp_path / "search"))
    with pytest.raises(LibraryError) as caught:
        load_library()
    inner, usual = ("bin", "C:/Moscow Exchange/SpectraCGate") if WINDOWS else ("lib", "/opt/moex/cgate")
    for folder in (tmp_path / "home" / inner, Path(usual, inner), tmp_path / "search"):
        assert str(folder / NAME) in str(caught.value)


def test_a_folder_with_only_the_32_bit_library_says_so(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/cgate.dll").touch()
    with pytest.raises(LibraryError, match=rf"cgate\.dll is the 32-bit library .* needs {NAME}"):
        load_library(tmp_path)


def test_a_file_its_folder_and_cgate_home_give_the_same_library(tmp_path, relay_path, monkeypatch):
    (tmp_path / "lib").mkdir()
    path = shutil.copy(relay_path, tmp_path / "lib/libcgate.so")
    monkeypatch.setenv("CGATE_HOME", str(tmp_path))
    assert load_library(path) is load_library(tmp_path / "lib") is load_library(tmp_path) is load_library()
    assert load_library(path).source == "exchange"


def test_a_file_that_is_no_library_is_refused_with_the_cause(tmp_path):
    (tmp_path / NAME).write_text("not a library")
    with pytest.raises(LibraryError, match=r"cannot be loaded.*64-bit"):
        load_library(tmp_path)


def test_a_missing_companion_library_is_named(tmp_path):
    build(tmp_path, "libP2Gone.so", "int gone(void) { return 0; }")
    path = build(tmp_path, "libcgate.so", "int gone(void); int f(void) { return gone(); }", "-L.", "-lP2Gone")
    (tmp_path / "libP2Gone.so").unlink()
    with pytest.raises(LibraryError, match=r"libP2Gone\.so.*LD_LIBRARY_PATH"):
        load_library(path)


def test_a_library_that_lacks_any_function_is_refused_at_once(tmp_path):
    path = build(tmp_path, "libcgate.so", "unsigned cg_env_open(const char *settings) { return 0; }")
    with pytest.raises(LibraryError, match="is not the CGate library: it has no cg_conn_close"):
        load_library(path)
