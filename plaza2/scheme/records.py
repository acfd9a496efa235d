"""Whole messages to and from their fields' values."""

from collections.abc import Iterator, Mapping
from typing import Any

from plaza2.errors import InputError
from plaza2.scheme.model import MessageLayout
from plaza2.scheme.types import Kind
from plaza2.scheme.values import UnreadableValue, decode, encode


class Record:
    """A row or a reply. Fields are attributes, in any letter case, and are decoded when asked for."""

    __slots__ = ("_data", "_message", "_nulls")

    def __init__(self, message: MessageLayout, data: bytes, nulls: bytes = b"") -> None:
        self._message = message
        self._data = data
        self._nulls = nulls

    def __getitem__(self, name: str) -> Any:
        """Returns the value of the field `name`, or None if it is null. Raises KeyError if it is absent."""
        position = self._message.positions[name.lower()]
        if position < len(self._nulls) and self._nulls[position]:
            return None
        field = self._message.fields[position]
        try:
            if field.end > len(self._data):
                raise UnreadableValue(f"the message ends after {len(self._data)} bytes")
            return decode(field.type, self._data[field.offset : field.end])
        except UnreadableValue as error:
            raise UnreadableValue(f"{self._message.name}.{field.name}: {error}") from None

    def get(self, name: str) -> Any:
        """Returns the value of the field `name`, or None if the scheme has no such field."""
        return self[name] if name.lower() in self._message.positions else None

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.lower() in self._message.positions

    def __iter__(self) -> Iterator[str]:
        return iter(self._message.positions)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"{self._message.name} has no field {name!r}") from None

    def keys(self) -> list[str]:
        """Returns the field names in lower case. With this, `dict(record)` works."""
        return list(self._message.by_name)

    def __dir__(self) -> list[str]:
        return self.keys()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and dict(self) == dict(other)

    def __repr__(self) -> str:
        return f"{self._message.name}({', '.join(f'{name}={value!r}' for name, value in dict(self).items())})"


def pack(message: MessageLayout, values: Mapping[str, Any]) -> bytes:
    """Every byte of a message. A field that `values` lacks takes its default, or else zero."""
    data = bytearray(message.size)
    for field in message.fields:
        if field.default is not None:
            data[field.offset : field.end] = field.default
        elif field.type.kind is Kind.DECIMAL:
            data[field.offset : field.offset + 2] = (field.type.scale, field.type.length)
    for name, value in values.items():
        if (target := message.by_name.get(name.lower())) is None:
            raise InputError(f"{message.name} has no field {name!r}")
        try:
            data[target.offset : target.end] = encode(target.type, value)
        except InputError as error:
            raise InputError(f"{message.name}.{target.name}: {error}") from None
    return bytes(data)
