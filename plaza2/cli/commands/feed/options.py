"""What the feed commands share: the decoder, the files, the filters and the progress bar."""

import functools
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import click

from plaza2 import feeds
from plaza2.cli.options import json_option, read_secret, setting, stacked
from plaza2.cli.progress_bar import progress_bar
from plaza2.errors import InputError
from plaza2.feeds import Feed, Selection
from plaza2.feeds.captures.sources import OnProgress
from plaza2.feeds.protocols.protocol import Protocol

Command = Callable[..., None]

FILE = click.Path(exists=True, dir_okay=False)
CAPTURE = click.Path(exists=True, dir_okay=False, allow_dash=True)

files_argument = click.argument("paths", metavar="FILE...", type=CAPTURE, nargs=-1, required=True)
protocol_option = click.option(
    "--protocol",
    type=click.Choice(["simba", "fast", "spb"], case_sensitive=False),
    required=True,
    help="Which feed it is.",
)
stream_option = click.option(
    "--stream",
    "only_streams",
    metavar="IP:PORT",
    multiple=True,
    help="Only what went to this address, IP or port. Repeat it for more.",
)
since_option = click.option(
    "--since", metavar="TIME", help="Only what was sent from then on, such as 2023-10-10T14:05 in Moscow."
)


def protocol_options(function: Command) -> Command:
    """Adds the options that choose a decoder, and passes it as `protocol`."""

    @functools.wraps(function)
    def with_protocol(
        protocol: str,
        templates: str | None,
        schema: str | None,
        framing: str,
        msgids: tuple[str, ...],
        spb_login: str | None,
        spb_password_file: str | None,
        **rest: Any,
    ) -> None:
        if (protocol == "fast") != (templates is not None) or (schema and protocol != "simba"):
            raise InputError(
                "FAST needs --templates, the exchange's templates.xml. --schema is for SIMBA alone."
            )
        if msgids and protocol != "spb":
            raise InputError("--msgid is for SPB alone.")
        chosen: Protocol
        if templates is not None:
            chosen = feeds.Fast(templates, preamble=framing == "preamble")
        elif protocol == "spb":
            password = read_secret("spb_password", spb_password_file)
            chosen = feeds.Spb(spb_login, password, msgids=_renumbering(msgids))
        else:
            chosen = feeds.Simba(schema)
        function(protocol=chosen, **rest)

    return stacked(
        protocol_option,
        click.option("--templates", type=FILE, metavar="XML", help="FAST: the exchange's templates.xml."),
        click.option("--framing", type=click.Choice(["preamble", "none"]), default="preamble", help="FAST."),
        click.option("--schema", type=FILE, metavar="XML", help="SIMBA: the schema of another version."),
        click.option(
            "--msgid",
            "msgids",
            metavar="NEW=OLD",
            multiple=True,
            help="SPB: read a renumbered message by its old layout, such as 973=953. Repeat it for more.",
        ),
        setting("--spb-login", metavar="LOGIN", help="SPB: the login for recovery over TCP."),
        setting(
            "--spb-password-file",
            metavar="FILE",
            help="SPB: its password, if PLAZA2_SPB_PASSWORD is not set.",
        ),
    )(with_protocol)


def _renumbering(given: tuple[str, ...]) -> dict[int, int]:
    msgids: dict[int, int] = {}
    for pair in _items(given):
        if (match := re.fullmatch(r"([0-9]{1,5})\s*=\s*([0-9]{1,5})", pair)) is None:
            raise InputError(f"--msgid takes the new number and the old one, such as 973=953, not {pair!r}")
        if msgids.setdefault(int(match[1]), int(match[2])) != int(match[2]):
            raise InputError(f"--msgid maps {match[1]} twice. Keep one of the two.")
    return msgids


def _items(given: tuple[str, ...]) -> list[str]:
    return [item.strip() for text in given for item in text.split(",")]


def selection_options(function: Command) -> Command:
    """Adds the filters, and passes them as `selection`."""

    @functools.wraps(function)
    def with_selection(
        only_instruments: tuple[str, ...],
        only_messages: tuple[str, ...],
        only_streams: tuple[str, ...],
        since: str | None,
        until: str | None,
        **rest: Any,
    ) -> None:
        selection = Selection(
            instruments=_items(only_instruments),
            messages=_items(only_messages),
            streams=only_streams,
            since=since,
            until=until,
        )
        function(selection=selection, **rest)

    return stacked(
        click.option(
            "--instrument",
            "only_instruments",
            metavar="ID|SYMBOL",
            multiple=True,
            help="Only messages about this instrument. Repeat it for more.",
        ),
        click.option(
            "--message",
            "only_messages",
            metavar="NAME|ID",
            multiple=True,
            help="Only this kind of message, such as OrderUpdate. Repeat it for more.",
        ),
        stream_option,
        since_option,
        click.option("--until", metavar="TIME", help="Only what was sent before then."),
    )(with_selection)


@contextmanager
def reading_progress() -> Iterator[OnProgress]:
    """Gives the `on_progress` of the readers. A pipe has no size, so only its megabytes are shown."""
    with progress_bar() as show:
        yield lambda done, total: show(f"{done / 1e6:,.0f} MB read", done if total else 0, total or 1)


@dataclass(frozen=True)
class FeedSource:
    protocol: Protocol
    paths: tuple[str, ...]
    channels: str | None
    groups: tuple[str, ...]
    interface: str

    def open(self, selection: Selection) -> Feed:
        """With files, it has read them all; otherwise it is listening."""
        if not self.paths and self.channels is None:
            raise InputError(
                "Give capture files, or --channels with the exchange's configuration.xml to listen"
            )
        handler = Feed(self.protocol, self.channels, self.groups)
        if self.paths:
            with reading_progress() as on_progress:
                return handler.read(*self.paths, selection=selection, on_progress=on_progress)
        if selection.narrows_messages or selection.streams or selection.since or selection.until:
            raise InputError("Filters and times are for files. Live, choose the streams with --group.")
        return handler.listen(self.interface)


def source_options(function: Command) -> Command:
    """Adds the files or the channels to listen to, and the decoder, and passes them as `source`."""

    @functools.wraps(function)
    def with_source(**arguments: Any) -> None:
        function(
            source=FeedSource(**{name: arguments.pop(name) for name in FeedSource.__annotations__}),
            **arguments,
        )

    return stacked(
        click.argument("paths", metavar="[FILE]...", type=CAPTURE, nargs=-1),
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
