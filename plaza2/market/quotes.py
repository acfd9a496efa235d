"""Each instrument's present price, for judging how far an order is from the market."""

from decimal import Decimal

import numpy as np

from plaza2.cgate.session import Session
from plaza2.replication.changes import Change, Row, Rows, Started
from plaza2.replication.live import Live
from plaza2.replication.needs import Needs
from plaza2.replication.proof import DEFAULT_MAX_AGE
from plaza2.replication.stream import Stream, partitioned
from plaza2.replication.subscription import Subscription

NEEDS = Needs({"common": "isin_id best_buy best_sell xamount_buy xamount_sell price"})


class Quotes(Live):
    """Each instrument's present price, from FORTS_COMMON_REPL. `price` takes no lock."""

    def __init__(self, session: Session, partition: int | None) -> None:
        self._session = session
        self._rows: dict[int, Row] = {}
        self._changed: set[int] = set()
        stream = Stream(partitioned("FORTS_COMMON_REPL", partition), ("common",))
        self._subscription = Subscription(session, stream, self._hear, needs=NEEDS, max_age=DEFAULT_MAX_AGE)

    def _parts(self) -> list[Subscription]:
        return [self._subscription]

    def price(self, isin_id: int) -> Decimal | None:
        """The middle of the best bid and offer, or the only one of them, or else the last deal's price."""
        if (row := self._rows.get(isin_id)) is None:
            return None
        best: list[Decimal] = [row[f"best_{side}"] for side in ("buy", "sell") if row[f"xamount_{side}"]]
        return (best[0] + best[-1]) / 2 if best else row["price"] or None

    def take_changed(self) -> set[int]:
        """The instruments whose rows have changed since the last call."""
        changed, self._changed = self._changed, set()
        return changed

    def _hear(self, change: Change) -> None:
        if isinstance(change, Started):
            self._changed.update(self._rows)
            self._rows = {}
        elif isinstance(change, Rows):
            for rows in change.by_table():
                if rows.table.name.lower() == "common":
                    live = np.flatnonzero(rows.column("replact") == 0)
                    last = dict(zip(rows.column("isin_id")[live].tolist(), live.tolist(), strict=True))
                    self._changed.update(last)
                    self._rows.update((isin_id, rows.row(line)) for isin_id, line in last.items())
