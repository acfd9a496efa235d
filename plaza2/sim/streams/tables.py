"""The rows of one replicated table, kept as the bytes that listeners get."""

import itertools
from collections.abc import Container, Hashable, Mapping
from typing import Any, NamedTuple

from plaza2.errors import InputError
from plaza2.scheme.model import MessageLayout
from plaza2.scheme.records import Record, pack
from plaza2.scheme.types import Kind
from plaza2.scheme.values import encode
from plaza2.sim.messages import MAX_REVISION

SERVICE_FIELDS = ("replid", "replrev", "replact")


class ServedRow(NamedTuple):
    """One version of a row, as the bytes that listeners get.

    It is never changed once made, so a snapshot under way may go on holding it.
    """

    id: int
    revision: int
    action: int
    data: bytes
    nulls: bytes


class ServedTable:
    def __init__(self, message: MessageLayout) -> None:
        self.message = message
        # In revision order. A deleted row stays until it is cleared, for listeners that were away.
        self.rows: dict[int, ServedRow] = {}
        self.revision = 0
        self.oldest = 1
        # The highest revision reached before revisions last restarted within this life.
        self.before_restart = 0
        self._ids = itertools.count(1)
        self._keys: dict[Hashable, int] = {}

    def new_id(self, taken: Container[int] = ()) -> int:
        return next(number for number in self._ids if number not in self.rows and number not in taken)

    def id_of(self, key: Hashable) -> int:
        """The same replID for the same key, for a row that is rewritten in place."""
        if key not in self._keys:
            self._keys[key] = self.new_id()
        return self._keys[key]

    def build(self, values: Mapping[str, Any], revision: int) -> ServedRow:
        """A row of `values`, whose names are in lower case and include `replid`."""
        fields = self.message.by_name
        service = {"replid": values["replid"], "replrev": revision, "replact": values.get("replact", 0)}
        if service["replact"]:
            blank = bytearray(self.message.size)
            for name, number in service.items():
                blank[fields[name].offset : fields[name].end] = encode(fields[name].type, number)
            return ServedRow(service["replid"], revision, service["replact"], bytes(blank), b"")
        absent = {
            name
            for name, value in values.items()
            if value is None and name in fields and fields[name].type.kind is not Kind.TIME
        }
        data = pack(self.message, {name: values[name] for name in values if name not in absent} | service)
        nulls = bytes(name in absent for name in fields) if absent else b""
        return ServedRow(service["replid"], revision, 0, data, nulls)

    def build_what_fits(self, values: Mapping[str, Any], revision: int) -> ServedRow:
        """Like `build`, for values meant for another scheme: those with no place here are left out."""
        fields = self.message.by_name
        known = {name: value for name, value in values.items() if name in fields}
        try:
            return self.build(known, revision)
        except InputError:
            return self.build(
                {name: known[name] for name in known if self._fits(name, known[name])}, revision
            )

    def _fits(self, name: str, value: Any) -> bool:
        try:
            return value is None or bool(encode(self.message.by_name[name].type, value))
        except InputError:
            return False

    def store(self, row: ServedRow) -> None:
        self.rows.pop(row.id, None)
        self.rows[row.id] = row
        self.revision = row.revision

    def values(self, row: ServedRow) -> dict[str, Any]:
        return dict(Record(self.message, row.data, row.nulls))

    def above(self, revision: int) -> list[ServedRow]:
        newer = list(itertools.takewhile(lambda row: row.revision > revision, reversed(self.rows.values())))
        return newer[::-1]

    def clear(self, below: int) -> None:
        if below == MAX_REVISION:
            self.before_restart = max(self.before_restart, self.revision)
            self.rows, self.revision, self.oldest = {}, 0, 1
        else:
            self.rows = {row.id: row for row in self.above(below - 1)}
            self.oldest = max(self.oldest, below)
            # Or the next open's CLEARDELETED would remove rows written after this one.
            self.revision = max(self.revision, below - 1)

    def restart(self) -> list[ServedRow]:
        """Start a new life with no rows, and return those that were live."""
        live = [row for row in self.rows.values() if not row.action]
        self.rows, self.revision, self.oldest, self.before_restart = {}, 0, 1, 0
        return live

    def reshape(self, message: MessageLayout) -> None:
        """Take a new layout. Values carry over by field name, and revisions stay."""
        old = [(self.values(row), row.revision) for row in self.rows.values()]
        self.message = message
        self.rows = {values["replid"]: self.build_what_fits(values, revision) for values, revision in old}
