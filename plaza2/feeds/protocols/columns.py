"""Messages as columns of the values that the wire has, before they are given their Arrow types."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from plaza2.feeds.times import Array


class Raw(NamedTuple):
    """One column. `values` are an array of numbers, mantissas or NUL-padded bytes, or a decoded list.

    `exponents` is one for all mantissas, or one for each. `misfits` has, by row, the text of each value that
    the array could not hold. With `words`, the values are places in it.
    """

    values: Any
    nulls: Array | None = None
    exponents: int | Array = 0
    misfits: Mapping[int, str] = {}
    words: Sequence[Any] | None = None


class Records(NamedTuple):
    """Messages, or the entries of a group, as columns by field name. One that is left out is null.

    A group is the count of entries of each record, and all those entries. `extras` has, by row, the fields
    that the layout does not name.
    """

    size: int
    columns: Mapping[str, Raw]
    groups: Mapping[str, tuple[Array, "Records"]] = {}
    extras: Mapping[int, Mapping[str, Any]] = {}
