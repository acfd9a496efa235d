"""The library's scheme descriptors, copied into Python objects."""

from collections.abc import Iterator
from typing import Any

from plaza2.cgate.abi import ffi
from plaza2.errors import InputError, Plaza2Error
from plaza2.scheme.model import Field, MessageLayout, Scheme
from plaza2.scheme.types import FieldType, Kind, parse_type


def text_at(pointer: Any) -> str:
    return bytes(ffi.buffer(pointer, len(ffi.string(pointer)))).decode("cp1251", "replace") if pointer else ""


def read_scheme(name: str, descriptor: Any) -> Scheme:
    """Offsets and sizes are the descriptor's own, never calculated."""
    return Scheme(name, tuple(_message(item) for item in _linked(descriptor.messages)))


def _linked(item: Any) -> Iterator[Any]:
    while item:
        yield item
        item = item.next


def _message(descriptor: Any) -> MessageLayout:
    fields = tuple(_field(item) for item in _linked(descriptor.fields))
    message = MessageLayout(text_at(descriptor.name), fields, descriptor.size, descriptor.id)
    for field in fields:
        if field.end > message.size:
            raise Plaza2Error(f"The scheme places {message.name}.{field.name} outside its message")
    return message


def _field(descriptor: Any) -> Field:
    name = text_at(descriptor.type)
    try:
        kind = parse_type(name)
    except InputError:
        # A type newer than this package still arrives whole, as bytes.
        kind = FieldType(f"b{descriptor.size}", Kind.BYTES, descriptor.size, length=descriptor.size)
    default = None
    if descriptor.def_value and kind.kind is Kind.TEXT:
        # Nothing promises memory past the terminator of a text default.
        text: Any = ffi.string(descriptor.def_value, kind.length)
        default = text.ljust(kind.size, b"\0")
    elif descriptor.def_value:
        default = bytes(ffi.buffer(descriptor.def_value, kind.size))
    return Field(text_at(descriptor.name), kind, descriptor.offset, default)
