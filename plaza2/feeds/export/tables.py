"""One kind of message as a flat table, with a row for each entry of its groups."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from plaza2.feeds import times
from plaza2.feeds.export.columns import arrow_type, to_arrow
from plaza2.feeds.export.decoded_values import raw_column
from plaza2.feeds.protocols.columns import Raw, Records
from plaza2.feeds.protocols.shapes import Column, Shape
from plaza2.feeds.times import Array

DERIVED = ("trades", "instruments", "gaps", "levels")
NUMBER, MISFITS = "message_number", "misfits"
_DEVICES = ("con", "prn", "aux", "nul", *(f"{port}{n}" for port in ("com", "lpt") for n in range(10)))
_NO_DAY = 1 << 40


class _Part(NamedTuple):
    """A column's values, and the place in them of each row: -1 for a null, and None if they are the rows."""

    array: Any
    misfits: Mapping[int, Any]
    places: Array | None = None


class MessageTable:
    """One kind of message as a flat table.

    `packet` has the columns that every message has, by the attributes of Message.
    """

    def __init__(self, name: str, shape: Shape, packet: Mapping[str, Column]) -> None:
        self.shape, self.packet = shape, packet
        taken = {NUMBER, MISFITS}
        # A message's own fields have the first claim to a name, then those of its groups.
        own = [
            pa.field(_claim(taken, column.name, f"{owner}_{column.name}"), arrow_type(column))
            for owner, column in _columns(shape, name)
        ]
        self.packet_names = {
            key: _claim(taken, column.name, f"packet_{column.name}") for key, column in packet.items()
        }
        shared = [pa.field(self.packet_names[key], arrow_type(column)) for key, column in packet.items()]
        self.schema = pa.schema(
            [*shared, (NUMBER, pa.int64()), *own, (MISFITS, pa.string())], {"plaza2.message": name}
        )

    def batch(self, packet: Mapping[str, Raw], numbers: Array, records: Records) -> Any:
        """`packet` and `numbers` have a value for each message, and `numbers` give their order in the run."""
        shared = {key: _part(column, packet.get(key), records.size) for key, column in self.packet.items()}
        sent = shared["sent"].array.cast(pa.int64()).fill_null(-1).to_numpy()
        owners, own, extras = _flatten(self.shape, records, np.where(sent < 0, _NO_DAY, sent // times.DAY_NS))
        parts = [*(_moved(part, owners) for part in (*shared.values(), _Part(pa.array(numbers), {}))), *own]
        arrays = list(_arrays(parts))
        notes: defaultdict[int, dict[str, Any]] = defaultdict(dict)
        for name, part in zip(self.schema.names, parts, strict=False):
            for row, text in _misfits(part):
                notes[row][name] = text
        for part in extras:
            for row, fields in _misfits(part):
                notes[row] |= fields
        return pa.RecordBatch.from_arrays([*arrays, misfit_column(notes, len(arrays[0]))], schema=self.schema)


def misfit_column(notes: Mapping[int, Mapping[str, Any]], size: int) -> Any:
    if not notes:
        return pa.nulls(size, pa.string())
    return pa.array([json.dumps(notes[row], default=str) if row in notes else None for row in range(size)])


def table_names(messages: Iterable[str]) -> dict[str, str]:
    """For each message, a name that is safe for a file on any system, and differs by more than its case."""
    taken = {*DERIVED, *_DEVICES}
    safe = {name: re.sub(r"[^A-Za-z0-9_-]", "_", name)[:100].lstrip("_-") or "message" for name in messages}
    return {
        name: _claim(taken, safe[name], f"{safe[name]}_message")
        for name in sorted(safe, key=lambda name: (safe[name] != name, name))
    }


def _claim(taken: set[str], wish: str, otherwise: str) -> str:
    """Case does not tell names apart, since SQL and some file systems ignore it."""
    name, count = wish, 1
    while not name or name.casefold() in taken:
        name, count = otherwise if count == 1 else f"{otherwise}_{count}", count + 1
    taken.add(name.casefold())
    return name


def _columns(shape: Shape, owner: str) -> Iterator[tuple[str, Column]]:
    """In the order of `_flatten`."""
    for column in shape.columns.values():
        yield owner, column
    for name, entry in shape.groups.items():
        yield name, Column(f"{name}_index", "integer", "i4")
        yield from _columns(entry, name)


def _part(column: Column, raw: Raw | None, size: int, day: Array | None = None) -> _Part:
    return (
        _Part(pa.nulls(size, arrow_type(column)), {}) if raw is None else _Part(*to_arrow(column, raw, day))
    )


def _moved(part: _Part, places: Array | None) -> _Part:
    if places is not None and part.places is not None:
        places = np.append(part.places, -1)[places]
    return part if places is None else part._replace(places=places)


def _arrays(parts: Iterable[_Part]) -> Iterator[Any]:
    """Neighbouring parts mostly share their places."""
    last = indices = None
    for array, _, places in parts:
        if places is None:
            yield array
        elif array.null_count == len(array):
            yield pa.nulls(len(places), array.type)
        else:
            if places is not last:
                absent = places < 0
                last, indices = places, pa.array(places, mask=absent if absent.any() else None)
            yield array.take(indices)


def _misfits(part: _Part) -> Iterable[tuple[int, Any]]:
    if part.places is None or not part.misfits:
        return part.misfits.items()
    rows = np.flatnonzero(np.isin(part.places, list(part.misfits)))
    return [(int(row), part.misfits[int(part.places[row])]) for row in rows]


def _flatten(shape: Shape, records: Records, day: Array) -> tuple[Array | None, list[_Part], list[_Part]]:
    """Each row's record, or None if they are the same; the columns; and the extras."""
    dated = records.columns.get("MDEntryDate")
    if dated is not None and shape.columns["MDEntryDate"].kind == "date":
        if type(dated.values) is list:
            dated = raw_column(shape.columns["MDEntryDate"], dated.values)
        own, valid = times.days(dated.values.astype("i8"))
        unset = dated.values == 0 if dated.nulls is None else dated.nulls | (dated.values == 0)
        day = np.where(unset, day, np.where(valid, own, _NO_DAY))
    parts = [
        _part(item, records.columns.get(name), records.size, day) for name, item in shape.columns.items()
    ]
    extras = [_Part(None, records.extras)]
    if not shape.groups:
        return None, parts, extras

    groups, owners, bare = [], [], np.ones(records.size, bool)
    for name, entry in shape.groups.items():
        counts, entries = records.groups.get(name) or (np.zeros(records.size, "i8"), Records(0, {}))
        counts = counts.astype("i8")
        parents = np.repeat(np.arange(records.size), counts)
        index = np.arange(entries.size) - (np.cumsum(counts) - counts)[parents]
        rows, inner, inner_extras = _flatten(entry, entries, day[parents])
        groups.append(([_Part(pa.array(index.astype("i4")), {}, rows), *inner], inner_extras))
        owners.append(parents if rows is None else parents[rows])
        bare &= counts == 0
    if len(groups) == 1 and not bare.any():
        # The rows are the entries as they stand.
        [rows], [(inner, inner_extras)] = owners, groups
        parts = [_moved(part, rows) for part in parts]
        return rows, parts + inner, [_moved(extras[0], rows), *inner_extras]
    unsorted = np.concatenate([*owners, np.flatnonzero(bare)])
    order = np.argsort(unsorted, kind="stable")
    rows, start = unsorted[order], 0
    parts, extras = [_moved(part, rows) for part in parts], [_moved(extras[0], rows)]
    for (inner, inner_extras), owned in zip(groups, owners, strict=True):
        places = np.where((order >= start) & (order < start + len(owned)), order - start, -1)
        parts += (_moved(part, places) for part in inner)
        extras += (_moved(part, places) for part in inner_extras)
        start += len(owned)
    return rows, parts, extras
