"""`plaza2 messages`."""

import logging
import time
from collections.abc import Callable
from datetime import datetime

import click
from click.core import ParameterSource

from plaza2.backoffice.messages import KeptMessages
from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.options import database_options, gateway_options, json_option, max_age_option, patience_option
from plaza2.cli.output import print_json, printable
from plaza2.cli.signals import interrupted_by_signals
from plaza2.errors import Plaza2Error
from plaza2.market.messages import LiveMessages
from plaza2.scheme.messages import ExchangeMessage
from plaza2.storage.database import Database
from plaza2.storage.errors import StorageError

log = logging.getLogger("plaza2")

_POLL_SECONDS = 1.0
_MOMENT = click.DateTime(
    [day + hour for day in ("%Y-%m-%d", "%d.%m.%Y") for hour in ("", " %H:%M", " %H:%M:%S")]
    + ["%Y-%m-%dT%H:%M", "%Y-%m-%dT%H:%M:%S"]
)


@click.command()
@click.option("--since", type=_MOMENT, metavar="'DATE [HH:MM]'", help="Only from then on, in Moscow time.")
@click.option("--urgent", is_flag=True, help="Only halts of trading, and those with an urgency other than 0.")
@click.option("--follow", is_flag=True, help="Keep printing new ones, until Ctrl-C.")
@click.option("--mirror", is_flag=True, help="Read the database that `sync` fills. The flag --db implies it.")
@patience_option
@max_age_option
@database_options
@gateway_options
@json_option
def messages(
    gateway: Gateway,
    since: datetime | None,
    urgent: bool,
    follow: bool,
    mirror: bool,
    timeout: float,
    max_age: float,
    db: str,
    db_schema: str | None,
    as_json: bool,
) -> None:
    """Show the exchange's messages, such as halts of trading.

    The exchange has only the recent ones. A database also has those that it has cleared since.
    """

    def is_wanted(message: ExchangeMessage) -> bool:
        is_early = since and message.moment and message.moment.replace(tzinfo=None) < since
        return not is_early and (message.urgent or not urgent)

    printer = _Printer(is_wanted, as_json=as_json)
    if mirror or click.get_current_context().get_parameter_source("db") is ParameterSource.COMMANDLINE:
        _from_database(KeptMessages(Database(db, db_schema), max_age), printer, follow=follow)
    else:
        _from_exchange(gateway, timeout, printer, follow=follow)


def _from_exchange(gateway: Gateway, timeout: float, printer: "_Printer", *, follow: bool) -> None:
    with Session(gateway) as session:
        live = LiveMessages(session).wait_valid(timeout)
        # A pipe that takes no output must not keep the connection from being served.
        session.start()
        if not follow:
            printer.print_all(live.read(), None)
            return
        with interrupted_by_signals():
            while live.failure is None:
                cause = next(iter(session.problems), None) or live.problem or "The stream is catching up."
                printer.print_new(live.read(), None if live.valid else cause)
                time.sleep(_POLL_SECONDS / 5)
                session.poll(0)
            raise live.failure


def _from_database(kept: KeptMessages, printer: "_Printer", *, follow: bool) -> None:
    found = kept.read()
    if kept.forgets:
        log.warning("This database keeps no history of messages, so it lacks those that were cleared.")
    if not follow:
        printer.print_all(found, kept.doubt)
        return
    with interrupted_by_signals():
        printer.print_new(found, kept.doubt)
        while True:
            time.sleep(_POLL_SECONDS)
            try:
                printer.print_new(kept.read(), kept.doubt)
            except StorageError as error:
                printer.print_new([], str(error))


class _Printer:
    """The printer of the exchange's messages. A `doubt` says why later messages may be missing."""

    def __init__(self, is_wanted: Callable[[ExchangeMessage], bool], *, as_json: bool) -> None:
        self._is_wanted = is_wanted
        self._as_json = as_json
        self._printed: set[ExchangeMessage] = set()
        self._in_doubt = False

    def print_all(self, found: list[ExchangeMessage], doubt: str | None) -> None:
        wanted = list(filter(self._is_wanted, found))
        if self._as_json and (wanted or not doubt):
            print_json([message.as_record() for message in wanted])
        elif wanted:
            click.echo("\n".join(map(_text, wanted)))
        elif not doubt:
            click.echo("No message matches." if found else "There are no messages.")
        if doubt:
            raise Plaza2Error(f"It is not known whether there are later messages. {doubt}")

    def print_new(self, found: list[ExchangeMessage], doubt: str | None) -> None:
        for message in found:
            if message not in self._printed and self._is_wanted(message):
                self._printed.add(message)
                if self._as_json:
                    print_json(message.as_record())
                else:
                    click.echo(_text(message))
        if doubt and not self._in_doubt:
            log.warning("New messages may be missing. %s Still following.", doubt)
        elif self._in_doubt and not doubt:
            log.info("The messages are current again.")
        self._in_doubt = bool(doubt)


def _text(message: ExchangeMessage) -> str:
    """The full text is indented, so that no line of it can pass for another message."""
    moment = f"{message.moment:%Y-%m-%d %H:%M:%S}" if message.moment else "(no time)"
    lines = [f"{moment}  {'URGENT  ' if message.urgent else ''}{message.headline}"]
    body = (message.message_body or "").strip()
    if body.split() != message.headline.split():
        lines += [f"    {line.expandtabs()}".rstrip() for line in body.splitlines()]
    return "\n".join(map(printable, lines))
