"""Bodies to fields and back."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cache
from typing import Any

from plaza2.feeds.protocols.decoding import compile_function, decimals, padded_text
from plaza2.feeds.protocols.spb.layouts import (
    BROADCAST,
    FRAME,
    RECORDS,
    SESSION,
    STATISTIC_SCALES,
    SpbField,
    lay_out,
)

# From the data, and where the body begins and ends. It raises ValueError for a body that does not fit.
Reader = Callable[[bytes, int, int], dict[str, Any]]

_BY_NAME = {name: (msgid, declared) for msgid, (name, declared) in (BROADCAST | SESSION).items()}
_SCALED = {code: decimals(-scale) for code, scale in STATISTIC_SCALES.items()}


@cache
def make_reader(declared: str) -> Reader:
    names: dict[str, Any] = {
        "text": padded_text,
        "dec2": decimals(-2),
        "dec8": decimals(-8),
        "decimals": decimals,
    }
    names |= {"scaled": _SCALED}
    size = lay_out(declared)[1].size
    lines = [
        "def read(data, at0, end):",
        " room = end - at0",
        f" if room < {size}: raise ValueError('the body is too short for its msgid')",
        *(" " + line for line in _record(declared, 0, names)),
        " return fields0",
    ]
    reader: Reader = compile_function(lines, names)
    return reader


def _record(declared: str, level: int, names: dict[str, Any]) -> list[str]:
    """Lines that read the record at `at<level>` into `fields<level>`."""
    fields, layout = lay_out(declared)
    names[unpack := f"unpack{len(names)}"] = layout.unpack_from
    variables, items, groups = [], [], []
    for field in fields:
        value = f"{field.name}{level}"
        variables += [value, f"{value}_n"] if field.code in ("HH", "qB") else [value]
        if not field.is_group:
            items.append(f"{field.name!r}: {_value(field, value, level)}")
            continue
        inner, step = level + 1, lay_out(RECORDS[field.type])[1].size
        # Groups may overlap, so together they are allowed no more bytes than the body has.
        groups += [
            f"fields{level}[{field.name!r}] = list{inner} = []",
            f"start = at{level} + {field.offset} + {value}",
            f"size = {value}_n * {step}",
            "room -= size",
            f"if size and ({value} < 4 or start + size > end or room < 0):",
            " raise ValueError('a group does not fit')",
            f"for at{inner} in range(start, start + size, {step}):",
            *(" " + line for line in _record(RECORDS[field.type], inner, names)),
            f" list{inner}.append(fields{inner}{'[' + repr('value') + ']' if field.type == 'fee' else ''})",
        ]
    return [
        f"[{', '.join(variables)}] = {unpack}(data, at{level})",
        f"fields{level} = {{{', '.join(items)}}}",
        *groups,
    ]


def _value(field: SpbField, value: str, level: int) -> str:
    return {
        "dec2": f"dec2[{value}]",
        "dec8": f"dec8[{value}]",
        "decn": f"decimals(-{value}_n)[{value}]",
        "statistic": f"scaled[type{level}][{value}] if type{level} in scaled else {value}",
    }.get(field.type, f"text({value})" if field.code.endswith("s") else value)


def encode(name: str, sequence: int, values: Mapping[str, Any]) -> bytes:
    """A whole message. A field that is left out is zero. Its groups' records may have no groups."""
    msgid, declared = _BY_NAME[name]
    body = _body(declared, values)
    return FRAME.pack(len(body), msgid, sequence) + body


def _body(declared: str, values: Mapping[str, Any]) -> bytes:
    fields, layout = lay_out(declared)
    parts: list[Any] = []
    tail = b""
    for field in fields:
        value = values.get(field.name)
        if field.is_group:
            parts += layout.size + len(tail) - field.offset, len(value or ())
            tail += b"".join(_body(RECORDS[field.type], item) for item in value or ())
        elif field.code.endswith("s"):
            parts.append((value or "").encode())
        elif field.type in ("dec2", "dec8"):
            parts.append(int(Decimal(value or 0).scaleb(int(field.type[-1]))))
        else:
            parts += [value or 0] + [0] * (field.type == "decn")
    return layout.pack(*parts) + tail
