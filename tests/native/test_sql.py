"""The C encoder and the NumPy one give the same values, and refuse the same rows."""

import random
import struct
from decimal import Decimal

import numpy as np
import pytest

from plaza2.scheme.model import lay_out
from plaza2.scheme.types import Kind
from plaza2.scheme.values import UnreadableValue
from plaza2.storage.native_encoder import NativeEncoder
from plaza2.storage.postgres import copy
from plaza2.storage.sqlite import rows

TYPES = "i1 i2 i4 i8 u1 u2 u4 u8 f t a c1 c20 d1.0 d1.1 d4.4 d5.2 d6.3 d10.0 d16.5 d26.2 d255.127".split()  # noqa: SIM905


def sample(chance, kind):
    """A value at or near the edge of what is allowed."""
    if kind.kind is Kind.TIME:
        edges = (
            (1, 4, 1900, 2000, 2023, 2024, 9999),
            range(1, 13),
            (1, 28, 29, 30, 31),
            (0, 23),
            (0, 59),
            (0, 59),
        )
        parts = *map(chance.choice, edges), chance.randrange(256), chance.choice((0, 999))
        return struct.pack("<H6BH", *parts)
    if kind.kind is Kind.DECIMAL:
        pairs = [chance.choice((0, 0, 99, chance.randrange(100))) for _ in range(kind.size - 2)]
        pairs[0] = pairs[0] % (10 if (kind.length - kind.scale) % 2 else 100) | chance.choice((0, 0x80))
        return bytes([kind.scale, kind.length, *pairs])
    return bytes(chance.choice((0, 65, 0x7F, 0x80, 0xFF, chance.randrange(256))) for _ in range(kind.size))


def damaged(chance, kind):
    value = bytearray(sample(chance, kind) if chance.random() < 0.9 else kind.size)
    if chance.random() < 0.4:
        value[chance.randrange(kind.size)] = chance.choice(
            (0, 10, 13, 24, 32, 60, 100, chance.randrange(256))
        )
    return value


def bound(fields, data, in_c=None):
    """What SQLite would be given, as text so that a NaN equals itself."""
    try:
        return list(map(repr, rows.encode(fields, data, in_c)))
    except UnreadableValue as error:
        return str(error).split()[0]


def values(encode, fields, data):
    """What the server would read. A NUMERIC may be sent with more or fewer zeros."""
    try:
        wire, place, found = bytes(encode(data)), 0, []
    except UnreadableValue as error:
        return str(error).split()[0]
    for _ in data:
        assert wire[place : place + 2] == struct.pack(">h", len(fields))
        place += 2
        for field in fields:
            [size] = struct.unpack_from(">i", wire, place)
            cell = None if size < 0 else wire[place + 4 : place + 4 + size]
            place += 4 + max(size, 0)
            if field.type.kind is Kind.DECIMAL:
                count, weight, sign, scale, *digits = struct.unpack(f">{size // 2}h", cell)
                assert count == len(digits)
                text = "".join(f"{digit:04}" for digit in digits)
                cell = Decimal(f"0{text}E{4 * (weight + 1 - count)}"), sign, scale
            found.append(cell)
    assert place == len(wire)
    return found


def compare(core, chance, types, count):
    message = lay_out("t", [(f"f{place}_ns", name) for place, name in enumerate(types)])
    fields, data = message.fields, np.full((count, message.size), 0xAA, np.uint8)
    for line in data:
        for field in fields:
            line[field.offset : field.end] = damaged(chance, field.type)
    in_c = NativeEncoder(core, fields)
    ours, twin = in_c.tuples, lambda lines: copy.encode(fields, lines)
    for line in data:
        assert bound(fields, line[None], in_c) == bound(fields, line[None])
    verdicts = [values(ours, fields, line[None]) for line in data]
    assert verdicts == [values(twin, fields, line[None]) for line in data]
    readable = data[[isinstance(verdict, list) for verdict in verdicts]]
    if len(readable):
        assert values(ours, fields, readable[::-1]) == values(twin, fields, readable[::-1])
        assert bound(fields, readable, in_c) == bound(fields, readable)
    return len(readable)


@pytest.mark.parametrize("name", TYPES)
def test_each_type_has_the_same_values_and_verdicts(core, name):
    count = 1500 if name == "t" else 200
    readable = compare(core, random.Random(name), [name], count)
    assert readable > 0
    assert (readable < count) == (name[0] in "dt" or name == "u8")


def test_any_mix_of_fields_has_the_same_values_and_verdicts(core):
    chance = random.Random(1)
    assert sum(compare(core, chance, chance.choices(TYPES, k=6), 15) for _ in range(30)) > 100


def test_rows_too_short_for_their_fields_are_not_read(core):
    with pytest.raises(ValueError, match="cannot hold"):
        NativeEncoder(core, lay_out("t", [("a", "i8")]).fields).tuples(np.zeros((2, 7), np.uint8))
