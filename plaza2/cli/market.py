"""`plaza2 book`, `recover` and `instruments`."""

import contextlib
import logging
import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from plaza2.cli.options import gateway_options, json_option, partition_option, patience_option
from plaza2.cli.output import print_csv, print_json, print_records
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError, WaitTimeout

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway

# How long FORTS_POS_REPL may be ahead of the deals before that counts as a difference.
_CATCH_UP_SECONDS = 2
_REPORT_COLUMNS = {
    "orders": (
        *("order_id", "client_code", "isin_id", "side", "price", "rest", "visible", "filled"),
        *("ext_id", "expires", "comment"),
    ),
    "fills": ("deal_id", "order_id", "client_code", "isin_id", "side", "qty", "price", "moment", "is_spread"),
    "positions": ("client_code", "isin_id", "qty", "start_of_day", "bought", "sold"),
    "differences": ("client_code", "isin_id", "reported", "computed", "last_deal_id"),
}
_INSTRUMENT_COLUMNS = (
    *("isin_id", "code", "short_code", "kind", "name"),
    *("price_step", "lowest_price", "highest_price", "partition"),
)
_TITLES = {
    "orders": "Active orders",
    "fills": "Today's fills",
    "positions": "Positions",
    "differences": "Where FORTS_POS_REPL disagrees",
}


@click.command()
@click.option("--isin-id", type=click.IntRange(1, 2**31 - 1), metavar="N")
@click.option("--symbol", metavar="CODE", help="A long or short code, in place of --isin-id.")
@click.option("--source", type=click.Choice(["aggr", "ordlog"]), default="aggr", show_default=True)
@click.option(
    "--depth", type=click.IntRange(1), default=10, metavar="D", show_default=True, help="Levels a side."
)
@click.option("--once", is_flag=True, help="Print the book once it has caught up, and exit.")
@partition_option
@patience_option
@gateway_options
@json_option
def book(
    gateway: "Gateway",
    isin_id: int | None,
    symbol: str | None,
    source: str,
    depth: int,
    once: bool,
    partition: int | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Show an instrument's order book."""
    from plaza2.cgate.session import Session
    from plaza2.cli.ladder import showing
    from plaza2.market.books import AGGREGATED_DEPTHS, AggregatedBooks, OrderLogBooks
    from plaza2.market.instruments import Instruments

    if (isin_id is None) == (symbol is None):
        raise InputError("Give either --isin-id or --symbol")
    if source == "aggr" and depth > AGGREGATED_DEPTHS[-1]:
        raise InputError(
            f"An aggregated book has {AGGREGATED_DEPTHS[-1]} levels at most. Use --source ordlog."
        )
    with Session(gateway) as session:
        if isin_id is None:
            with contextlib.closing(Instruments(session)) as listing:
                found = listing.wait_valid(timeout)[str(symbol)]
                isin_id = found.isin_id
                if partition is None and len({item.partition for item in listing} - {None}) > 1:
                    partition = found.partition
        books: AggregatedBooks | OrderLogBooks
        if source == "aggr":
            books = AggregatedBooks(
                session, min(n for n in AGGREGATED_DEPTHS if n >= depth), partition=partition
            )
        else:
            books = OrderLogBooks(session, [isin_id], partition=partition)
        shown = books.wait_valid(timeout)[isin_id]
        stop = threading.Event()
        with (
            on_stop_signal(stop.set),
            showing(symbol or str(isin_id), as_json=as_json, live=not once) as show,
        ):
            while not stop.is_set():
                show(shown.bids(depth), shown.asks(depth), "" if books.valid else "stale: catching up")
                if once:
                    break
                session.poll()


@click.command()
@click.option(
    "--csv",
    "csv_part",
    type=click.Choice(list(_REPORT_COLUMNS)),
    is_flag=False,
    flag_value="orders",
    help="Print one part as CSV; by default the orders.",
)
@partition_option
@patience_option
@gateway_options
@json_option
def recover(
    gateway: "Gateway", csv_part: str | None, partition: int | None, timeout: float, as_json: bool
) -> None:
    """Show active orders, today's fills and positions."""
    from plaza2.cgate.session import Session
    from plaza2.market.account import Account

    with Session(gateway) as session:
        account = Account(session, partition=partition).wait_valid(timeout)
        with contextlib.suppress(WaitTimeout):
            session.wait(
                lambda: not any(item.ahead for item in account.positions.differences()), _CATCH_UP_SECONDS
            )
        account.wait_valid(timeout)
        parts: tuple[Iterable[object], ...] = (
            account.active_orders,
            account.fills,
            account.positions,
            account.positions.differences(),
        )
        report = {
            name: [_fields(item, columns) for item in items]
            for (name, columns), items in zip(_REPORT_COLUMNS.items(), parts, strict=True)
        }
    if report["differences"]:
        logging.getLogger("plaza2").warning(
            "%d positions differ from FORTS_POS_REPL", len(report["differences"])
        )
    if csv_part:
        print_csv(_REPORT_COLUMNS[csv_part], (list(row.values()) for row in report[csv_part]))
    elif as_json:
        print_json(report)
    else:
        for name, rows in report.items():
            if rows or name != "differences":
                print_records(rows, f"{_TITLES[name]}: none", _TITLES[name])
                click.echo()


def _fields(item: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {
        name: getattr(item, name).name.lower() if name == "side" else getattr(item, name) for name in names
    }


@click.command()
@click.argument("text", default="")
@click.option("--status", "statuses", is_flag=True, help="Add each one's trading status.")
@patience_option
@gateway_options
@json_option
def instruments(gateway: "Gateway", text: str, statuses: bool, timeout: float, as_json: bool) -> None:
    """List the current session's instruments, or those with TEXT in a code or name."""
    from plaza2.cgate.session import Session
    from plaza2.market.instruments import Instruments

    with Session(gateway) as session:
        listing = Instruments(session, statuses=statuses).wait_valid(timeout)
        rows = [
            _fields(item, _INSTRUMENT_COLUMNS)
            | ({"status": listing.status(item).name.lower()} if statuses else {})
            for item in sorted(listing, key=lambda item: item.code)
            if text.lower() in f"{item.isin_id}\n{item.code}\n{item.short_code}\n{item.name}".lower()
        ]
    if as_json:
        print_json(rows)
    else:
        print_records(rows, "No instrument matches.")
