"""Today's fills, and the positions that they make of the start-of-day snapshot."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from itertools import chain

from plaza2.backoff import Backoff
from plaza2.cgate.connection import Connection
from plaza2.cgate.session import Session
from plaza2.errors import SchemeMismatch
from plaza2.market.join import Tail
from plaza2.market.live import Live
from plaza2.replication.changes import Row, TableRows
from plaza2.replication.day import Anchor, day_start
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream, partitioned
from plaza2.replication.tables import LiveTables
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import Side

_DEAL_TABLES = ("user_deal", "user_multileg_deal")
_CLIENT_ACCOUNT = 2
_DEAL_FIELDS = "id_deal isin_id xamount code_buy code_sell private_order_id_buy private_order_id_sell"
DEAL_NEEDS = Needs({name: f"{_DEAL_FIELDS} {price_field(name)}" for name in _DEAL_TABLES}, _DEAL_TABLES[1:])
POSITION_NEEDS = Needs(
    {"position": "client_code isin_id xpos xday_open_qty last_deal_id", "info": "trades_lifenum trades_rev"}
)


@dataclass(frozen=True, slots=True)
class Fill:
    """Our side of a deal. A spread's deal has `is_spread`; its legs are fills of their own."""

    deal_id: int
    order_id: int
    client_code: str
    isin_id: int
    side: Side
    qty: int
    price: Decimal
    moment: datetime | None
    is_spread: bool = False

    @property
    def signed_qty(self) -> int:
        return self.qty if self.side is Side.BUY else -self.qty


@dataclass(frozen=True, slots=True)
class Position:
    client_code: str
    isin_id: int
    qty: int
    start_of_day: int
    bought: int
    sold: int


@dataclass(frozen=True, slots=True)
class Difference:
    """FORTS_POS_REPL `reported` one position as of `last_deal_id`, and the deals up to it make another.

    With `ahead`, that deal has not reached us; it usually does within a moment.
    """

    client_code: str
    isin_id: int
    reported: int
    computed: int
    last_deal_id: int
    ahead: bool


class Positions(Live):
    """Clients' positions. Iterating gives those that are open or have moved today."""

    def __init__(self, session: Session, *, partition: int | None = None) -> None:
        self.problem: str | None = None
        self._session = session
        self._log = Stream(partitioned("FORTS_TRADE_REPL", partition), _DEAL_TABLES)
        self._backoff = Backoff(session.gateway.retry_delay)
        self._tail: Tail | None = None
        self._deals: dict[tuple[str, int], list[Fill]] = {}
        self._by_order: dict[int, list[Fill]] | None = None
        self._reported = LiveTables(
            session, f"{partitioned('FORTS_POS_REPL', partition)}:position,info", _needs=POSITION_NEEDS
        )
        session.members.add(self)

    @property
    def valid(self) -> bool:
        tail = self._tail
        return self._reported.online and tail is not None and tail.caught_up and tail.anchor == self._anchor()

    @property
    def failure(self) -> SchemeMismatch | None:
        return self._reported.failure or (self._tail.failure if self._tail else None)

    @property
    def fills(self) -> list[Fill]:
        """Since the calendar day began, in order."""
        return sorted(chain.from_iterable(self._deals.values()), key=lambda fill: (fill.deal_id, fill.side))

    def __iter__(self) -> Iterator[Position]:
        rows, fills = self._rows(), self._fills_by_account()
        for key in sorted(rows.keys() | fills.keys()):
            start = rows[key]["xday_open_qty"] if key in rows else 0
            bought, sold = (sum(fill.qty for fill in fills[key] if fill.side is side) for side in Side)
            if start or bought or sold:
                yield Position(*key, start + bought - sold, start, bought, sold)

    def differences(self) -> list[Difference]:
        """Where the exchange's own figure disagrees. It should be empty."""
        fills = self._fills_by_account()
        latest = max((fill.deal_id for group in fills.values() for fill in group), default=0)
        found = []
        for key, row in sorted(self._rows().items()):
            last = row["last_deal_id"]
            computed = row["xday_open_qty"] + sum(
                fill.signed_qty for fill in fills[key] if fill.deal_id <= last
            )
            if computed != row["xpos"]:
                found.append(Difference(*key, row["xpos"], computed, last, last > latest))
        return found

    def close(self) -> None:
        with self._session.lock:
            self._session.members.remove(self)
            self._reported.close()
            if self._tail is not None:
                self._tail.close()

    def drop(self) -> None:
        """Its streams are members of their own."""

    def advance(self, connection: Connection | None) -> None:
        if not self._reported.online:
            return
        anchor, tail = self._anchor(), self._tail
        if tail is not None and (tail.broken or tail.anchor != anchor):
            tail.close()
            self._tail = None
            if tail.anchor == anchor:
                self.problem = f"{self._log.name} does not continue the day's start: {tail.broken}."
                self._backoff.failed()
        elif tail is None and not self._backoff.remaining:
            self._deals, self._by_order = {}, None
            # The oldest deal on the server is usually later than the day's start, which proves no gap.
            self._tail = Tail(
                self._session, self._log, anchor, _DEAL_TABLES, self._hear, must_reach=False, needs=DEAL_NEEDS
            )
        elif self.valid:
            self.problem = None
            self._backoff.succeeded()

    def fills_of(self, order_id: int) -> list[Fill]:
        if self._by_order is None:
            self._by_order = {}
            for fill in self.fills:
                self._by_order.setdefault(fill.order_id, []).append(fill)
        return self._by_order.get(order_id, [])

    def _anchor(self) -> Anchor:
        return day_start(self._reported["info"])

    def _rows(self) -> dict[tuple[str, int], Row]:
        rows = self._reported.get("position", {}).values()
        # A firm's total has a code that ends in zeros, and no deals of its own.
        return {
            (row["client_code"], row["isin_id"]): row
            for row in rows
            if row.get("account_type") == _CLIENT_ACCOUNT or not row["client_code"].endswith("000")
        }

    def _fills_by_account(self) -> defaultdict[tuple[str, int], list[Fill]]:
        grouped = defaultdict(list)
        for fill in chain.from_iterable(self._deals.values()):
            if not fill.is_spread:
                grouped[fill.client_code, fill.isin_id].append(fill)
        return grouped

    def _hear(self, rows: TableRows) -> None:
        self._by_order = None
        for row in rows:
            self._deals[row.table, row["replid"]] = [] if row.deleted else list(_our_sides(row))


def _our_sides(deal: Row) -> Iterator[Fill]:
    is_spread = deal.table == "user_multileg_deal"
    for side, suffix in ((Side.BUY, "buy"), (Side.SELL, "sell")):
        # The other firm's code is left empty.
        if client := deal[f"code_{suffix}"]:
            yield Fill(
                deal_id=deal["id_deal"],
                order_id=deal[f"private_order_id_{suffix}"],
                client_code=client,
                isin_id=deal["isin_id"],
                side=side,
                qty=deal["xamount"],
                price=deal[price_field(deal.table)],
                moment=deal.get("moment"),
                is_spread=is_spread,
            )
