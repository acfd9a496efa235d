"""`plaza2 instruments`."""

import click

from plaza2.cgate.gateway import Gateway
from plaza2.cgate.session import Session
from plaza2.cli.options import gateway_options, json_option, patience_option
from plaza2.cli.output import attributes_of, print_json, print_records
from plaza2.market.instruments import Instruments

_INSTRUMENT_COLUMNS = (
    "isin_id",
    "code",
    "short_code",
    "kind",
    "name",
    "price_step",
    "lowest_price",
    "highest_price",
    "partition",
)


@click.command()
@click.argument("text", default="")
@click.option("--status", "statuses", is_flag=True, help="Add each one's trading status.")
@patience_option
@gateway_options
@json_option
def instruments(gateway: Gateway, text: str, statuses: bool, timeout: float, as_json: bool) -> None:
    """List the current session's instruments, or those with TEXT in a code or name."""
    with Session(gateway) as session:
        listing = Instruments(session, statuses=statuses).wait_valid(timeout)
        rows = [
            attributes_of(item, _INSTRUMENT_COLUMNS)
            | ({"status": listing.status(item).name.lower()} if statuses else {})
            for item in sorted(listing, key=lambda item: item.code)
            if text.lower() in f"{item.isin_id}\n{item.code}\n{item.short_code}\n{item.name}".lower()
        ]
    if as_json:
        print_json(rows)
    else:
        print_records(rows, "No instrument matches.")
