"""Rows as CGate sent them, to what the databases take, by the C core."""

from collections.abc import Callable, Collection
from functools import lru_cache, partial
from typing import Any

import numpy as np

from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import Kind
from plaza2.scheme.values import CHARACTERS, UnreadableValue
from plaza2.storage.columns import column_type

_UTF8 = b"".join(code.ljust(3, b"\0") + bytes([len(code)]) for code in map(str.encode, CHARACTERS))


class NativeEncoder:
    """The C core's encoder of rows for the databases.

    Its methods take rows as the lines of a matrix, and raise UnreadableValue.
    """

    def __init__(self, core: Any, fields: Collection[Field]) -> None:
        self._core = core
        self._fields = list(fields)
        self._plan = core.ffi.new("sql_field[]", [_describe(core.lib, field) for field in fields])
        self._least_size = max(field.end for field in fields)

    def tuples(self, data: Matrix) -> memoryview:
        """The tuples of PostgreSQL's binary COPY."""
        function = partial(self._core.lib.sql_copy, self._plan, len(self._fields))
        return self._run(function, data, 0, len(self._fields))

    def texts(self, data: Matrix, place: int) -> list[str] | list[str | None]:
        """The decimals, times or texts of the field at `place`, as SQLite keeps them."""
        spelled = self._run(partial(self._core.lib.sql_texts, self._plan + place), data, place, 1)
        texts = str(spelled, "utf-8").split("\0")
        texts.pop()
        if self._fields[place].type.kind is Kind.TIME and not all(texts):
            return [text or None for text in texts]
        return texts

    def _run(self, function: Callable[..., int], data: Matrix, first: int, field_count: int) -> memoryview:
        count, size = data.shape
        if size < self._least_size:
            raise ValueError(f"Rows of {size} bytes cannot hold fields that end at {self._least_size}")
        out = np.empty(count * self._core.lib.sql_room(self._plan + first, field_count), np.uint8)
        pointer = partial(self._core.ffi.from_buffer, "uint8_t[]")
        written = function(_UTF8, pointer(np.ascontiguousarray(data)), size, count, pointer(out))
        if written < 0:
            field = self._fields[first - 1 - written]
            raise UnreadableValue(f"{field.name} has a value that is not a {field.type}")
        return out[:written].data


encoder_of = lru_cache(maxsize=256)(NativeEncoder)


def _describe(lib: Any, field: Field) -> tuple[int, ...]:
    kind = field.type
    code = {
        Kind.INTEGER: lib.SQL_SIGNED if kind.signed else lib.SQL_UNSIGNED,
        # A float's bits travel as an integer's do.
        Kind.FLOAT: lib.SQL_SIGNED,
        Kind.DECIMAL: lib.SQL_DECIMAL,
        Kind.TIME: lib.SQL_TIME,
        Kind.TEXT: lib.SQL_TEXT,
    }[kind.kind]
    return code, field.offset, kind.size, column_type(field).size, kind.length, kind.scale
