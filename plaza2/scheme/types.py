"""PLAZA II field types: their names, sizes and alignment."""

import re
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

from plaza2.errors import InputError

MAX_LENGTH = 1 << 20
# The digit count travels in one byte of the value.
MAX_DIGITS = 255


class Kind(Enum):
    INTEGER = "integer"
    FLOAT = "float"
    DECIMAL = "decimal"
    TEXT = "text"
    TIME = "time"
    BYTES = "bytes"
    BLOCK = "block"


@dataclass(frozen=True, slots=True)
class FieldType:
    """The type of a field. `length` is the most characters, bytes or decimal digits that a value may have."""

    name: str
    kind: Kind
    size: int
    alignment: int = 1
    length: int = 0
    scale: int = 0
    signed: bool = False

    @property
    def bounds(self) -> tuple[int, int]:
        """The least and the greatest value of an integer type."""
        bits = 8 * self.size
        return (-(1 << bits - 1), (1 << bits - 1) - 1) if self.signed else (0, (1 << bits) - 1)

    def __str__(self) -> str:
        return self.name


@lru_cache(maxsize=1024)
def parse_type(name: str) -> FieldType:
    """The type that a scheme calls `name`, such as `i8`, `c25` or `d16.5`."""
    if re.fullmatch("[iu][1248]", name):
        size = int(name[1])
        return FieldType(name, Kind.INTEGER, size, min(size, 4), signed=name[0] == "i")
    if name == "f":
        return FieldType(name, Kind.FLOAT, 8, 4)
    if name == "t":
        return FieldType(name, Kind.TIME, 10, 2)
    if name == "a":
        return FieldType(name, Kind.TEXT, 1, length=1)
    if match := re.fullmatch("([cbz])([0-9]{1,9})", name):
        length = int(match[2])
        if not 1 <= length <= MAX_LENGTH:
            raise InputError(f"the length of type {name} must be from 1 to {MAX_LENGTH}")
        if match[1] == "c":
            return FieldType(name, Kind.TEXT, length + 1, length=length)
        if match[1] == "b":
            return FieldType(name, Kind.BYTES, length, length=length)
        return FieldType(name, Kind.BLOCK, 4 + (length + 3) // 4 * 4, 4, length)
    if match := re.fullmatch(r"[ds]([0-9]{1,9})\.([0-9]{1,9})", name):
        digits, scale = int(match[1]), int(match[2])
        if not 1 <= digits <= MAX_DIGITS or scale > digits:
            raise InputError(f"type {name} needs 1 to {MAX_DIGITS} digits, and no more decimals than digits")
        size = 2 + (digits - scale + 1) // 2 + (scale + 1) // 2
        return FieldType(name, Kind.DECIMAL, size, length=digits, scale=scale)
    raise InputError(
        f"{name[:40]!r} is not a PLAZA II type. The types, all in lower case, are "
        "i1, i2, i4, i8, u1, u2, u4, u8, f, a, t, cN, dN.M, sN.M, bN and zN"
    )
