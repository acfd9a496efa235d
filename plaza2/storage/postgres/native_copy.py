"""What `copy.encode` does, by the C core."""

from collections.abc import Collection
from typing import Any

import numpy as np

from plaza2.scheme.arrays import Matrix
from plaza2.scheme.model import Field
from plaza2.scheme.types import Kind
from plaza2.scheme.values import CHARACTERS, UnreadableValue
from plaza2.storage.columns import column_type

_UTF8 = b"".join(code.ljust(3, b"\0") + bytes([len(code)]) for code in map(str.encode, CHARACTERS))


class Encoder:
    def __init__(self, core: Any, fields: Collection[Field]) -> None:
        self._core = core
        self._fields = list(fields)
        self._plan = core.ffi.new("pgcopy_field[]", [_describe(core.lib, field) for field in fields])
        self._room = core.lib.pgcopy_room(self._plan, len(fields))
        self._least_size = max(field.end for field in fields)

    def encode(self, data: Matrix) -> memoryview:
        """COPY's tuples for the lines of `data`. Raises UnreadableValue."""
        count, size = data.shape
        if size < self._least_size:
            raise ValueError(f"Rows of {size} bytes cannot hold fields that end at {self._least_size}")
        out, pointer = np.empty(count * self._room, np.uint8), self._core.ffi.from_buffer
        rows = pointer("uint8_t[]", np.ascontiguousarray(data))
        written = self._core.lib.pgcopy_encode(
            self._plan, len(self._fields), _UTF8, rows, size, count, pointer("uint8_t[]", out)
        )
        if written < 0:
            field = self._fields[-1 - written]
            raise UnreadableValue(f"{field.name} has a value that is not a {field.type}")
        return out[:written].data


def _describe(lib: Any, field: Field) -> tuple[int, ...]:
    kind = field.type
    code = {
        Kind.INTEGER: lib.PGCOPY_SIGNED if kind.signed else lib.PGCOPY_UNSIGNED,
        # A float's bits travel as an integer's do.
        Kind.FLOAT: lib.PGCOPY_SIGNED,
        Kind.DECIMAL: lib.PGCOPY_DECIMAL,
        Kind.TIME: lib.PGCOPY_TIME,
        Kind.TEXT: lib.PGCOPY_TEXT,
    }[kind.kind]
    return code, field.offset, kind.size, column_type(field).size, kind.length, kind.scale
