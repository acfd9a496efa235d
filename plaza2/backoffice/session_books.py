"""What the database has of one session, read when it is first asked for."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import sqlalchemy as sa

from plaza2.backoffice.view_reader import view_rows, view_table
from plaza2.storage.backend import Backend
from plaza2.storage.loaded_trades import loaded_trades
from plaza2.storage.views.columns import INSTRUMENTS, MONEY, POSITIONS, TRADES
from plaza2.storage.views.sources import Sources
from plaza2.storage.views.trades import EXERCISE, EXPIRY, PERPETUAL_EXIT

ZERO = Decimal("0.00")
TECHNICAL = (EXERCISE, EXPIRY, PERPETUAL_EXIT)
Row = dict[str, Any]
# A client and an isin_id, which is 0 for an instrument that only a file names.
Key = tuple[str, int]
_OF_A_TRADE = (
    "id_deal side client_code isin_id symbol qty price kind fee fee_is_final penalty broker_fee source "
    "xstatus"
)


@dataclass
class Dealt:
    """One client's deals in one instrument. `qty` is the change of position by each kind of deal."""

    symbol: str | None = None
    qty: defaultdict[str, int] = field(default_factory=lambda: defaultdict(int))
    # The sum of price times signed quantity, and the contracts of both sides.
    points: Decimal = ZERO
    contracts: int = 0
    trading_fees: Decimal = ZERO
    technical_fees: Decimal = ZERO
    penalties: Decimal = ZERO
    broker_fees: Decimal = ZERO
    estimated: int = 0
    # Trades of a file that gives no fees.
    without_fee: int = 0
    # Trades of a file that gives no flags, any of which may be an exercise or an expiry.
    without_flags: int = 0

    def add(self, trade: Row) -> None:
        self.symbol = self.symbol or trade["symbol"]
        change = (trade["qty"] or 0) * (1 if trade["side"] == "buy" else -1)
        self.qty[trade["kind"]] += change
        self.points += change * (trade["price"] or 0)
        self.contracts += abs(change)
        self.penalties += abs(trade["penalty"] or 0)
        self.broker_fees += abs(trade["broker_fee"] or 0)
        self.without_fee += trade["fee"] is None
        self.without_flags += trade["xstatus"] is None
        if trade["kind"] in TECHNICAL:
            self.technical_fees += trade["fee"] or 0
        else:
            self.trading_fees += trade["fee"] or 0
            self.estimated += not trade["fee_is_final"]


class SessionBooks:
    def __init__(self, backend: Backend, sources: Sources, sess_id: int) -> None:
        self.backend, self.sources, self.sess_id = backend, sources, sess_id

    def trades(self) -> Iterator[Row]:
        return self._rows(TRADES, _OF_A_TRADE.split())

    @cached_property
    def dealt(self) -> dict[Key, Dealt]:
        found: defaultdict[Key, Dealt] = defaultdict(Dealt)
        for trade in self.trades():
            found[self.key_of(trade)].add(trade)
        return dict(found)

    def key_of(self, trade: Row) -> Key:
        """A file may have been loaded before the clearing that gives its instrument's number."""
        return trade["client_code"], trade["isin_id"] or self._isin_ids.get(
            (trade["symbol"] or "").lower(), 0
        )

    @cached_property
    def cleared(self) -> dict[Key, Row]:
        return {(row["client_code"], row["isin_id"]): row for row in self._rows(POSITIONS)}

    @cached_property
    def money(self) -> dict[str, Row]:
        return {row["client_code"]: row for row in self._rows(MONEY)}

    @cached_property
    def in_files(self) -> list[Row]:
        table = loaded_trades(self.backend.schema)
        if not self.backend.column_names(table.name):
            return []
        query = (
            table.select()
            .where(table.c.sess_id == self.sess_id, table.c.removed_at.is_(None))
            .order_by(table.c.id_deal, table.c.side)
        )
        return [dict(row) for row in self.backend.connection.execute(query).mappings()]

    def files_cover(self, key: Key) -> bool:
        """Whether a file was loaded that has all of this client's trades in such instruments."""
        return any((code, self._family(key[1])) in self._covered for code in (key[0], key[0][:4]))

    @property
    def is_whole_by_files(self) -> bool:
        """Whether the files cover each position that was not merely carried over, and explain its change."""
        if not self.in_files:
            return False
        for key in {*self.cleared, *self.dealt}:
            row, dealt = self.cleared.get(key), self.dealt.get(key)
            if row is not None and not dealt and (row["fee"] or row["premium"]) and not row["qty_executed"]:
                return False
            change = sum(dealt.qty.values()) if dealt else 0
            if row is not None and not row["qty_executed"] and (row["qty_beg"] or 0) + change != row["qty"]:
                return False
            if not (self.files_cover(key) or (row and not dealt and row["qty"] == row["qty_beg"] != 0)):
                return False
        return True

    @cached_property
    def _isin_ids(self) -> dict[str, int]:
        return {row["symbol"].lower(): row["isin_id"] for row in self.cleared.values() if row["symbol"]}

    @cached_property
    def _covered(self) -> set[tuple[str, object]]:
        return {(row["covers"], self._family(self.key_of(row)[1])) for row in self.in_files}

    def _family(self, isin_id: int) -> object:
        """Futures and options have a file each. An instrument of unknown kind stands for itself."""
        return self._kinds.get(isin_id, isin_id)

    @cached_property
    def _kinds(self) -> dict[int, str]:
        kinds = {row["isin_id"]: row["kind"] for row in self.cleared.values()}
        if unknown := {key[1] for key in (*self.dealt, *map(self.key_of, self.in_files))} - kinds.keys():
            terms = view_table(self.sources, INSTRUMENTS).c
            query = sa.select(terms.isin_id, terms.kind).where(terms.isin_id.in_(unknown))
            kinds |= {row["isin_id"]: row["kind"] for row in view_rows(self.backend, INSTRUMENTS, query)}
        return kinds

    def _rows(self, name: str, columns: list[str] | None = None) -> Iterator[Row]:
        view = view_table(self.sources, name)
        query = sa.select(*(view.c[column] for column in columns)) if columns else sa.select(view)
        return view_rows(self.backend, name, query.where(view.c.sess_id == self.sess_id))
