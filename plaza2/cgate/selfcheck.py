"""Our reading of values and layouts against the loaded library's own."""

from datetime import datetime
from decimal import Decimal
from typing import Any

from plaza2.cgate.abi import ffi
from plaza2.cgate.code_page import ENCODING, readable_path
from plaza2.cgate.descriptors import read_scheme
from plaza2.cgate.library import Library
from plaza2.scheme import catalogue
from plaza2.scheme.ini import read_schemes
from plaza2.scheme.types import parse_type
from plaza2.scheme.values import encode

# Each value, and how the library is known to print it.
_SAMPLES: list[tuple[str, object, str]] = [
    *(
        (kind, Decimal(text), text)
        for kind, text in (
            ("d16.5", "101250.00000"),
            ("d16.5", "-123.45000"),
            ("d16.5", "99999999999.99999"),
            ("d16.2", "123.45"),
            ("d26.2", "-999999999999999999999999.99"),
            ("d5.3", "-12.345"),
        )
    ),
    ("t", datetime(2024, 6, 21, 15, 25, 7, 123000), "2024/06/21 15:25:07.123"),
    ("i8", -(2**63), str(-(2**63))),
]


def value_differences(library: Library) -> list[str] | None:
    """None if the library does not export cg_getstr."""
    if not hasattr(library.calls, "cg_getstr"):
        return None
    found = []
    for kind, value, expected in _SAMPLES:
        text: Any = ffi.new("char[64]")
        data = ffi.from_buffer(encode(parse_type(kind), value))
        result = library.calls.cg_getstr(kind.encode(), data, text, ffi.new("size_t *", len(text)))
        if result or ffi.string(text) != expected.encode():
            found.append(f"our {kind} {expected} is {ffi.string(text)!r} to the library (code {result:#x})")
    return found


def layout_differences(library: Library) -> list[str] | None:
    """None if the library does not export cg_scheme_new. The environment must be open."""
    if not hasattr(library.calls, "cg_scheme_new"):
        return None
    found = []
    for path in sorted(catalogue.folder().glob("*.ini")):
        readable = readable_path(path, "plaza2's own scheme file")
        for name, ours in read_schemes(path).items():
            out: Any = ffi.new("cg_scheme_desc_t **")
            if result := library.calls.cg_scheme_new(f"|FILE|{readable}|{name}".encode(ENCODING), out):
                found.append(f"the library does not load {path.name} (code {result:#x})")
                continue
            # It is not destroyed: how to do that is unconfirmed, and this runs once.
            theirs = read_scheme(name, out[0]).by_name
            for key, message in ours.by_name.items():
                places = [
                    [(f.name, f.offset) for f in m.fields] + [m.size] for m in (message, theirs.get(key)) if m
                ]
                if len(places) == 1 or places[0] != places[1]:
                    found.append(f"{name}.{message.name} is laid out differently")
    return found
