"""`plaza2 book`."""

import threading

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.ladder import showing
from plaza2.cli.options import gateway_options, json_option, partition_option, patience_option
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError, Plaza2Error, WaitTimeout
from plaza2.market.books import AGGREGATED_DEPTHS, AggregatedBooks, OrderLogBooks
from plaza2.market.instruments import Instruments


@click.command()
@click.option("--isin-id", type=click.IntRange(1, 2**31 - 1), metavar="N", help="The instrument's number.")
@click.option("--symbol", metavar="CODE", help="A long or short code, in place of --isin-id.")
@click.option(
    "--source",
    type=click.Choice(["aggr", "ordlog"]),
    default="aggr",
    show_default=True,
    help="Read the aggregated stream, or the full order log.",
)
@click.option(
    "--depth", type=click.IntRange(1), default=10, metavar="D", show_default=True, help="Levels a side."
)
@click.option("--once", is_flag=True, help="Print the book once it has caught up, and exit.")
@partition_option
@patience_option
@gateway_options
@json_option
def book(
    gateway: Gateway,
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
    if (isin_id is None) == (symbol is None):
        raise InputError("Give either --isin-id or --symbol")
    if source == "aggr" and depth > AGGREGATED_DEPTHS[-1]:
        raise InputError(
            f"An aggregated book has {AGGREGATED_DEPTHS[-1]} levels at most. Use --source ordlog."
        )
    with Session(gateway) as session:
        if isin_id is None:
            isin_id, partition = _look_up(session, str(symbol), partition, timeout)
        books = _open(session, source, isin_id, depth, partition, timeout)
        if symbol is None and isin_id not in books:
            # Only the reference data tell an empty book from a wrong number, or from another engine's.
            _, engine = _look_up(session, isin_id, partition, timeout)
            if engine != partition:
                books.close()
                books = _open(session, source, isin_id, depth, engine, timeout)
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


def _look_up(
    session: Session, key: int | str, partition: int | None, timeout: float
) -> tuple[int, int | None]:
    """The instrument's isin_id, and the partition whose streams have it."""
    with Instruments(session) as listing:
        found = listing.wait_valid(timeout)[key]
        if partition is None:
            is_split = len({item.partition for item in listing} - {None}) > 1
            return found.isin_id, found.partition if is_split else None
    if found.partition not in (None, partition):
        raise InputError(f"{found.code} trades on matching engine {found.partition}. Leave --partition out.")
    return found.isin_id, partition


def _open(
    session: Session, source: str, isin_id: int, depth: int, partition: int | None, timeout: float
) -> AggregatedBooks | OrderLogBooks:
    """Books that are valid. A login often has just one aggregated stream, so each deep enough is tried."""
    if source == "ordlog":
        return OrderLogBooks(session, [isin_id], partition=partition).wait_valid(timeout)
    depths = [n for n in AGGREGATED_DEPTHS if n >= depth]
    tried = [AggregatedBooks(session, depths.pop(0), partition=partition)]

    def any_valid() -> bool:
        if depths and tried[-1].problem:
            tried.append(AggregatedBooks(session, depths.pop(0), partition=partition))
        return any(books.valid for books in tried) or all(books.failure for books in tried)

    causes = ""
    try:
        session.wait(any_valid, timeout, f"an aggregated stream with at least {depth} levels")
    except WaitTimeout as error:
        causes = str(error)
    chosen = max(tried, key=lambda books: books.valid)
    if not chosen.valid:
        # A stream that has failed for good is no longer among the session's problems.
        failures = [str(books.failure) for books in tried if books.failure]
        raise Plaza2Error(" ".join([causes, *failures]).strip())
    for books in tried:
        if books is not chosen:
            books.close()
    return chosen
