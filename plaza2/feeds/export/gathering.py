"""From messages that were decoded one by one to the columns that the tables are built from."""

from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np

from plaza2.feeds.export.tables import MessageTable
from plaza2.feeds.protocols.columns import Raw, Records
from plaza2.feeds.protocols.messages import Message
from plaza2.feeds.protocols.shapes import Column, Shape


def batch_of(
    table: MessageTable, messages: Sequence[Message], channels: Sequence[str], numbers: Sequence[int]
) -> Any:
    attributes: dict[str, Sequence[Any]] = {"channel": channels}
    for key in {"fields", *table.packet} - {"channel"}:
        attributes[key] = list(map(attrgetter(key), messages))
    packet = {key: Raw(list(attributes[key])) for key in table.packet}
    return table.batch(packet, np.array(numbers, "i8"), _records(table.shape, attributes["fields"]))


def count_entries(shape: Shape, fields: dict[str, Any]) -> int:
    """In the groups of a message, at any depth."""
    count = 0
    for name, inner in shape.groups.items():
        entries = _entries(fields.get(name))
        count += len(entries)
        if inner.groups:
            count += sum(count_entries(inner, entry) for entry in entries)
    return count


def _entries(group: Any) -> Sequence[Any]:
    """FAST's `group` element is a single entry."""
    return group if type(group) is list else [group] if type(group) is dict else ()


def _values(shape: Shape, column: Column, records: Sequence[Any]) -> list[Any]:
    values = list(map(column.pick, records)) if column.pick else [item.get(column.name) for item in records]
    if column.name in shape.groups:
        # Layouts of one name disagree whether this is a field or a group.
        return [None if type(value) in (list, dict) else value for value in values]
    return values


def _records(shape: Shape, records: Sequence[Any]) -> Records:
    if records and type(records[0]) is not dict:
        # SPB's decoder gives a group of one field as a list of its values.
        records = [dict.fromkeys(shape.columns, value) for value in records]
    present = set[str]().union(*records)
    columns = {
        name: Raw(_values(shape, column, records))
        for name, column in shape.columns.items()
        if name in present or column.pick
    }
    groups = {}
    for name, entry in shape.groups.items():
        lists = [_entries(record.get(name)) for record in records]
        groups[name] = np.fromiter(map(len, lists), "i8"), _records(entry, list(chain.from_iterable(lists)))
    extras = {}
    if shape.is_open:
        for row, record in enumerate(records):
            if more := {k: v for k, v in record.items() if type(v) is dict and k not in shape.groups}:
                extras[row] = more
    return Records(len(records), columns, groups, extras)
