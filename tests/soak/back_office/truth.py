"""What the exchange has published, and when. It imports nothing from plaza2."""

from collections import defaultdict
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

TRADE, FEE, CLR, REFDATA = "FORTS_TRADE_REPL", "FORTS_FEE_REPL", "FORTS_CLR_REPL", "FORTS_REFDATA_REPL"
SECOND = "_MATCH2"
LOGS = (TRADE, TRADE + SECOND)
STREAMS = (*LOGS, FEE, FEE + SECOND, CLR, REFDATA)
_ON_SECOND_ENGINE = 4250
ORDER_FIELDS = (
    "sess_id",
    "moment_ns",
    "private_order_id",
    "private_action",
    "private_amount_rest",
    "id_deal",
)


class Trade(NamedTuple):
    sess_id: int
    id_deal: int
    side: str
    client_code: str
    isin_id: int
    qty: int
    price: Decimal
    fee: Decimal

    @classmethod
    def of(cls, row):
        return cls(*(row[name] for name in cls._fields[:-2]), Decimal(row["price"]), Decimal(row["fee"] or 0))

    @property
    def engine(self):
        """What its streams' names end in."""
        return SECOND if self.isin_id == _ON_SECOND_ENGINE else ""


class Publication(NamedTuple):
    """The trade came out between `after` and `by`. No right clock had passed `by` before it did."""

    after: datetime
    by: datetime
    symbol: str
    has_fee_row: bool


class Clearing(NamedTuple):
    """`versions` are its positions and money, by view: as first published, and after each correction."""

    by: datetime
    versions: list


def _position(row):
    return (
        row["client_code"],
        row["isin_id"],
        row["qty_beg"],
        row["qty"],
        Decimal(row["vm"]),
        Decimal(row["fee"]),
    )


def _money(row):
    names = ("amount_beg", "amount_end", "vm", "fee", "other", "vm_mtm")
    return row["client_code"], *(Decimal(row[name] or 0) for name in names)


# What is compared of a row of each view.
ESSENCE = {"trades": Trade.of, "positions": _position, "money": _money}


class Truth:
    def __init__(self, now):
        self.trades, self.clearings, self.orders = {}, {}, defaultdict(set)
        # What left the exchange while no sync could read it, and the sessions that a gap may touch.
        self.missed_trades, self.missed_orders, self.gapped = set(), set(), set()
        # The sessions whose files the database has loaded, and those that it has trimmed.
        self.loaded, self.trimmed = set(), set()
        # The buyer's and the seller's, by deal.
        self.flags = {}
        self.noted_at = now

    def note_trades(self, rows, now, by_clearing=False):
        """`rows` are all that the clearing house has."""
        for row in rows[len(self.trades) :]:
            has_fee_row = not by_clearing and "penalty" not in row
            self.trades[Trade.of(row)] = Publication(self.noted_at, now, row["symbol"], has_fee_row)
        self.noted_at = now

    def note_log(self, stream, orders, deals):
        self.flags |= {deal["id_deal"]: (deal["xstatus_buy"], deal["xstatus_sell"]) for deal in deals}
        self.orders[stream].update(tuple(row[name] for name in ORDER_FIELDS) for row in orders)

    def note_clearing(self, positions, money, now):
        """From the rows of FORTS_CLR_REPL. The firm's own codes end in 000, and only sum the clients up."""
        held = [
            (row["client_code"], row["isin_id"], row["xpos_beg"], row["xpos_end"], row["vm"], abs(row["fee"]))
            for row in positions
            if not row["client_code"].endswith("000")
        ]
        costs = (abs(row.get("charges", row["fee_fut"] + row["fee_opt"])) for row in money)
        balances = [
            (
                row["client_code"],
                row["amount_beg"],
                row["amount_end"],
                row["vm"],
                cost,
                0,
                row.get("vm_mtm", 0),
            )
            for row, cost in zip(money, costs, strict=True)
        ]
        clearing = self.clearings.setdefault(positions[0]["sess_id"], Clearing(now, []))
        clearing.versions.append({"positions": sorted(held), "money": sorted(balances)})

    @property
    def session(self):
        """The one that is trading."""
        return max(self.clearings) + 1 if self.clearings else min(trade.sess_id for trade in self.trades)

    def of_session(self, view, sess_id):
        """Its sorted rows in a view, as they must be in the end."""
        if view == "trades":
            return sorted(trade for trade in self.trades if trade.sess_id == sess_id)
        return self.clearings[sess_id].versions[-1][view]
