"""A stream's tables, kept current in memory."""

import threading
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from typing import Any

from plaza2.cgate.session import Session
from plaza2.replication.changes import Change, Cleared, Row, Rows, Started, WentOnline
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.proof import DEFAULT_MAX_AGE
from plaza2.replication.stream import Stream
from plaza2.replication.subscription import Subscription
from plaza2.scheme.facts import HEARTBEAT


class _Keys(KeysView[int]):
    _mapping: "_Table"

    def __reversed__(self) -> Iterator[int]:
        return reversed(self._mapping)


class _Values(ValuesView[Row]):
    _mapping: "_Table"

    def __iter__(self) -> Iterator[Row]:
        return iter(self._mapping.copy().values())

    def __reversed__(self) -> Iterator[Row]:
        return reversed(self._mapping.copy().values())


class _Items(ItemsView[int, Row]):
    _mapping: "_Table"

    def __iter__(self) -> Iterator[tuple[int, Row]]:
        return iter(self._mapping.copy().items())

    def __reversed__(self) -> Iterator[tuple[int, Row]]:
        return reversed(self._mapping.copy().items())


class _Table(Mapping[int, Row]):
    """A table that stays current, and that any thread may read. Going through it goes through a copy."""

    def __init__(self, rows: dict[int, Row], lock: threading.RLock) -> None:
        self._rows = rows
        self._lock = lock
        # The copy whose keys each thread was last given, so that looking one of them up cannot fail.
        self._listed = threading.local()

    def copy(self) -> dict[int, Row]:
        with self._lock:
            return self._rows.copy()

    def keys(self) -> KeysView[int]:
        return _Keys(self)

    def values(self) -> ValuesView[Row]:
        return _Values(self)

    def items(self) -> ItemsView[int, Row]:
        return _Items(self)

    def get(self, key: int, default: Any = None) -> Any:
        with self._lock:
            return self._rows.get(key, default)

    def __getitem__(self, key: int) -> Row:
        row: Row | None = self.get(key)
        return getattr(self._listed, "rows", {})[key] if row is None else row

    def __contains__(self, key: object) -> bool:
        with self._lock:
            return key in self._rows

    def __iter__(self) -> Iterator[int]:
        rows = self._listed.rows = self.copy()
        return iter(rows)

    def __reversed__(self) -> Iterator[int]:
        rows = self._listed.rows = self.copy()
        return reversed(rows)

    def __or__(self, other: Mapping[int, Row]) -> dict[int, Row]:
        return self.copy() | dict(other.items())

    def __ror__(self, other: Mapping[int, Row]) -> dict[int, Row]:
        return dict(other.items()) | self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        """What the copy and pickle modules make of it is a dictionary that stands still."""
        return dict, (self.copy(),)

    def __len__(self) -> int:
        with self._lock:
            return len(self._rows)

    def __repr__(self) -> str:
        return repr(self.copy())


class LiveTables(Mapping[str, Mapping[int, Row]], Live):
    """The tables of `stream`, kept current in memory while `session` is polled.

    `stream` is a name, or `NAME:TABLE,TABLE`; a malformed one raises InputError. `tables["position"]` maps
    each replID to its row, and changes only between whole transactions. A table that is loaded from its start
    keeps showing its old rows until the new ones are whole. `version` grows with every change. With `needs`,
    plaza2's own classes name the fields that the server's scheme must have.
    """

    def __init__(self, session: Session, stream: str, *, needs: Needs | None = None) -> None:
        self.version = 0
        self._session = session
        self._shown: dict[str, dict[int, Row]] = {}
        self._views: dict[str, _Table] = {}
        self._filling: dict[str, dict[int, Row]] = {}
        self._stream = Stream.parse(stream)
        self._subscription = Subscription(
            session, self._stream, self._apply, needs=needs, max_age=DEFAULT_MAX_AGE
        )

    def _parts(self) -> list[Subscription]:
        return [self._subscription]

    @property
    def _awaited(self) -> str:
        return self._stream.name

    def __getitem__(self, table: str) -> Mapping[int, Row]:
        """Returns the rows of `table` by replID. Raises KeyError until the stream has been online."""
        return self._views[table.lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._views)

    def __len__(self) -> int:
        return len(self._views)

    def _apply(self, change: Change) -> None:
        self.version += not isinstance(change, Rows)
        match change:
            case Started(scheme=scheme, resumed=resumed):
                names = [name for name in scheme.by_name if name != HEARTBEAT or self._stream.wants(name)]
                self._filling = {name: self._filling[name] if name in resumed else {} for name in names}
            case Rows():
                for rows in change.by_table():
                    if (table := self._filling.get(rows.table.name.lower())) is None:
                        continue
                    self.version += 1
                    keys, acts = rows.column("replid").tolist(), rows.column("replact").tolist()
                    for key, deleted, row in zip(keys, acts, rows, strict=True):
                        if deleted:
                            table.pop(key, None)
                        else:
                            table[key] = row
            case Cleared(table=name, below=below) if name in self._filling:
                table = self._filling[name]
                for key in [key for key, row in table.items() if change.everything or row["replrev"] < below]:
                    del table[key]
            case WentOnline():
                for name, table in self._filling.items():
                    # The same dictionary is refilled, since the user may be holding it.
                    shown = self._shown.setdefault(name, table)
                    if shown is not table:
                        shown.clear()
                        shown.update(table)
                self._shown = self._filling = {name: self._shown[name] for name in self._filling}
                self._views = {name: _Table(rows, self._session.lock) for name, rows in self._shown.items()}
