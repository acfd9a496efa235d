"""Drawing the blotter: over the whole of a terminal, or a frame after a frame into a pipe."""

import logging
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from typing import Protocol

import click
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from plaza2.cli.blotter import Frame
from plaza2.cli.output import plain, print_json, printable
from plaza2.cli.recovered import Record, coverage
from plaza2.scheme.values import EXCHANGE_ZONE

_PIPED_FILLS = 20
# An ordinary start should not put a stale frame into a pipe.
_QUIET_START_SECONDS = 3
_PROBLEM_LINES = 3
_MESSAGE_LINES = 3
_GAP = "  "
_TITLES = {"orders": "Active orders", "fills": "Latest fills", "positions": "Positions", "funds": "Funds"}
# A narrow terminal loses the last columns of each.
_COLUMNS = {
    "orders": "client_code symbol side price rest filled order_id ext_id expires comment",
    "fills": "moment client_code symbol side price qty order_id fee deal_id",
    "positions": "client_code symbol qty start_of_day bought sold",
    "funds": "client_code money free margin variation_margin fee premium is_checked",
}
_HEADINGS = {
    "client_code": "client",
    "moment": "time",
    "variation_margin": "var_margin",
    "is_checked": "checked",
}
_NEWEST_FIRST = ("orders", "fills")
_SIDE_STYLES = {"buy": "green", "sell": "red"}


class Display(Protocol):
    # The seconds between two frames.
    pause: float

    def fills_wanted(self) -> int: ...
    def show(self, frame: Frame) -> None: ...


class _Screen:
    pause = 0.25

    def __init__(self, live: Live) -> None:
        self._live = live
        self._stale_since: dict[str, str] = {}
        self._drawn: object = None

    def fills_wanted(self) -> int:
        return max(1, self._live.console.height)

    def show(self, frame: Frame) -> None:
        now, size = _now(), self._live.console.size
        self._stale_since = {name: self._stale_since.get(name, now) for name in frame.stale}
        if (frame, now, size) != self._drawn:
            self._drawn = frame, now, size
            lines = draw(frame, now, self._stale_since, size.width, size.height)
            for line in lines:
                line.truncate(size.width, overflow="ellipsis")
            self._live.update(Group(*lines), refresh=True)


class _Pipe:
    pause = 1.0

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._printed: Frame | None = None
        self._began = time.monotonic()

    def fills_wanted(self) -> int:
        return _PIPED_FILLS

    def show(self, frame: Frame) -> None:
        is_whole = not frame.stale and frame.messages_are_current
        is_starting = not is_whole and time.monotonic() - self._began < _QUIET_START_SECONDS
        if frame == self._printed or (is_starting and self._printed is None):
            return
        self._printed = frame
        if self._as_json:
            messages = [message.as_record() for message in frame.messages]
            print_json(
                {
                    "stale": frame.stale,
                    "problems": frame.problems,
                    **frame.parts,
                    "partitions": frame.covered,
                    "differences": None if frame.parts["positions"] is None else frame.differences,
                    "messages": messages if frame.messages_are_current else None,
                }
            )
        else:
            lines = draw(frame, _now(), {}, sys.maxsize, sys.maxsize)
            click.echo("".join(f"{line.plain.rstrip()}\n" for line in lines))


@contextmanager
def showing(*, as_json: bool) -> Iterator[Display]:
    console = Console()
    if as_json or not sys.stdout.isatty() or console.is_dumb_terminal:
        yield _Pipe(as_json)
        return
    logger = logging.getLogger("plaza2")
    handlers = logger.handlers
    if sys.stderr.isatty():
        # A log line would tear the screen, which shows the problems itself.
        logger.handlers = [logging.NullHandler()]
    try:
        with Live(console=console, screen=True, auto_refresh=False, redirect_stderr=False) as live:
            yield _Screen(live)
    finally:
        logger.handlers = handlers


def draw(frame: Frame, now: str, stale_since: dict[str, str], width: int, height: int) -> list[Text]:
    """The banner, and under it the parts, which share the lines that are left."""
    lines = [_banner(frame, now)]
    problems = printable(" ".join(frame.problems))
    wrapped = textwrap.wrap(problems, max(width, 8), max_lines=_PROBLEM_LINES, placeholder=" ...")
    lines += [Text(line, "yellow") for line in wrapped]
    lines += _messages(frame, _MESSAGE_LINES if height >= 24 else 1)
    counts = {name: len(rows or ()) for name, rows in frame.parts.items()}
    is_spaced = height >= 32
    headings = sum(1 + is_spaced + bool(count) for count in counts.values())
    shares = _shares(counts, height - len(lines) - headings)
    for name, rows in frame.parts.items():
        shown = _in_order(name, rows or [])[: shares[name]]
        title = Text(_title(name, rows, len(shown)), "bold")
        table = _table(name, shown, width) if shown else []
        if name in frame.stale and rows is not None:
            since = f" since {stale_since[name]}" if name in stale_since else ""
            title.append(_GAP).append(f" STALE{since} ", "white on red")
            table = [Text(line.plain, "dim") for line in table]
        lines += [Text(), title, *table] if is_spaced else [title, *table]
    return lines[:height]


def _now() -> str:
    """In the zone of the fills' times."""
    return f"{datetime.now(EXCHANGE_ZONE):%H:%M:%S} MSK"


def _in_order(name: str, rows: list[Record]) -> list[Record]:
    """What matters least comes last, since that is what a small terminal loses."""
    if name == "positions":
        return sorted(rows, key=lambda row: not row["qty"])
    return rows[::-1] if name in _NEWEST_FIRST else rows


def _banner(frame: Frame, now: str) -> Text:
    if frame.differences and "positions" not in frame.stale:
        state = (" LIVE, BUT POSITIONS DIFFER ", "bold black on yellow")
    elif not frame.stale:
        state = (" LIVE ", "bold black on green")
    elif frame.stale == ["funds"]:
        state = (" LIVE, BUT NOT THE FUNDS ", "bold black on yellow")
    else:
        state = (" STALE " if frame.parts["orders"] is not None else " CATCHING UP ", "bold white on red")
    engines = coverage(frame.covered, frame.left_out) if frame.parts["orders"] is not None else ""
    return Text.assemble(state, _GAP, now, _GAP, engines)


def _messages(frame: Frame, count: int) -> list[Text]:
    """The newest ones. Ordinary ones do not push the last urgent one out."""
    if not frame.messages:
        return [] if frame.messages_are_current else [Text("Messages: not known", "bold")]
    newest = frame.messages[::-1]
    shown = newest[:count]
    if not any(message.urgent for message in shown):
        shown[-1] = next((message for message in newest if message.urgent), shown[-1])
    part = f"{len(shown)} of " if len(shown) < len(newest) else ""
    lines = [Text(f"Messages: {part}{len(newest)}", "bold")]
    if not frame.messages_are_current:
        lines[0].append(_GAP).append(" STALE ", "white on red")
    for message in shown:
        moment = f"{message.moment:%Y-%m-%d %H:%M:%S}{_GAP}" if message.moment else ""
        mark, style = (f"URGENT{_GAP}", "bold red") if message.urgent else ("", "")
        lines.append(Text(moment + mark + printable(message.headline), style))
    return lines


def _shares(counts: dict[str, int], lines: int) -> dict[str, int]:
    """Equal shares, and what a short part does not need goes to the longer ones."""
    shares = {}
    for done, name in enumerate(sorted(counts, key=counts.__getitem__)):
        shares[name] = min(counts[name], max(lines, 0) // (len(counts) - done))
        lines -= shares[name]
    return shares


def _title(name: str, rows: list[Record] | None, shown: int) -> str:
    if not rows:
        return f"{_TITLES[name]}: {'not known' if rows is None else 'none'}"
    if name == "fills":
        return _TITLES[name]
    which = "newest" if name in _NEWEST_FIRST else "first"
    return f"{_TITLES[name]}: " + (f"the {which} {shown} of {len(rows)}" if shown < len(rows) else f"{shown}")


def _table(name: str, rows: list[Record], width: int) -> list[Text]:
    """A column that does not fit is left out, since a number that is cut short would read as another."""
    lines = [Text() for _ in range(len(rows) + 1)]
    for column in _COLUMNS[name].split():
        cells = [_HEADINGS.get(column, column), *(_cell(column, row) for row in rows)]
        widest, used = max(map(len, cells)), len(lines[0])
        gap = _GAP if used else ""
        if used + len(gap) + (len(column) if column == "comment" else widest) > width:
            break
        is_number = any(type(row[column]) in (int, Decimal) for row in rows)
        for place, (line, cell) in enumerate(zip(lines, cells, strict=True)):
            style = "cyan" if place == 0 else _SIDE_STYLES.get(cell) if column == "side" else None
            line.append(gap + (cell.rjust(widest) if is_number else cell.ljust(widest)), style)
    for line in lines:
        line.rstrip()
    return lines


def _cell(column: str, row: Record) -> str:
    match row[column]:
        case None if column == "symbol":
            return str(row["isin_id"])
        case bool(value):
            return "yes" if value else "no"
        case Decimal() as value:
            return f"{value.normalize():f}" if column == "price" else f"{value:,.2f}"
        case datetime() as value:
            return f"{value:%H:%M:%S}"
    return printable(plain(row[column]))
