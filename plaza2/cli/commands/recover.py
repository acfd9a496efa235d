"""`plaza2 recover`."""

import contextlib
import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from plaza2.cli.options import gateway_options, json_option, partition_option, patience_option
from plaza2.cli.output import attributes_of, print_csv, print_json, print_records
from plaza2.errors import WaitTimeout

if TYPE_CHECKING:
    from plaza2.cgate.gateway import Gateway


# How long FORTS_POS_REPL may be ahead of the deals before that counts as a difference.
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
    "fills": ("deal_id", "order_id", "client_code", "isin_id", "side", "qty", "price", "moment", "is_spread"),
    "positions": ("client_code", "isin_id", "qty", "start_of_day", "bought", "sold"),
    "differences": ("client_code", "isin_id", "reported", "computed", "last_deal_id"),
}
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
@partition_option
@patience_option
@gateway_options
@json_option
def recover(
    gateway: "Gateway", csv_part: str | None, partition: int | None, timeout: float, as_json: bool
) -> None:
    """Show active orders, today's fills and positions."""
    from plaza2.cgate.session import Session
    from plaza2.market.account import Account

    with Session(gateway) as session:
        account = Account(session, partition=partition).wait_valid(timeout)
        with contextlib.suppress(WaitTimeout):
            session.wait(
                lambda: not any(item.ahead for item in account.positions.differences()), _CATCH_UP_SECONDS
            )
        account.wait_valid(timeout)
        parts: tuple[Iterable[object], ...] = (
            account.active_orders,
            account.fills,
            account.positions,
            account.positions.differences(),
        )
        report = {
            name: [attributes_of(item, columns) for item in items]
            for (name, columns), items in zip(_REPORT_COLUMNS.items(), parts, strict=True)
        }
    if report["differences"]:
        logging.getLogger("plaza2").warning(
            "%d positions differ from FORTS_POS_REPL", len(report["differences"])
        )
    if csv_part:
        print_csv(_REPORT_COLUMNS[csv_part], (list(row.values()) for row in report[csv_part]))
    elif as_json:
        print_json(report)
    else:
        for name, rows in report.items():
            if rows or name != "differences":
                print_records(rows, f"{_TITLES[name]}: none", _TITLES[name])
                click.echo()
