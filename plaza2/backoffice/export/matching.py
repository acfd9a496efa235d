"""Finding which rows of one set are in another. A temporary SQLite file does it, in bounded memory."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from plaza2.errors import Plaza2Error

Mask = NDArray[np.bool_]


class Key(NamedTuple):
    """The columns by which rows are matched.

    Two rows are the same if `equal` are equal, and `alike` are too wherever both have a value.
    """

    equal: Sequence[str]
    alike: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        return [*self.equal, *self.alike]


def matched(old: Iterable[Any], new: Iterable[Any], key: Key) -> Mask:
    """For each row of the `old` batches, whether `new` has it."""
    with _loaded(old, new, key, ()) as find:
        return find("old", "new", "true")


def impoverished(old: Iterable[Any], new: Iterable[Any], key: Key, names: Sequence[str]) -> tuple[Mask, Mask]:
    """The rows of `old`, and their twins in `new`, that have lost the value of one of the columns `names`."""
    lost = " OR ".join(f"old.has{place} > new.has{place}" for place in range(len(names))) or "false"
    with _loaded(old, new, key, names) as find:
        return find("old", "new", lost), find("new", "old", lost)


def chosen(batches: Iterable[Any], mask: Mask) -> Iterator[Any]:
    start = 0
    for batch in batches:
        yield batch.filter(pa.array(mask[start : start + len(batch)]))
        start += len(batch)


@contextmanager
def _loaded(
    old: Iterable[Any], new: Iterable[Any], key: Key, watched: Sequence[str]
) -> Iterator[Callable[[str, str, str], Mask]]:
    equal = [f"e{place}" for place in range(len(key.equal))]
    alike = [f"a{place}" for place in range(len(key.alike))]
    names = ["place", *equal, *alike, *(f"has{place}" for place in range(len(watched)))]
    same = [f"old.{name} IS new.{name}" for name in equal]
    same += [f"(old.{name} = new.{name}) IS NOT FALSE" for name in alike]

    def load(table: str, batches: Iterable[Any]) -> None:
        scratch.execute(f"CREATE TABLE {table} ({', '.join(names)})")
        count = 0
        for batch in batches:
            values = [_comparable(batch[name]) for name in key.columns]
            values += [batch[name].is_valid().to_pylist() for name in watched]
            rows = zip(range(count, count := count + len(batch)), *values, strict=True)
            scratch.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(names))})", rows)
        if equal:
            scratch.execute(f"CREATE INDEX {table}_key ON {table} ({', '.join(equal)})")

    def find(table: str, other: str, condition: str) -> Mask:
        twin = f"SELECT 1 FROM {other} WHERE {' AND '.join([*same, f'({condition})'])}"
        found = scratch.execute(f"SELECT EXISTS ({twin}) FROM {table} ORDER BY rowid")
        return np.fromiter((row[0] for row in found), np.bool_)

    try:
        with closing(sqlite3.connect("")) as scratch:
            load("old", old)
            load("new", new)
            yield find
    except sqlite3.Error as error:
        raise Plaza2Error(
            f"Cannot compare rows in a temporary file: {error}. Free some space in the temporary folder, and "
            "run this again; nothing is lost."
        ) from None


def _comparable(array: Any) -> Any:
    if pa.types.is_timestamp(array.type):
        array = array.cast(pa.int64())
    return (array.cast(pa.string()) if pa.types.is_decimal(array.type) else array).to_pylist()
