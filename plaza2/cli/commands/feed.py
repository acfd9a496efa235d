"""`plaza2 feed`."""

import functools
import logging
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from plaza2.cli.options import SECONDS, json_option, read_secret, setting, stacked
from plaza2.cli.output import print_json, print_records, to_json
from plaza2.cli.signals import on_stop_signal
from plaza2.errors import InputError, Plaza2Error, WaitTimeout

if TYPE_CHECKING:
    from plaza2.feeds import Damage, Feed
    from plaza2.feeds.protocol import Protocol

FILE = click.Path(exists=True, dir_okay=False)
DAMAGE_SHOWN = 100

protocol_option = click.option(
    "--protocol", type=click.Choice(["simba", "fast", "spb"], case_sensitive=False), required=True
)


@click.group()
def feed() -> None:
    """Market-data feeds, from capture files or the wire."""


def protocol_options(function: Callable[..., None]) -> Callable[..., None]:
    """Adds the options that choose a decoder, and passes it as `protocol`."""

    @functools.wraps(function)
    def with_protocol(
        protocol: str,
        templates: str | None,
        schema: str | None,
        framing: str,
        spb_login: str | None,
        spb_password_file: str | None,
        **rest: Any,
    ) -> None:
        from plaza2 import feeds

        if (protocol == "fast") != (templates is not None) or (schema and protocol != "simba"):
            raise InputError(
                "FAST needs --templates, the exchange's templates.xml. --schema is for SIMBA alone."
            )
        chosen: Protocol
        if templates is not None:
            chosen = feeds.Fast(templates, preamble=framing == "preamble")
        elif protocol == "spb":
            chosen = feeds.Spb(spb_login, read_secret("spb_password", spb_password_file))
        else:
            chosen = feeds.Simba(schema)
        function(protocol=chosen, **rest)

    return stacked(
        protocol_option,
        click.option("--templates", type=FILE, metavar="XML", help="FAST: the exchange's templates.xml."),
        click.option("--framing", type=click.Choice(["preamble", "none"]), default="preamble", help="FAST."),
        click.option("--schema", type=FILE, metavar="XML", help="SIMBA: the schema of a later version."),
        setting("--spb-login", metavar="LOGIN", help="SPB: the login for recovery over TCP."),
        setting(
            "--spb-password-file",
            metavar="FILE",
            help="SPB: its password, if PLAZA2_SPB_PASSWORD is not set.",
        ),
    )(with_protocol)


class _Damages:
    """Counts them all, and logs the first."""

    count = 0

    def __call__(self, damage: "Damage") -> None:
        self.count += 1
        if self.count <= DAMAGE_SHOWN:
            logging.getLogger("plaza2.feeds").warning("%s: %s", *damage)

    def conclude(self, decoded: bool) -> None:
        if self.count and not decoded:
            raise Plaza2Error(
                "Nothing could be decoded. Check --protocol, and FAST's --templates and --framing."
            )
        if self.count:
            logging.getLogger("plaza2.feeds").warning("Damaged or unknown packets: %d", self.count)


@feed.command()
@click.argument("path", metavar="FILE", type=FILE)
@protocol_options
@json_option
def decode(protocol: "Protocol", path: str, as_json: bool) -> None:
    """Print each message of a pcap, pcapng or raw file as a JSON line."""
    from plaza2.feeds import read_messages

    damages, decoded = _Damages(), False
    for message in read_messages(path, protocol, damages):
        sys.stdout.write(to_json(message._asdict()) + "\n")
        decoded = True
    damages.conclude(decoded)


@dataclass(frozen=True)
class _Source:
    protocol: "Protocol"
    paths: tuple[str, ...]
    channels: str | None
    groups: tuple[str, ...]
    interface: str

    def open(self) -> "Feed":
        """With files, it has read them all; otherwise it is listening."""
        from plaza2.feeds import Feed

        if not self.paths and self.channels is None:
            raise InputError(
                "Give capture files, or --channels with the exchange's configuration.xml to listen"
            )
        damages = _Damages()
        handler = Feed(self.protocol, self.channels, self.groups, on_damage=damages)
        if not self.paths:
            return handler.listen(self.interface)
        damages.conclude(bool(handler.read(*self.paths).counts))
        return handler


def source_options(function: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(function)
    def with_source(**arguments: Any) -> None:
        function(_Source(**{name: arguments.pop(name) for name in _Source.__annotations__}), **arguments)

    return stacked(
        click.argument("paths", metavar="[FILE]...", type=FILE, nargs=-1),
        click.option("--channels", type=FILE, metavar="XML", help="The exchange's configuration.xml."),
        click.option(
            "--group", "groups", metavar="TYPE", multiple=True, help="A feed type; the first has the books."
        ),
        setting(
            "--interface", metavar="IP", default="0.0.0.0", help="The local address that joins the groups."
        ),
        protocol_options,
        json_option,
    )(with_source)


def _find(handler: "Feed", isin_id: int | None, symbol: str | None, market_id: int | None) -> int | None:
    """The book's key. On SPB that has the venue in its upper half."""
    from plaza2.feeds import Spb

    for item in handler.instruments.values() if symbol is not None else ():
        if str(symbol).lower() in (item.symbol.lower(), item.long_symbol.lower()):
            isin_id = item.instrument
    if isin_id is None or market_id is not None:
        return isin_id and Spb.key(isin_id, market_id or 0)
    venues = [key for key in handler.books if key % (1 << 32) == isin_id]
    if len(venues) > 1:
        raise InputError(f"Several venues have a book of {isin_id}. Give --market-id.")
    return venues[0] if venues else isin_id


@feed.command()
@click.option("--isin-id", "--security-id", "isin_id", type=int, metavar="N")
@click.option("--symbol", metavar="CODE", help="In place of --isin-id; it needs the instruments' stream too.")
@click.option(
    "--depth", type=click.IntRange(1), default=10, metavar="D", show_default=True, help="Levels a side."
)
@click.option("--market-id", type=int, metavar="N", help="SPB: the venue, if several have the instrument.")
@click.option("--once", is_flag=True, help="Live: print the book once it is whole, and exit.")
@click.option("--timeout", type=SECONDS, metavar="S", default=60.0, show_default=True, help="For --once.")
@source_options
def book(
    source: _Source,
    isin_id: int | None,
    symbol: str | None,
    depth: int,
    market_id: int | None,
    once: bool,
    timeout: float,
    as_json: bool,
) -> None:
    """Show a book: as it stands at the end of the files, or live."""
    from plaza2.cli.ladder import showing

    if (isin_id is None) == (symbol is None):
        raise InputError("Give either --isin-id or --symbol")
    live, stop, deadline = not source.paths, threading.Event(), time.monotonic() + timeout
    title = symbol or str(isin_id)
    with (
        source.open() as handler,
        on_stop_signal(stop.set),
        showing(title, as_json=as_json, live=live and not once) as show,
    ):
        found = None
        while not stop.is_set():
            found = found if found in handler.books else _find(handler, isin_id, symbol, market_id)
            if found is None and not live:
                raise InputError(
                    f"The files do not define {title}. `plaza2 feed stats` lists their instruments."
                )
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


@feed.command()
@click.option("--seconds", type=SECONDS, default=10.0, show_default=True, help="Live: how long to listen.")
@source_options
def stats(source: _Source, seconds: float, as_json: bool) -> None:
    """Count messages, gaps, duplicates and damaged packets."""
    stop, deadline = threading.Event(), time.monotonic() + seconds
    with source.open() as handler, on_stop_signal(stop.set):
        while not (source.paths or stop.is_set() or time.monotonic() > deadline):
            handler.poll()
    streams = [{"stream": name, **asdict(counts)} for name, counts in handler.stats.items()]
    totals = {name: sum(item[name] for item in streams) for name in ("packets", "gaps", "lost", "duplicates")}
    totals |= {"messages": handler.counts.total(), "damaged": handler.damaged}
    if as_json:
        print_json({**totals, "by_name": handler.counts, "streams": streams, "books": sorted(handler.books)})
        return
    print_records(streams, "No packets.")
    click.echo()
    print_records([{"message": name, "count": count} for name, count in handler.counts.most_common()], "")
    listed = ", ".join(map(str, sorted(handler.books)[:20])) + ", ..." * (len(handler.books) > 20)
    click.echo(
        f"\nDamaged or unknown packets: {handler.damaged}\nInstruments with a book: {listed or 'none'}"
    )


@feed.command()
@protocol_option
@click.option("--seed", type=int, default=1, show_default=True)
@json_option
def sample(protocol: str, seed: int, as_json: bool) -> None:
    """Write a small simulated capture here, to try the other commands on."""
    from plaza2.sim.feeds import broadcast, fast, simba, spb

    capture, templates = Path(f"{protocol}-sample.pcap"), Path("fast-sample-templates.xml")
    if capture.exists():
        raise InputError(f"{capture} exists already")
    makers: dict[str, Callable[[int], broadcast.Broadcaster]] = {
        "simba": simba.SimbaBroadcaster,
        "fast": fast.FastBroadcaster,
        "spb": spb.SpbBroadcaster,
    }
    broadcast.write_capture(capture, makers[protocol](seed).play(500))
    if protocol == "fast":
        templates.write_text(fast.templates_xml(), encoding="utf-8")
    if as_json:
        print_json({"capture": str(capture), "templates": str(templates) if protocol == "fast" else None})
    else:
        more = f" --templates {templates}" * (protocol == "fast")
        click.echo(
            f"Wrote {capture}. Try:\n\n"
            f"    plaza2 feed book --protocol {protocol}{more} --symbol VGH5 {capture}"
        )
