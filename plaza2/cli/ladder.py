"""A book as a ladder with size bars, live or once."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from plaza2.cli.output import print_json, printable
from plaza2.market.book import Level

BAR_WIDTH = 24
REDRAW_SECONDS = 0.1

Show = Callable[[Sequence[Level], Sequence[Level], str], None]


def ladder(title: str, bids: Sequence[Level], asks: Sequence[Level], note: str = "") -> RenderableType:
    levels = [*bids, *asks]
    largest = max((level.qty for level in levels), default=1)
    decimals = max((_decimals(level.price) for level in levels), default=0)
    table = Table("bid", "price", "ask", "", box=None, pad_edge=False)
    for column in table.columns[:3]:
        column.justify = "right"
    for side, colour in ((asks[::-1], "red"), (bids, "green")):
        for price, qty in side:
            cells = (str(qty), "") if colour == "green" else ("", str(qty))
            bar = "█" * max(1, round(BAR_WIDTH * qty / largest))
            table.add_row(cells[0], f"{price:.{decimals}f}", cells[1], bar, style=colour)
    heading = Text.assemble((printable(title), "bold"), " ", (printable(note), "yellow"))
    return Group(heading, table if levels else Text("The book is empty."))


def _decimals(price: Decimal) -> int:
    return len(f"{price:f}".partition(".")[2].rstrip("0"))


@contextmanager
def showing(title: str, *, as_json: bool, live: bool) -> Iterator[Show]:
    """A function that shows (bids, asks, note) whenever they differ from what it last showed.

    A note says why the book is not to be trusted. As JSON, such a book has `"stale": true`.
    """
    console = Console()
    screen = (
        Live(console=console, auto_refresh=False) if live and not as_json and sys.stdout.isatty() else None
    )
    shown: object = None
    drawn_at = 0.0

    def show(bids: Sequence[Level], asks: Sequence[Level], note: str) -> None:
        nonlocal shown, drawn_at
        if (bids, asks, note) == shown or (live and time.monotonic() - drawn_at < REDRAW_SECONDS):
            return
        shown, drawn_at = (bids, asks, note), time.monotonic()
        if as_json:
            print_json({"bids": bids, "asks": asks} | ({"stale": True} if note else {}))
        elif screen is not None:
            screen.start()
            screen.update(ladder(title, bids, asks, note), refresh=True)
        else:
            console.print(ladder(title, bids, asks, note))

    try:
        yield show
    finally:
        if screen is not None:
            screen.stop()
