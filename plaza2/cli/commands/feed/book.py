"""`plaza2 feed book`."""

import threading
import time
from collections.abc import Iterable
from contextlib import suppress

import click

from plaza2.cli.commands.feed.options import FeedSource, since_option, source_options, stream_option
from plaza2.cli.ladder import showing
from plaza2.cli.options import SECONDS
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError, WaitTimeout
from plaza2.feeds import Feed, Selection, Spb
from plaza2.feeds.ordering.selection import some_of
from plaza2.feeds.protocols.files import can_be_read_again
from plaza2.feeds.protocols.updates import OTHER_MARKET
from plaza2.feeds.times import to_ns

_VENUE_STEP = 1 << 32


@click.command()
@click.option("--isin-id", "--security-id", "isin_id", type=int, metavar="N", help="The instrument's number.")
@click.option("--symbol", metavar="CODE", help="In place of --isin-id; it needs the instruments' stream too.")
@click.option("--instrument", metavar="ID|SYMBOL", help="The instrument, by its number or its symbol.")
@click.option(
    "--depth", type=click.IntRange(1), default=10, metavar="D", show_default=True, help="Levels a side."
)
@click.option("--market-id", type=int, metavar="N", help="SPB: the venue, if several have the instrument.")
@click.option("--at", metavar="TIME", help="The book as it stood then, such as 2023-10-10T14:05 in Moscow.")
@since_option
@click.option("--until", metavar="TIME", help="As --at, but without what was sent at that very moment.")
@stream_option
@click.option("--once", is_flag=True, help="Live: print the book once it is whole, and exit.")
@click.option(
    "--timeout",
    type=SECONDS,
    metavar="S",
    default=60.0,
    show_default=True,
    help="How long --once waits for the book.",
)
@source_options
def book(
    source: FeedSource,
    isin_id: int | None,
    symbol: str | None,
    instrument: str | None,
    depth: int,
    market_id: int | None,
    at: str | None,
    since: str | None,
    until: str | None,
    only_streams: tuple[str, ...],
    once: bool,
    timeout: float,
    as_json: bool,
) -> None:
    """Show a book: as it stands at the end of the files or at a given time, or live."""
    if sum(given is not None for given in (isin_id, symbol, instrument)) != 1:
        raise InputError("Give either --isin-id or --symbol, or one of the two as --instrument")
    if at is not None and until is not None:
        raise InputError("Give either --at or --until")
    if instrument is not None:
        isin_id, symbol = (int(instrument), None) if instrument.strip().isdecimal() else (None, instrument)
    selection = Selection(streams=only_streams, since=since, until=until if at is None else to_ns(at) + 1)
    live, stop, deadline = not source.paths, threading.Event(), time.monotonic() + timeout
    title = symbol or str(isin_id)
    with (
        source.open(selection) as handler,
        on_stop_signal(stop.set),
        showing(title, as_json=as_json, live=live and not once) as show,
    ):
        found = None if live else _in_files(handler, source, isin_id, symbol, market_id, at or until or since)
        while not stop.is_set():
            if live and found not in handler.books:
                _refuse_other_market(handler)
                found = _find(handler, handler.books, isin_id, symbol, market_id)
            if found is not None and not (live and once and handler.is_stale(found)):
                shown = handler.books[found]
                show(
                    shown.bids(depth),
                    shown.asks(depth),
                    "stale: updates may be missing" * handler.is_stale(found),
                )
                if once or not live:
                    return
            if once and time.monotonic() > deadline:
                raise WaitTimeout(
                    f"{title} has no whole book after {timeout:g} s. Check --interface and --group."
                )
            handler.poll()


def _find(
    handler: Feed, keys: Iterable[int], isin_id: int | None, symbol: str | None, market_id: int | None
) -> int | None:
    """The book's key. On SPB that has the venue in its upper half."""
    for item in handler.instruments.values() if symbol is not None else ():
        if str(symbol).strip().lower() in (item.symbol.lower(), item.long_symbol.lower()):
            isin_id = item.instrument
    if isin_id is None or market_id is not None:
        return isin_id and Spb.key(isin_id, market_id or 0)
    venues = [key for key in keys if key % _VENUE_STEP == isin_id]
    if len(venues) > 1:
        raise InputError(f"Several venues have a book of {isin_id}. Give --market-id.")
    return venues[0] if venues else isin_id


def _in_files(
    handler: Feed,
    source: FeedSource,
    isin_id: int | None,
    symbol: str | None,
    market_id: int | None,
    moment: str | None,
) -> int:
    """The key of a book that the files really have."""
    handler.reader.tally.require_messages()
    _refuse_other_market(handler)
    present = handler.state.books.instruments
    found = _find(handler, handler.books or present, isin_id, symbol, market_id)
    if found is None and symbol is not None and can_be_read_again(source.paths):
        # Its definition may lie outside the chosen times and streams.
        with suppress(InputError):
            [key] = Selection(instruments=[symbol]).resolved(source.paths, source.protocol).instruments
            found = _find(handler, present, key if isinstance(key, int) else None, None, market_id)
    # A whole cycle of snapshots shows that a defined instrument which it leaves out has no orders.
    if found is not None and (
        found in present or (found in handler.instruments and not handler.is_stale(found))
    ):
        return found
    names = (
        f"{key % _VENUE_STEP} ({handler.instruments[key].symbol})"
        if key in handler.instruments
        else key % _VENUE_STEP
        for key in handler.books or present
    )
    lack = f"have no book of {symbol or isin_id}{' at that time' * bool(moment)}"
    raise InputError(
        f"The files {f'do not define {symbol}' if found is None else lack}. "
        f"These instruments have a book: {some_of(names)}."
    )


def _refuse_other_market(handler: Feed) -> None:
    if handler.state.other_market and not handler.state.books.instruments:
        raise InputError(OTHER_MARKET)
