"""Settling an unknown outcome from the log of own orders."""

import time
from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal

import numpy as np

from plaza2.cgate.session import Session
from plaza2.errors import InputError
from plaza2.replication.changes import Change, Row, Rows, Started
from plaza2.replication.needs import Needs
from plaza2.replication.stream import Stream
from plaza2.replication.subscription import Subscription
from plaza2.scheme.catalogue import price_field
from plaza2.scheme.enums import PrivateAction, Side

_TABLES = ("orders_log", "multileg_orders_log")
_FIELDS = "ext_id private_order_id private_action private_amount private_amount_rest isin_id client_code dir"
NEEDS = Needs({name: f"{_FIELDS} {price_field(name)}" for name in _TABLES}, _TABLES[1:])


@dataclass(frozen=True, slots=True)
class OrderReport:
    """An order as the log last showed it. `state` is active, filled or cancelled."""

    order_id: int
    ext_id: int
    isin_id: int
    client_code: str
    side: Side
    price: Decimal
    qty: int
    filled: int
    state: str
    moment: datetime | None


def check_order(
    session: Session,
    ext_id: int,
    *,
    stream: str = "FORTS_TRADE_REPL",
    linger: float = 2.0,
    timeout: float | None = 60.0,
) -> list[OrderReport]:
    """The orders with this ext_id in the exchange's log. An empty list means that none was placed.

    A command may still be on its way, so when the whole log shows none, it is watched for `linger`
    seconds more. If the log cannot be read to its end, WaitTimeout is raised: that is never an empty list.
    """
    if not isinstance(ext_id, int) or not ext_id or not -(1 << 31) <= ext_id < 1 << 31:
        raise InputError("An ext_id is a 32-bit number other than 0")
    rows: dict[tuple[str, int], Row] = {}
    online_since = 0.0

    def on_change(change: Change) -> None:
        nonlocal online_since
        if isinstance(change, Started):
            online_since = 0.0
            for key in [key for key in rows if key[0] not in change.resumed]:
                del rows[key]
        elif isinstance(change, Rows):
            for part in change.by_table():
                if part.table.name.lower() in _TABLES:
                    wanted = (part.column("ext_id") == ext_id) & (part.column("replact") == 0)
                    rows.update(
                        ((row.table, row["replid"]), row) for row in part.select(np.flatnonzero(wanted))
                    )

    def settled() -> bool:
        nonlocal online_since
        if log.failure is not None:
            raise log.failure
        if not log.online:
            return False
        online_since = online_since or time.monotonic()
        return bool(rows) or time.monotonic() - online_since >= linger

    log = Subscription(session, Stream(Stream.parse(stream).name, _TABLES), on_change, needs=NEEDS)
    try:
        session.wait(
            settled, None if timeout is None else timeout + linger, f"the order log {log.stream.name}"
        )
    finally:
        log.close()
    return _reports(sorted(rows.values(), key=lambda row: row["replrev"]))


def _reports(rows: list[Row]) -> list[OrderReport]:
    reports: dict[int, OrderReport] = {}
    for row in rows:
        key, action, amount = row["private_order_id"], row["private_action"], row["private_amount"]
        rest = row["private_amount_rest"]
        report = reports.get(key) or OrderReport(
            order_id=key,
            ext_id=row["ext_id"],
            isin_id=row["isin_id"],
            client_code=row["client_code"],
            side=Side(row["dir"]),
            price=row[price_field(row.table)],
            qty=rest + amount * (action in (PrivateAction.DELETE, PrivateAction.TRADE)),
            filled=0,
            state="active",
            moment=row.get("moment"),
        )
        state = "cancelled" if action == PrivateAction.DELETE else "active" if rest else "filled"
        reports[key] = replace(
            report, filled=report.filled + amount * (action == PrivateAction.TRADE), state=state
        )
    return list(reports.values())
