"""From the C core's columns to the very messages that Python's readers give.

Each is made only when it is asked for, so that it can be freed before the collector has looked at it.
"""

from collections.abc import Iterator
from itertools import chain, islice, pairwise, repeat
from typing import Any

import numpy as np

from plaza2.feeds.captures.datagrams import Datagrams
from plaza2.feeds.captures.records import NO_TIME
from plaza2.feeds.captures.walk import Integers
from plaza2.feeds.protocols.decoding import Memo, compile_function, decimals
from plaza2.feeds.protocols.fast.program import MARK, Columns, FastField, Heads, Program
from plaza2.feeds.protocols.messages import Message, Packet

# Messages and entries that are put into columns at a time.
PART_ROWS = 30_000


def parts(entries: Integers) -> Iterator[slice]:
    """Stretches of datagrams whose columns are of a bounded size, and about equal."""
    rows = np.cumsum(entries + 1)
    total = int(rows.max(initial=0)) + 1
    shares = rows * -(-total // PART_ROWS) // total
    ends = [0, *(np.flatnonzero(np.diff(shares)) + 1).tolist(), len(shares)]
    return (slice(start, stop) for start, stop in pairwise(ends))


def packets_of(program: Program, batch: Datagrams) -> Iterator[Packet | None]:
    """For each datagram its packet, or None if it is unusual."""
    heads = program.scan(batch.data, batch.starts, batch.lengths)
    return chain.from_iterable(_of_part(program, batch, heads, part) for part in parts(heads.entries))


def _of_part(program: Program, batch: Datagrams, heads: Heads, part: slice) -> Iterator[Packet | None]:
    places, sources = heads.layout[part], dict[int, Iterator[Packet | None]]()
    for place in np.unique(places).tolist():
        rows = np.flatnonzero(places == place) + part.start
        sources[place] = repeat(None) if place < 0 else _packets(program, place, batch, heads, rows)
    return map(next, map(sources.__getitem__, places.tolist()))


def _packets(
    program: Program, place: int, batch: Datagrams, heads: Heads, rows: Integers
) -> Iterator[Packet]:
    layouts, names, new = program.kinds, batch.names, tuple.__new__
    template, name = layouts[place].template, layouts[place].name
    entries = int(heads.entries[rows].sum())
    columns = program.columns(place, batch.data, batch.starts[rows], batch.lengths[rows], entries)
    records = _records(layouts[place].fields, columns, len(rows))
    known = heads.sequence, heads.sent, heads.reset, batch.destinations
    times = _with_nulls(batch.times[rows], batch.times[rows] == NO_TIME)
    for fields, captured, sequence, sent, reset, destination in zip(
        records, times, *(column[rows].tolist() for column in known), strict=True
    ):
        message = new(Message, (template, name, fields, sequence, sent, 0, names[destination]))
        message.captured = captured
        if reset < 0:
            yield [message]
        else:
            first = new(Message, (*layouts[reset][:2], {}, *message[3:]))
            first.captured = captured
            yield [first, message]


def _records(fields: list[FastField], columns: Columns, size: int) -> Iterator[dict[str, Any]]:
    """Each is a copy of a model that has the keys in order, and the values that never change."""
    model: dict[str, Any] = {}
    forms, arguments = [], list[Any]()
    for name, kind, place, inner in fields:
        if not columns.filled[place]:
            continue
        numbers, marks = columns.numbers[place, :size], columns.marks[place, :size]
        absent = marks == 0 if columns.filled[place] < size else None
        model[name] = None
        if kind in ("sequence", "group"):
            values = _with_nulls(numbers, absent)
            entries = _records(inner, columns, columns.rows[place])
        elif absent is None and (numbers == numbers[0]).all() and (marks == marks[0]).all():
            [model[name]] = values_of(kind, numbers[:1], marks[:1], None, columns.words)
            continue
        else:
            kind, values, entries = "value", values_of(kind, numbers, marks, absent, columns.words), None
        forms.append((kind, absent is not None))
        arguments += name, values, entries
    found: Iterator[dict[str, Any]] = _MAKERS[tuple(forms)](repeat(model.copy, size), *arguments)
    return found


def values_of(kind: str, numbers: Integers, marks: Any, absent: Any, words: Any) -> list[Any]:
    if kind == "integer":
        return _with_nulls(numbers, absent)
    if kind != "decimal":
        return list(words[numbers if absent is None else np.where(absent, -1, numbers)].tolist())
    found = np.empty(len(numbers), object)
    for mark in np.flatnonzero(np.bincount(marks)[1:]).tolist():
        rows, scale = marks == mark + 1, decimals(mark + 1 - MARK)
        distinct, places = np.unique(numbers[rows], return_inverse=True)
        found[rows] = np.fromiter(map(scale.__getitem__, distinct.tolist()), object)[places]
    return list(found.tolist())


def _with_nulls(numbers: Integers, absent: Any) -> list[Any]:
    values: Any = numbers
    if absent is not None and absent.any():
        values = numbers.astype(object)
        values[absent] = None
    found: list[Any] = values.tolist()
    return found


def _maker(forms: tuple[tuple[str, bool], ...]) -> Any:
    """A generator function for fields of these kinds, each of which may be absent or not."""
    patterns = "k{0}, c{0}, e{0}, ", "v{0}, ", "c{0}, "
    arguments, values, columns = ("".join(map(text.format, range(len(forms)))) for text in patterns)
    lines = [
        f"def read(copies, {arguments}):",
        f" for copy, {values}in zip(copies, {columns}):",
        "  f = copy()",
    ]
    for n, (kind, optional) in enumerate(forms):
        value = {"value": f"v{n}", "sequence": f"[*islice(e{n}, v{n})]", "group": f"next(e{n})"}[kind]
        lines += [f"  if v{n} is None: del f[k{n}]"] * optional
        lines.append(f"  {'else: ' * optional}f[k{n}] = {value}")
    return compile_function([*lines, "  yield f"], {"islice": islice})


_MAKERS = Memo(_maker, 1000)
