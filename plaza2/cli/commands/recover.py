"""`plaza2 recover`."""

import contextlib
import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from plaza2.cli.options import gateway_options, json_option, partition_option, patience_option
from plaza2.cli.output import attributes_of, print_csv, print_json, print_records
from plaza2.errors import InputError, WaitTimeout

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway
    from plaza2.cgate.session import Session
    from plaza2.market.account import Account
    from plaza2.market.instruments import Instrument

log = logging.getLogger("plaza2")

# How long FORTS_POS_REPL and the deals may disagree before that counts, and a refused stream be tried again.
_CATCH_UP_SECONDS = 2
_REPORT_COLUMNS = {
    "orders": (
        "order_id",
        "client_code",
        "isin_id",
        "side",
        "price",
        "rest",
        "visible",
        "filled",
        "ext_id",
        "expires",
        "comment",
    ),
    "fills": (
        "deal_id",
        "order_id",
        "client_code",
        "isin_id",
        "side",
        "qty",
        "price",
        "moment",
        "is_spread",
        "fee",
    ),
    "positions": ("client_code", "isin_id", "qty", "start_of_day", "bought", "sold"),
    "differences": ("client_code", "isin_id", "reported", "computed", "last_deal_id"),
}
_ADDED_COLUMNS = ("symbol", "partition")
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
    type=click.Choice(list(_REPORT_COLUMNS)),
    is_flag=False,
    flag_value="orders",
    help="Print one part as CSV; by default the orders.",
)
@click.option("--client", metavar="CODE", help="Show only this client, by its code of 3 or 7 characters.")
@partition_option
@patience_option
@gateway_options
@json_option
def recover(
    gateway: "Gateway",
    csv_part: str | None,
    client: str | None,
    partition: int | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Show active orders, today's fills and positions.

    It covers every matching engine, unless --partition names one.
    """
    from plaza2.cgate.session import Session
    from plaza2.market.account import Account

    if client is not None and len(client) not in (3, 7):
        raise InputError(
            f"A client's code has 3 or 7 characters, such as A01 or PZ01A01, not {client[:20]!r}."
        )
    with Session(gateway) as session:
        listing, found = _reference(session, timeout)
        engines = sorted(found or ())
        if partition is not None:
            if listing and engines and partition not in engines:
                raise InputError(f"There is no matching engine {partition}, only {_words(engines)}.")
            accounts: dict[int | None, Account] = {partition: Account(session, partition=partition)}
        elif len(engines) > 1:
            accounts = {engine: Account(session, partition=engine) for engine in engines}
        else:
            accounts = {engines[0] if engines else None: Account(session)}
        _catch_up(session, list(accounts.values()), timeout)
        report = _report(accounts, {item.isin_id: item.code for item in listing})
    if client is not None:
        report = _of_client(report, client)
    covered = [engine for engine in accounts if engine is not None]
    coverage = f"Matching engines covered: {_words(covered) or 'the default one'}"
    if left_out := [engine for engine in engines if engine not in covered]:
        coverage += f". Left out: {_words(left_out)}"
    if report["differences"]:
        log.warning(
            "%d positions differ from FORTS_POS_REPL, so today's fills may not all be here",
            len(report["differences"]),
        )
    if csv_part:
        print_csv(
            _REPORT_COLUMNS[csv_part] + _ADDED_COLUMNS, (list(row.values()) for row in report[csv_part])
        )
        if left_out:
            log.warning("%s", coverage)
    elif as_json:
        print_json({**report, "partitions": covered})
    else:
        for name, rows in report.items():
            if rows or name != "differences":
                print_records(rows, f"{_TITLES[name]}: none", _TITLES[name])
                click.echo()
        click.echo(coverage)
    if found is None and partition is None:
        log.warning(
            "This covers only the default matching engine, and it is not known whether there are others. "
            "Check that this login may receive FORTS_REFDATA_REPL, or give --partition."
        )


def _reference(session: "Session", timeout: float) -> "tuple[list[Instrument], set[int] | None]":
    """The instruments and the engines, as far as they can be had. Orders are wanted even without them."""
    from plaza2.market.engines import REFERENCE_SECONDS, Engines
    from plaza2.market.instruments import Instruments

    session.wait(lambda: session.connected, timeout, "the connection")
    with Instruments(session) as listing:
        engines = Engines(session, listing)
        with contextlib.suppress(WaitTimeout):
            session.wait(lambda: listing.valid or listing.loading, min(timeout, _CATCH_UP_SECONDS))
            session.wait(lambda: not listing.loading, timeout)
        with contextlib.closing(engines):
            with contextlib.suppress(WaitTimeout):
                session.wait(lambda: engines.of(0) is not None, min(timeout, REFERENCE_SECONDS))
            if not listing.valid:
                cause = listing.problem or "FORTS_REFDATA_REPL has not come."
                log.warning("The report has no symbols. %s", cause)
            return list(listing), engines.of(0)


def _catch_up(session: "Session", accounts: "list[Account]", timeout: float) -> None:
    def all_valid() -> bool:
        for account in accounts:
            if account.failure is not None:
                raise account.failure
        return all(account.valid for account in accounts)

    session.wait(all_valid, timeout, "Account to catch up")
    with contextlib.suppress(WaitTimeout):
        session.wait(lambda: not any(item.positions.differences() for item in accounts), _CATCH_UP_SECONDS)
    session.wait(all_valid, timeout, "Account to catch up")


def _report(
    accounts: "dict[int | None, Account]", symbols: dict[int, str]
) -> dict[str, list[dict[str, Any]]]:
    report: dict[str, list[dict[str, Any]]] = {name: [] for name in _REPORT_COLUMNS}
    for engine, account in accounts.items():
        parts: tuple[Iterable[Any], ...] = (
            account.active_orders,
            account.fills,
            account.positions,
            account.positions.differences(),
        )
        for (name, columns), items in zip(_REPORT_COLUMNS.items(), parts, strict=True):
            report[name] += [
                attributes_of(item, columns) | {"symbol": symbols.get(item.isin_id), "partition": engine}
                for item in items
            ]
    return report


def _of_client(report: dict[str, list[dict[str, Any]]], client: str) -> dict[str, list[dict[str, Any]]]:
    chosen = {
        name: [row for row in rows if client in (row["client_code"], row["client_code"][4:])]
        for name, rows in report.items()
    }
    if not any(chosen.values()):
        # An empty report must not pass for a flat client when the code is only mistyped.
        log.warning("No order, fill or position has the client code %r. Check its letters and case.", client)
    return chosen


def _words(engines: list[int]) -> str:
    return ", ".join(map(str, engines))
