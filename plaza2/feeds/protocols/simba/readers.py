"""A function for each layout, that reads a block, its groups and its texts."""

import re
import struct
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

from plaza2.feeds.protocols.decoding import compile_function, decimals, padded_text
from plaza2.feeds.protocols.messages import Message, Packet, Singles
from plaza2.feeds.protocols.simba.schema import Block

# From the data, the block's start and the packet's end: the fields, and where the block and its tail end.
Reader = Callable[[bytes, int, int], tuple[dict[str, Any], int]]
# From the data, where to start and stop, and the stream's name: the packets, if any, and their end.
RunReader = Callable[[bytes, int, int, str], tuple[Iterable[Packet], int]]

INCREMENTAL = 8
# What a message needs of an incremental packet's headers, and the message's own header.
_RUN_HEAD = struct.Struct("<I2xHQ12s8x")
_INCREMENTAL_FLAGS = re.escape(bytes(byte for byte in range(256) if byte & INCREMENTAL))

_LETTERS = [padded_text(bytes((byte,))) for byte in range(256)]


class OtherLayout(ValueError):
    """A group's entries are not of the length that they must have."""


def make_reader(block: Block, length: int, *, exact: bool = False) -> Reader:
    """For a block of this length on the wire. It raises ValueError or struct.error for a misfit.

    With `exact`, a group's entries may be no longer than their layout either.
    """
    if exact and length != block.size:
        raise OtherLayout(f"an entry has {length} bytes, not {block.size}")
    layout, variables, fields, names = _plan(block, length)
    names["unpack"] = struct.Struct("<" + layout).unpack_from
    lines = [
        "def read(data, at, end):",
        f" if at + {length:d} > end: raise ValueError('a block does not fit')",
        f" [{variables}] = unpack(data, at)",
        f" fields = {fields}",
        f" at += {length:d}",
    ]
    tails = [(name, _group(header, entry, exact)) for name, header, entry in block.groups]
    for n, (name, tail) in enumerate([*tails, *((name, _text(header)) for name, header in block.texts)]):
        names[f"t{n}"], names[f"tail{n}"] = name, tail
        lines.append(f" fields[t{n}], at = tail{n}(data, at, end)")
    reader: Reader = compile_function([*lines, " return fields, at"], names)
    return reader


def make_run_reader(header: bytes, template: int, name: str, block: Block, length: int) -> RunReader:
    """For incremental packets that each hold one message with this header, and no group or text.

    Each packet takes one unpacking. It stops at the first packet of another kind.
    """
    layout, variables, fields, names = _plan(block, length)
    size = _RUN_HEAD.size + length
    names |= {"unpack": struct.Struct(f"{_RUN_HEAD.format}{layout}{length - block.size}x").iter_unpack}
    names |= {"name": name, "new": tuple.__new__, "Message": Message}
    # This finds the run's end, so that the loop has nothing to check.
    parts = re.escape(size.to_bytes(4, "little")[:2]), _INCREMENTAL_FLAGS, re.escape(header), length
    match = re.compile(b"(?:....%s[%s].{21}%s.{%d})*+" % parts, re.DOTALL).match
    # Each message is made when it is asked for, and so mostly takes the memory of the one before.
    lines = [
        "def read(run, stream):",
        f" for [sequence, flags, sent, transaction, {variables}] in unpack(run):",
        f"  message = new(Message, ({template:d}, name, {fields}, sequence, sent, flags, stream))",
        "  message._transaction = transaction",
        "  yield message",
    ]
    messages = compile_function(lines, names)

    def read(data: bytes, at: int, stop: int, stream: str) -> tuple[Iterable[Packet], int]:
        found = match(data, at, stop + size - 1) if size < 1 << 16 else None
        end = found.end() if found else at
        return Singles(messages(data[at:end], stream)) if end > at else (), end

    return read


def _plan(block: Block, length: int) -> tuple[str, str, str, dict[str, Any]]:
    """The block's struct format; the variables that it fills; their dictionary; the names that this uses."""
    if length < block.size:
        raise ValueError(f"a block of {block.size} bytes is given only {length}")
    layout, end = "", 0
    names: dict[str, Any] = {"text": padded_text, "letters": _LETTERS}
    items = []
    for n, field in enumerate(block.fields):
        layout += f"{field.offset - end}x{'B' if field.code == '1s' else field.code}"
        end = struct.calcsize("<" + layout)
        value = f"v{n}"
        if field.code.endswith("s"):
            value = f"letters[v{n}]" if field.code == "1s" else f"text(v{n})"
        elif field.code in "fd":
            value = f"v{n} if v{n} == v{n} else None"
        elif field.exponent is not None:
            names[f"d{n}"], value = decimals(field.exponent), f"d{n}[v{n}]"
        items.append(
            f"{field.name!r}: {value}"
            + ("" if field.null is None else f" if v{n} != {field.null:d} else None")
        )
    return layout, ", ".join(f"v{n}" for n in range(len(items))), f"{{{', '.join(items)}}}", names


def _group(header: str, block: Block, exact: bool) -> Callable[[bytes, int, int], tuple[Any, int]]:
    layout, usual_length = struct.Struct("<" + header), block.size
    readers = lru_cache(8)(partial(make_reader, block, exact=exact))

    def group(data: bytes, at: int, end: int) -> tuple[Any, int]:
        length, count = layout.unpack_from(data, at)
        at += layout.size
        if at + count * max(length, 1) > end:
            raise ValueError("a group does not fit")
        entries, read = [], readers(length if count else usual_length)
        for _ in range(count):
            entry, at = read(data, at, end)
            entries.append(entry)
        return entries, at

    return group


def _text(header: str) -> Callable[[bytes, int, int], tuple[Any, int]]:
    layout = struct.Struct("<" + header)

    def text(data: bytes, at: int, end: int) -> tuple[Any, int]:
        start = at + layout.size
        if (at := start + layout.unpack_from(data, at)[0]) > end:
            raise ValueError("a text does not fit")
        return data[start:at].decode("utf-8", "replace"), at

    return text
