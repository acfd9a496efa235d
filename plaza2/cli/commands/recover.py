"""`plaza2 recover`."""

import logging
import time
from collections.abc import Iterable
from typing import Any

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.blotter import Blotter
from plaza2.cli.blotter_screen import showing
from plaza2.cli.cancel_on_disconnect import tell_of_cancelled
from plaza2.cli.options import gateway_options, json_option, partition_option, patience_option
from plaza2.cli.output import print_csv, print_json, print_records
from plaza2.cli.recovered import ADDED_COLUMNS, COLUMNS, Record, coverage, is_of, positions_differ, records
from plaza2.cli.signals import interrupted_by_signals
from plaza2.errors import InputError, WaitTimeout
from plaza2.market import recovery
from plaza2.market.recovery import EngineAccounts

log = logging.getLogger("plaza2")

_TITLES = {
    "orders": "Active orders",
    "fills": "Today's fills",
    "positions": "Positions",
    "differences": "Where FORTS_POS_REPL disagrees",
}


@click.command()
@click.option(
    "--csv",
    "csv_part",
    type=click.Choice(list(COLUMNS)),
    is_flag=False,
    flag_value="orders",
    help="Print one part as CSV; by default the orders.",
)
@click.option("--client", metavar="CODE", help="Show only this client, by its code of 3 or 7 characters.")
@click.option("--watch", is_flag=True, help="Keep showing them, with funds and messages, until Ctrl-C.")
@partition_option
@patience_option
@gateway_options
@json_option
def recover(
    gateway: Gateway,
    csv_part: str | None,
    client: str | None,
    watch: bool,
    partition: int | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Show active orders, today's fills and positions.

    It covers every matching engine, unless --partition names one.
    """
    if client is not None and len(client) not in (3, 7):
        raise InputError(
            f"A client's code has 3 or 7 characters, such as A01 or PZ01A01, not {client[:20]!r}."
        )
    if not watch:
        _print_once(gateway, csv_part, client, partition, timeout, as_json)
    elif csv_part:
        raise InputError("--watch cannot print CSV. Give --json for a line at each change.")
    else:
        with interrupted_by_signals():
            _watch(gateway, client, partition, timeout, as_json)


def _watch(
    gateway: Gateway, client: str | None, partition: int | None, timeout: float, as_json: bool
) -> None:
    with Session(gateway) as session, showing(as_json=as_json) as display:
        blotter, deadline = Blotter(session, client, partition), time.monotonic() + timeout
        # A terminal or a pipe that takes no output must not keep the connection from being served.
        session.start()
        while True:
            frame = blotter.read(display.fills_wanted())
            if frame.parts["orders"] is None and time.monotonic() > deadline:
                raise WaitTimeout(
                    " ".join([f"Waited {timeout:g} s for Account to catch up.", *frame.problems])
                )
            display.show(frame)
            time.sleep(display.pause)
            session.poll(0)


def _print_once(
    gateway: Gateway,
    csv_part: str | None,
    client: str | None,
    partition: int | None,
    timeout: float,
    as_json: bool,
) -> None:
    with Session(gateway) as session:
        accounts = recovery.recover(session, partition, timeout)
        if not accounts.instruments.valid:
            cause = accounts.instruments.problem or "FORTS_REFDATA_REPL has not come."
            log.warning("The report has no symbols. %s", cause)
        report, left_out = _report(accounts), accounts.left_out
        covered = [engine for engine in accounts.by_engine if engine is not None]
        cancelled = recovery.cancelled_on_disconnect(accounts)
    tell_of_cancelled([number for number, code in sorted(cancelled.items()) if is_of(client, code)])
    if client is not None:
        report = _of_client(report, client)
    if report["differences"]:
        log.warning("%s", positions_differ(len(report["differences"])))
    if csv_part:
        print_csv(COLUMNS[csv_part] + ADDED_COLUMNS, (list(row.values()) for row in report[csv_part]))
        if left_out:
            log.warning("%s", coverage(covered, left_out))
    elif as_json:
        print_json({**report, "partitions": covered})
    else:
        for name, rows in report.items():
            if rows or name != "differences":
                print_records(rows, f"{_TITLES[name]}: none", _TITLES[name])
                click.echo()
        click.echo(coverage(covered, left_out))
    if left_out is None and partition is None:
        log.warning(
            "This covers only the default matching engine, and it is not known whether there are others. "
            "Check that this login may receive FORTS_REFDATA_REPL, or give --partition."
        )


def _report(accounts: EngineAccounts) -> dict[str, list[Record]]:
    symbols = {item.isin_id: item.code for item in accounts.instruments}
    report: dict[str, list[Record]] = {name: [] for name in COLUMNS}
    for engine, account in accounts.by_engine.items():
        parts: tuple[Iterable[Any], ...] = (
            account.active_orders,
            account.fills,
            account.positions,
            account.positions.differences(),
        )
        for name, items in zip(COLUMNS, parts, strict=True):
            report[name] += records(name, items, symbols, engine)
    return report


def _of_client(report: dict[str, list[Record]], client: str) -> dict[str, list[Record]]:
    chosen = {
        name: [row for row in rows if is_of(client, row["client_code"])] for name, rows in report.items()
    }
    if not any(chosen.values()):
        # An empty report must not pass for a flat client when the code is only mistyped.
        log.warning("No order, fill or position has the client code %r. Check its letters and case.", client)
    return chosen
