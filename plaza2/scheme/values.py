"""One field's bytes to a Python value, and back. Nothing is ever cut or rounded to fit."""

import codecs
import struct
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from typing import Any, TypeAlias

from plaza2.errors import InputError, Plaza2Error
from plaza2.scheme.types import FieldType, Kind

Value: TypeAlias = int | float | Decimal | str | datetime | bytes | None

EXCHANGE_ZONE = timezone(timedelta(hours=3), "MSK")
# Windows-1251 leaves byte 0x98 undefined. Windows reads it as U+0098, which keeps the byte recoverable.
CHARACTERS = "".join(bytes([byte]).decode("cp1251", "ignore") or chr(byte) for byte in range(256))

_TIME = struct.Struct("<H5BxH")
_FLOAT = struct.Struct("<d")


class UnreadableValue(Plaza2Error, ValueError):
    """The bytes of a field are not a value of its type."""


def decode(type: FieldType, raw: bytes) -> Value:
    """The value in `raw`, which is `type.size` bytes long."""
    match type.kind:
        case Kind.INTEGER:
            return int.from_bytes(raw, "little", signed=type.signed)
        case Kind.FLOAT:
            return float(_FLOAT.unpack(raw)[0])
        case Kind.DECIMAL:
            return decode_decimal(type, raw)
        case Kind.TEXT:
            return codecs.charmap_decode(raw.partition(b"\0")[0], "strict", CHARACTERS)[0]
        case Kind.TIME:
            return _decode_time(raw)
        case Kind.BYTES:
            return raw
        case Kind.BLOCK:
            length = int.from_bytes(raw[:4], "little")
            if length > type.length:
                raise UnreadableValue(f"a length of {length} does not fit {type}")
            return raw[4 : 4 + length]


def decode_decimal(type: FieldType, raw: bytes) -> Decimal:
    # A field that was never written is all zeros, its header too.
    if (raw[0], raw[1]) != (type.scale, type.length) and any(raw):
        raise UnreadableValue(f"{raw.hex()} does not begin as a {type}")
    units = 0
    for byte in raw[2:]:
        if byte & 0x7F > 99:
            raise UnreadableValue(f"{raw.hex()} has a byte that is not two digits")
        units = units * 100 + (byte & 0x7F)
    if type.scale % 2:
        units //= 10
    if units >= 10**type.length:
        raise UnreadableValue(f"{raw.hex()} has more digits than {type}")
    # Made from text, because arithmetic would round to the caller's decimal context.
    return Decimal(f"{-units if raw[2] & 0x80 else units}E-{type.scale}")


def _decode_time(raw: bytes) -> datetime | None:
    parts = _TIME.unpack(raw)
    if not any(parts):
        return None
    year, month, day, hour, minute, second, millisecond = parts
    try:
        return datetime(year, month, day, hour, minute, second, millisecond * 1000, EXCHANGE_ZONE)
    except ValueError:
        raise UnreadableValue(f"{raw.hex()} is not a time") from None


_ACCEPTED: dict[Kind, tuple[type, ...]] = {
    Kind.INTEGER: (int,),
    Kind.FLOAT: (float, int),
    Kind.DECIMAL: (Decimal, int),
    Kind.TEXT: (str,),
    Kind.TIME: (datetime, type(None)),
    Kind.BYTES: (bytes,),
    Kind.BLOCK: (bytes,),
}


def encode(type: FieldType, value: Any) -> bytes:
    """All `type.size` bytes of `value`. Raises InputError, which never quotes text, if it does not fit."""
    if not isinstance(value, _ACCEPTED[type.kind]):
        raise InputError(f"{type} takes {_ACCEPTED[type.kind][0].__name__}, not {value.__class__.__name__}")
    item: Any = value
    match type.kind:
        case Kind.INTEGER:
            try:
                return int.to_bytes(item, type.size, "little", signed=type.signed)
            except OverflowError:
                raise InputError("the number is outside {} to {}".format(*type.bounds)) from None
        case Kind.FLOAT:
            if isinstance(item, int) and abs(item) > 1 << 53:
                raise InputError("the integer is too large for a double to hold exactly")
            return _FLOAT.pack(item)
        case Kind.DECIMAL:
            return _encode_decimal(type, Decimal(item))
        case Kind.TEXT:
            return _padded(type, _encode_text(item), "characters", type.size)
        case Kind.TIME:
            return _encode_time(item)
        case Kind.BYTES:
            return _padded(type, item, "bytes", type.size)
        case Kind.BLOCK:
            return len(item).to_bytes(4, "little") + _padded(type, item, "bytes", type.size - 4)


def _padded(type: FieldType, raw: bytes, unit: str, size: int) -> bytes:
    if len(raw) > type.length:
        raise InputError(f"{len(raw)} {unit} are too many; the most is {type.length}")
    return raw.ljust(size, b"\0")


def _encode_text(text: str) -> bytes:
    if "\0" in text:
        raise InputError("the text holds a NUL character")
    try:
        return text.encode("cp1251")
    except UnicodeEncodeError as error:
        raise InputError(f"character {error.start + 1} does not exist in Windows-1251") from None


def _encode_decimal(type: FieldType, value: Decimal) -> bytes:
    if not value.is_finite():
        raise InputError(f"{value} is not a finite number")
    whole = type.length - type.scale
    if value and value.adjusted() >= whole:
        raise InputError(f"{value} has more than {whole} digits before the point")
    too_small = bool(value) and value.adjusted() < -type.scale
    numerator, denominator = (0, 1) if too_small or not value else value.as_integer_ratio()
    units, rest = divmod(abs(numerator) * 10**type.scale, denominator)
    if rest or too_small:
        raise InputError(f"{value} has more than {type.scale} digits after the point")
    if type.scale % 2:
        units *= 10
    pairs = bytearray(type.size - 2)
    for place in reversed(range(len(pairs))):
        units, pairs[place] = divmod(units, 100)
    if numerator < 0:
        pairs[0] |= 0x80
    return bytes((type.scale, type.length)) + pairs


def _encode_time(moment: datetime | None) -> bytes:
    if moment is None:
        return bytes(_TIME.size)
    if moment.microsecond % 1000:
        raise InputError(f"{moment} is finer than a millisecond")
    if moment.tzinfo is not None:
        try:
            moment = moment.astimezone(EXCHANGE_ZONE)
        except OverflowError:
            raise InputError(f"{moment} is outside the years 1 to 9999 in Moscow") from None
    return _TIME.pack(*moment.timetuple()[:6], moment.microsecond // 1000)
