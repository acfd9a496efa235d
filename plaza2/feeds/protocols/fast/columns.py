"""The columns of FAST's messages, from those that the C core fills."""

import numpy as np

from plaza2.feeds.protocols.columns import Raw, Records
from plaza2.feeds.protocols.fast.program import MARK, Columns, FastField
from plaza2.feeds.protocols.shapes import Shape
from plaza2.feeds.times import Array

_GROUPS = ("sequence", "group")
_NOT_INTEGERS = ("decimal", "text", "bytes")


def fit(fields: list[FastField], shape: Shape) -> bool:
    """Layouts of one name may disagree about a field's type. Then values are converted one by one."""
    for name, kind, _, inner in fields:
        column = shape.columns.get(name)
        if kind in _GROUPS:
            if column or not fit(inner, shape.groups[name]):
                return False
        elif column and kind != (column.kind if column.kind in _NOT_INTEGERS else "integer"):
            return False
    return True


def records(fields: list[FastField], shape: Shape, columns: Columns, size: int) -> Records:
    own, groups = {}, {}
    for name, kind, place, inner in fields:
        if not columns.filled[place]:
            continue
        numbers, marks = columns.numbers[place, :size], columns.marks[place, :size]
        if kind in _GROUPS:
            groups[name] = numbers, records(inner, shape.groups[name], columns, columns.rows[place])
        elif name in shape.columns:
            nulls = marks == 0 if columns.filled[place] < size else None
            if kind == "integer":
                own[name] = Raw(numbers, nulls)
            elif kind == "decimal":
                own[name] = Raw(numbers, nulls, _exponents(marks, columns.filled[place]))
            else:
                own[name] = Raw(numbers, nulls, words=list(columns.words))
    return Records(size, own, groups)


def _exponents(marks: Array, filled: int) -> int | Array:
    """One for all, where they agree."""
    highest = marks.max()
    if np.count_nonzero(marks == highest) == filled:
        return int(highest) - MARK
    return np.where(marks == 0, highest, marks).astype("i8") - MARK
