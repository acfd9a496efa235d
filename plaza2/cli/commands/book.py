"""`plaza2 book`."""

import contextlib
import threading
from typing import TYPE_CHECKING

import click

from plaza2.cli.options import gateway_options, json_option, partition_option, patience_option
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway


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
