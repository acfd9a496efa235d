import random
import re

import pytest

from plaza2.errors import InputError
from plaza2.files import read_text

TEXT = "; Счёт клиента №1\nname=value\n\nlast\n"


@pytest.fixture
def read(tmp_path):
    def read(data, limit=1000):
        (tmp_path / "saved.txt").write_bytes(data)
        return read_text(tmp_path / "saved.txt", limit=limit, what="list")

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", name) for name in ("utf-8", "utf-16-le", "utf-16-be", "cp1251")]
    + [("\ufeff", name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")],
)
def test_every_encoding_and_line_end_reads_alike(read, mark, encoding, line_end):
    assert read((mark + TEXT.replace("\n", line_end)).encode(encoding)) == TEXT


def test_a_second_mark_and_a_dos_end_mark_are_dropped(read):
    assert read(f"\ufeff\ufeff{TEXT}\x1a".encode()) == TEXT


def test_an_empty_file_is_empty_text(read):
    assert read(b"") == ""


def test_the_limit_is_the_largest_size_read(read):
    assert read(b"x" * 10, limit=10) == "x" * 10
    with pytest.raises(InputError, match=r"saved\.txt: it is larger than the limit of 10 bytes"):
        read(b"x" * 11, limit=10)


@pytest.mark.parametrize(
    "data",
    [b"PK\x03\x04\x14\0\0\0\x08\0", bytes(64), b"\xf0\x01\x02\xe5", random.Random(1).randbytes(900)],
    ids=["zip", "zeros", "controls", "random"],
)
def test_a_binary_file_is_refused(read, data):
    with pytest.raises(InputError, match=r"saved\.txt: it is not a text file"):
        read(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (TEXT.encode() + "счёт".encode("cp1251"), "line 5 is not valid UTF-8"),
        (b"\xef\xbb\xbfa\n\xff", "line 2 is not valid UTF-8"),
        ("\ufeffa\nb".encode("utf-16-le")[:-1], "line 2 is not valid UTF-16-LE"),
        (b"a\n\x98", "line 2 is not valid Windows-1251"),
    ],
)
def test_damaged_text_is_refused_with_its_line(read, data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


@pytest.mark.parametrize(("name", "cause"), [("absent", "does not exist"), ("", "is a folder")])
def test_what_is_not_a_file_is_refused_by_name(tmp_path, name, cause):
    with pytest.raises(InputError, match=re.escape(f"the list {tmp_path / name}: it {cause}")):
        read_text(tmp_path / name, limit=10, what="list")
